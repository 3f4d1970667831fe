//! RDB files, imports, `MIGRATE` and following a Redis.

mod contents;
mod following;
mod import;
mod links;
mod loading;
mod migrate;
mod relay;
mod replica;
mod saving;
mod servers;
mod shutdown;
mod workload;
