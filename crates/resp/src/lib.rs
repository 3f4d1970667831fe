//! The wire protocol: requests in, replies out. Nothing here touches a socket.
//!
//! - [`Parser`] turns the bytes of one connection into [`Requests`], and [`Args`] borrows one.
//! - [`Reply`] writes RESP2 or RESP3 into a bounded buffer.
//! - [`ReplyReader`] walks finished replies, for the merge layer.
//! - [`split_words`], [`parse_integer`] and [`format_double`] are Redis's text conventions.

mod args;
mod number;
mod parser;
mod reader;
mod reply;
mod words;

pub use args::{Args, Request, Requests};
pub use number::{format_double, parse_integer};
pub use parser::{Limits, Parser, ProtocolError};
pub use reader::{Item, ReplyReader};
pub use reply::{Mark, Protocol, Reply};
pub use words::{UnbalancedQuotes, split_words};
