//! Redis's serialized forms: RDB files, and the payloads of `DUMP`. Synchronous, on any thread.
//!
//! It reads versions 1 to 12, which is up to Redis 7.4 and Valkey 8, and writes version 10, which
//! Redis 7.0 loads. No input is trusted: a value is rebuilt element by element, and memory is taken
//! for bytes that have arrived, not for a length that was announced.
//!
//! | Module | Owns |
//! |---|---|
//! | `reader`, `writer` | files, a key at a time |
//! | `payload` | one value, with a version and a checksum |
//! | `decode`, `encode`, `stream` | values |
//! | `source`, `sink` | the lengths and strings that values are made of |
//! | `packed` | the strings that hold a whole collection: listpack, ziplist, zipmap and intset |
//! | `format`, `checksum`, `lzf` | the format's numbers, its CRC and its compression |

mod checksum;
mod decode;
mod encode;
mod error;
mod format;
mod lzf;
mod packed;
mod payload;
mod reader;
mod sink;
mod source;
mod stream;
mod writer;

pub use error::{Error, Problem, Unsupported};
pub use format::Metadata;
pub use payload::{dump, dump_libraries, restore, restore_libraries};
pub use reader::{Item, Reader};
pub use sink::Compression;
pub use writer::Writer;
