//! Every test that drives a server process, one module per topic. They share one binary, because
//! each further one would have to be linked after every change.

mod atomicity;
mod auth;
mod client_command;
mod command_table;
mod configuration;
mod differential;
mod disk_faults;
mod durability;
mod eviction;
mod expiry;
mod expiry_events;
mod harness;
mod info;
mod lazy_free;
mod limits;
mod listeners;
mod memory_limit;
mod merge;
mod metrics;
mod migration;
mod namespace;
mod nds;
mod notifications;
mod pipelines;
mod program;
mod protocol;
mod pubsub;
mod ring;
mod scan;
mod serialized;
mod shutdown;
mod subscriber;
mod support;
