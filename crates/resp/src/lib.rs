//! The wire protocol: requests in, replies out. Nothing here touches a socket.
//!
//! - [`Parser`] turns the bytes of one connection into [`Requests`], and [`Args`] borrows one.
//! - [`Reply`] writes RESP2 or RESP3 into a bounded buffer.
//! - [`ReplyReader`] walks finished replies, for the merge layer.
//! - [`write_request`] and [`Framer`] are the two directions of a link to another server.
//! - [`split_words`], [`parse_integer`] and [`format_double`] are Redis's text conventions.

mod args;
mod framer;
mod number;
mod parser;
mod reader;
mod reply;
mod words;

pub use args::{Args, Request, Requests};
pub use framer::{Framer, NotResp};
pub use number::{format_double, parse_integer};
pub use parser::{Limits, Parser, ProtocolError};
pub use reader::{Item, ReplyReader};
pub use reply::{Mark, Protocol, Reply, write_request};
pub use words::{UnbalancedQuotes, split_words};
