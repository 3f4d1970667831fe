//! The keyspace as bytes: what the journal and the disk tier are made of. `docs/nds-format.md`
//! describes them, and every later release must read them.
//!
//! | Module | Owns |
//! |---|---|
//! | `effect` | what a write did to a key or to a database |
//! | `change` | one step in the editing of a value |
//! | `image` | a whole value, as the changes that build it |
//! | `stream_change`, `stream_image` | the same two, for streams |
//! | `space` | the names that databases have on disk |
//! | `bytes` | the numbers and strings in all of these |

mod bytes;
mod change;
mod effect;
mod image;
mod space;
mod stream_change;
mod stream_image;

pub use bytes::{Decoder, Encoder, Malformed};
pub(crate) use change::Change;
pub use effect::{Effect, Effects, KeyEffect, Log, Totals};
pub use image::{decode_image, encode_image, kind_code, kind_of_code};
pub use space::{Rearrangement, Space, Spaces};
pub(crate) use stream_change::{StreamChange, encode_words, skip_words};
