//! The collections. Each is packed into one allocation while small, and indexed when large.
//!
//! A collection is read through its own methods, and changed only through those of an [`Edit`].

mod dict;
mod edit;
mod element;
mod hash;
mod list;
mod pack;
mod set;
mod sorted_set;
mod stream;

pub use edit::{Edit, Packing};
pub use element::Element;
pub use hash::*;
pub use list::*;
pub use set::*;
pub use sorted_set::*;
pub use stream::*;
