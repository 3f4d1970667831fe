//! TLS, for clients and for the link to a primary.

mod handshakes;
mod replication;
mod rig;
mod traffic;
