//! The kinds of value that directives take: how each is read, shown and described.

mod access;
pub mod array;
mod bind;
pub mod checked;
mod events;
mod number;
mod output_limits;
mod persistence;
mod word;
mod zeromq;

pub use access::{TlsProtocols, Users};
pub use bind::Addresses;
pub use events::EventLetters;
pub use number::{GB, INT_MAX, INT_MIN, LONG_MAX, MB, Number, UINT_MAX, ULONG_MAX, is_size_unit};
pub use output_limits::ClassLimits;
pub use persistence::{PrimaryAddress, SaveRules};
pub use word::{Choice, Directory, FileName, OptionalPath, Text, YesNo, one_of};
pub use zeromq::{Endpoints, ExtraTypes};

/// An argument, with its quotes and escapes resolved.
pub type Word = Vec<u8>;

pub trait Syntax: Send + Sync + 'static {
    type Value;

    /// Updates `value` from `words`, or leaves it alone and says what is wrong.
    fn read(&self, words: &[Word], value: &mut Self::Value) -> Result<(), Invalid>;

    /// The words that `CONFIG GET` shows.
    fn show(&self, value: &Self::Value) -> Vec<Word>;

    /// The arguments of each line that `CONFIG REWRITE` writes.
    fn lines(&self, value: &Self::Value) -> Vec<Vec<Word>> {
        vec![self.show(value)]
    }

    /// Whether the value is any number of words, and not exactly one.
    fn takes_list(&self) -> bool {
        false
    }

    /// What is expected, for hints and the manual.
    fn describe(&self) -> String;
}

#[derive(Debug)]
pub struct Invalid {
    /// In Redis's words where it has any, because `CONFIG SET` replies with it.
    pub reason: String,
    /// Advice for the author of a file.
    pub fix: Option<String>,
}

impl Invalid {
    pub fn new(reason: impl Into<String>) -> Self {
        Self { reason: reason.into(), fix: None }
    }

    pub fn argument_count() -> Self {
        Self::new("wrong number of arguments")
    }

    pub fn fix(self, fix: impl Into<String>) -> Self {
        Self { fix: Some(fix.into()), ..self }
    }
}

/// The argument of a directive that takes exactly one.
pub fn one(words: &[Word]) -> Result<&[u8], Invalid> {
    match words {
        [word] => Ok(word),
        _ => Err(Invalid::argument_count()),
    }
}

/// The arguments of a directive that takes a list, where `""` is the empty list.
fn list(words: &[Word]) -> &[Word] {
    if matches!(words, [word] if word.is_empty()) { &[] } else { words }
}
