//! Every test that drives a server process, one module per topic. They share one binary, because
//! each further one would have to be linked after every change.

mod differential;
mod harness;
