//! What a user may do, in Redis's ACL rules. These are plain values, for any thread.
//!
//! | Module | Owns |
//! |---|---|
//! | `rules` | a user's state, passwords and selectors |
//! | `selector` | one set of keys and channels, and the check of a request |
//! | `grants` | the commands of a selector |
//! | `file` | the text of an ACL file |

mod file;
mod grants;
mod rules;
mod selector;
#[cfg(test)]
mod tests;

pub use file::{ByName, is_valid_name, line_of, parse_file};
pub use rules::{BadRule, Context, Problem, Rules};
pub use selector::{Denial, Selector};
