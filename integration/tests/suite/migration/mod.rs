//! RDB files, imports, `MIGRATE` and following a Redis.

pub mod contents;
mod following;
mod import;
mod links;
mod loading;
mod migrate;
pub mod relay;
mod replica;
mod saving;
pub mod servers;
mod shutdown;
pub mod workload;
