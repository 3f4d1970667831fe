//! `client-output-buffer-limit`, where each line changes only the classes that it names.

use std::time::Duration;

use super::number::{parse_size, size_fix, spell_size};
use super::{Invalid, Syntax, Word};
use crate::{OutputLimit, OutputLimits};

pub struct ClassLimits;

impl Syntax for ClassLimits {
    type Value = OutputLimits;

    fn read(&self, words: &[Word], value: &mut OutputLimits) -> Result<(), Invalid> {
        let (groups, []) = words.as_chunks() else {
            return Err(invalid("Wrong number of arguments"));
        };
        let mut limits = *value;
        for [class, hard, soft, seconds] in groups {
            let limit = match class.to_ascii_lowercase().as_slice() {
                b"normal" => &mut limits.normal,
                b"replica" | b"slave" => &mut limits.replica,
                b"pubsub" => &mut limits.pubsub,
                _ => return Err(invalid("Invalid client class specified")),
            };
            *limit = OutputLimit {
                hard_bytes: size(hard)?,
                soft_bytes: size(soft)?,
                soft_time: time(seconds).ok_or_else(bad_number)?,
            };
        }
        *value = limits;
        Ok(())
    }

    fn show(&self, value: &OutputLimits) -> Vec<Word> {
        spell(value, "slave", |bytes| bytes.to_string()).concat()
    }

    fn lines(&self, value: &OutputLimits) -> Vec<Vec<Word>> {
        spell(value, "replica", spell_size)
    }

    fn takes_list(&self) -> bool {
        true
    }

    fn describe(&self) -> String {
        "a class (normal, replica or pubsub), a hard size, a soft size and seconds".into()
    }
}

fn spell(limits: &OutputLimits, replica: &str, size: fn(i128) -> String) -> Vec<Vec<Word>> {
    let words = |(class, limit): (&str, OutputLimit)| {
        vec![
            class.into(),
            size(limit.hard_bytes as i128).into(),
            size(limit.soft_bytes as i128).into(),
            limit.soft_time.as_secs().to_string().into(),
        ]
    };
    [("normal", limits.normal), (replica, limits.replica), ("pubsub", limits.pubsub)]
        .map(words)
        .into()
}

fn size(word: &[u8]) -> Result<usize, Invalid> {
    let bytes = parse_size(word).ok_or_else(|| bad_number().fix(size_fix(word)))?;
    bytes.try_into().map_err(|_| bad_number())
}

/// Bounded like the other times, so that adding it to an `Instant` cannot overflow.
fn time(word: &[u8]) -> Option<Duration> {
    let seconds: i32 = str::from_utf8(word).ok()?.parse().ok()?;
    seconds.try_into().ok().map(Duration::from_secs)
}

fn bad_number() -> Invalid {
    invalid("Error in hard, soft or soft_seconds setting")
}

fn invalid(what: &str) -> Invalid {
    Invalid::new(format!("{what} in buffer limit configuration."))
}
