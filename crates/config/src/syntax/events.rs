//! The letters of `notify-keyspace-events`.

use super::{Invalid, Syntax, Word, one};

/// What `A` stands for.
const ALL: &str = "g$lshzxetd";
const OTHERS: &str = "nKEm";

/// The value has each letter once, in Redis's order, with `A` spelled out.
pub struct EventLetters;

impl Syntax for EventLetters {
    type Value = String;

    fn read(&self, words: &[Word], value: &mut String) -> Result<(), Invalid> {
        let given = String::from_utf8_lossy(one(words)?).replace('A', ALL);
        let known = || ALL.chars().chain(OTHERS.chars());
        if !given.chars().all(|letter| known().any(|other| other == letter)) {
            return Err(Invalid::new("Invalid event class character. Use 'Ag$lshzxeKEtmdn'."));
        }
        *value = known().filter(|&letter| given.contains(letter)).collect();
        Ok(())
    }

    /// Redis leaves `n` out after `A`.
    fn show(&self, value: &String) -> Vec<Word> {
        vec![value.replace(ALL, "A").replace("An", "A").into()]
    }

    fn lines(&self, value: &String) -> Vec<Vec<Word>> {
        vec![vec![value.replace(ALL, "A").into()]]
    }

    fn describe(&self) -> String {
        "any of the letters Ag$lshzxeKEtmdn".into()
    }
}
