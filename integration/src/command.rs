//! A request: a list of binary words.

use std::fmt;
use std::ops::Deref;

/// Made from a line, with the quoting of `redis-cli` (`SET k "two words\x00"`), or from a list of
/// words. It prints as such a line.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Command(Vec<Vec<u8>>);

impl Command {
    /// Appends one word as it is: `Command::from("SET k").arg(blob)`.
    pub fn arg(self, word: impl AsRef<[u8]>) -> Self {
        self.args([word])
    }

    pub fn args(mut self, words: impl IntoIterator<Item = impl AsRef<[u8]>>) -> Self {
        self.0.extend(words.into_iter().map(|word| word.as_ref().to_vec()));
        self
    }

    /// Appends the wire form to `out`.
    pub fn encode(&self, out: &mut Vec<u8>) {
        out.extend_from_slice(format!("*{}\r\n", self.len()).as_bytes());
        for word in &self.0 {
            out.extend_from_slice(format!("${}\r\n", word.len()).as_bytes());
            out.extend_from_slice(word);
            out.extend_from_slice(b"\r\n");
        }
    }
}

impl Deref for Command {
    type Target = [Vec<u8>];

    fn deref(&self) -> &Self::Target {
        &self.0
    }
}

impl From<&str> for Command {
    fn from(line: &str) -> Self {
        Self(resp::split_words(line.as_bytes()).unwrap_or_else(|error| panic!("{error}: {line}")))
    }
}

impl From<String> for Command {
    fn from(line: String) -> Self {
        line.as_str().into()
    }
}

impl From<&String> for Command {
    fn from(line: &String) -> Self {
        line.as_str().into()
    }
}

impl From<&Command> for Command {
    fn from(command: &Command) -> Self {
        command.clone()
    }
}

impl From<Vec<Vec<u8>>> for Command {
    fn from(words: Vec<Vec<u8>>) -> Self {
        Self(words)
    }
}

impl<W: AsRef<[u8]>, const N: usize> From<[W; N]> for Command {
    fn from(words: [W; N]) -> Self {
        Self(Vec::new()).args(words)
    }
}

impl fmt::Display for Command {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let is_plain = |byte: &u8| byte.is_ascii_graphic() && !b"\"'\\".contains(byte);
        let show = |word: &Vec<u8>| {
            if !word.is_empty() && word.iter().all(is_plain) {
                word.escape_ascii().to_string()
            } else {
                format!("\"{}\"", word.escape_ascii())
            }
        };
        f.pad(&self.0.iter().map(show).collect::<Vec<_>>().join(" "))
    }
}
