//! Reads a command that may be malformed in any way.

use ringkeep_integration::Command;

pub trait Inspect {
    /// The first word, in upper case.
    fn name(&self) -> String {
        self.keyword(0)
    }

    /// A word in upper case, or the empty string past the end.
    fn keyword(&self, index: usize) -> String;

    fn has(&self, keyword: &str) -> bool;

    /// A word, if Redis would take it for an integer.
    fn integer(&self, index: usize) -> Option<i64>;
}

impl Inspect for Command {
    fn keyword(&self, index: usize) -> String {
        let upper = |word: &Vec<u8>| String::from_utf8_lossy(word).to_ascii_uppercase();
        self.get(index).map(upper).unwrap_or_default()
    }

    fn has(&self, keyword: &str) -> bool {
        self.iter().any(|word| word.eq_ignore_ascii_case(keyword.as_bytes()))
    }

    fn integer(&self, index: usize) -> Option<i64> {
        resp::parse_integer(self.get(index)?)
    }
}
