//! Every test that drives a server process, one module per topic. They share one binary, because
//! each further one would have to be linked after every change.

mod atomicity;
mod auth;
mod client_command;
mod command_table;
mod configuration;
mod differential;
mod expiry;
mod harness;
mod info;
mod lazy_free;
mod limits;
mod listeners;
mod merge;
mod metrics;
mod namespace;
mod pipelines;
mod program;
mod protocol;
mod ring;
mod scan;
mod shutdown;
mod support;
