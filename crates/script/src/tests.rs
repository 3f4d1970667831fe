//! Scripts run against a fake host.
