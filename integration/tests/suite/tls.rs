//! TLS, for clients and for the link to a primary.

mod handshakes;
mod replication;
pub mod rig;
mod traffic;
