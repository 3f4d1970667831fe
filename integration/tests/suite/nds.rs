//! The disk tier, while the disk is well. Single commands on cold keys are compared with Redis in
//! `differential::cold`.

mod expiry;
mod keys;
mod memory;
mod races;
mod reports;
pub mod rig;
mod space;
mod warming;
mod watching;
