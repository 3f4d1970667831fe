//! Integers, sizes with units, and file modes.

use std::marker::PhantomData;
use std::num::IntErrorKind;
use std::time::Duration;

use super::{Invalid, Syntax, Word, one};

const KB: usize = 1 << 10;
pub const MB: usize = 1 << 20;
pub const GB: usize = 1 << 30;

// The bounds of Redis's C types, which its error texts quote.
pub const INT_MIN: i128 = i32::MIN as i128;
pub const INT_MAX: i128 = i32::MAX as i128;
pub const UINT_MAX: i128 = u32::MAX as i128;
pub const LONG_MAX: i128 = i64::MAX as i128;
pub const ULONG_MAX: i128 = u64::MAX as i128;

const BINARY_UNITS: [(&str, usize); 3] = [("gb", GB), ("mb", MB), ("kb", KB)];
const OTHER_UNITS: [(&str, usize); 5] =
    [("g", 1_000_000_000), ("m", 1_000_000), ("k", 1000), ("b", 1), ("", 1)];

/// A type that a [`Number`] can be kept in.
pub trait Numeric: Sized + 'static {
    fn from_number(number: i128) -> Option<Self>;
    fn to_number(&self) -> i128;
}

macro_rules! numeric {
    ($($integer:ty),*) => {$(
        impl Numeric for $integer {
            fn from_number(number: i128) -> Option<Self> {
                number.try_into().ok()
            }

            fn to_number(&self) -> i128 {
                *self as i128
            }
        }
    )*};
}
numeric!(u16, u32, u64, usize, i64, i128);

impl Numeric for Duration {
    fn from_number(seconds: i128) -> Option<Self> {
        seconds.try_into().ok().map(Duration::from_secs)
    }

    fn to_number(&self) -> i128 {
        self.as_secs().into()
    }
}

#[derive(Clone, Copy)]
enum Notation {
    Integer,
    Seconds,
    Size,
    Octal,
}

pub struct Number<T> {
    notation: Notation,
    min: i128,
    max: i128,
    kept_as: PhantomData<fn() -> T>,
}

impl<T> Number<T> {
    fn new(notation: Notation, min: i128, max: i128) -> Self {
        Self { notation, min, max, kept_as: PhantomData }
    }

    pub fn integer(min: i128, max: i128) -> Self {
        Self::new(Notation::Integer, min, max)
    }

    pub fn seconds() -> Self {
        Self::new(Notation::Seconds, 0, INT_MAX)
    }

    pub fn size(min: usize, max: i128) -> Self {
        Self::new(Notation::Size, min as i128, max)
    }

    pub fn file_mode() -> Self {
        Self::new(Notation::Octal, 0, 0o777)
    }

    fn parse(&self, word: &[u8]) -> Result<i128, Invalid> {
        match self.notation {
            Notation::Integer | Notation::Seconds => resp::parse_integer(word)
                .map(i128::from)
                .ok_or_else(|| Invalid::new("argument couldn't be parsed into an integer")),
            Notation::Size => parse_size(word)
                .ok_or_else(|| Invalid::new("argument must be a memory value").fix(size_fix(word))),
            Notation::Octal => i128::from_str_radix(&String::from_utf8_lossy(word), 8)
                .map_err(|_| Invalid::new("argument couldn't be parsed as an octal number")),
        }
    }

    fn spell(&self, number: i128) -> String {
        match self.notation {
            Notation::Octal => format!("{number:o}"),
            _ => number.to_string(),
        }
    }

    fn spell_for_people(&self, number: i128) -> String {
        match self.notation {
            Notation::Size => spell_size(number),
            _ => self.spell(number),
        }
    }
}

impl<T: Numeric> Syntax for Number<T> {
    type Value = T;

    fn read(&self, words: &[Word], value: &mut T) -> Result<(), Invalid> {
        let number = self.parse(one(words)?)?;
        let in_range = (self.min..=self.max).contains(&number);
        *value = T::from_number(number).filter(|_| in_range).ok_or_else(|| {
            let (min, max) = (self.spell(self.min), self.spell(self.max));
            Invalid::new(format!("argument must be between {min} and {max} inclusive"))
        })?;
        Ok(())
    }

    fn show(&self, value: &T) -> Vec<Word> {
        vec![self.spell(value.to_number()).into()]
    }

    fn lines(&self, value: &T) -> Vec<Vec<Word>> {
        vec![vec![self.spell_for_people(value.to_number()).into()]]
    }

    fn describe(&self) -> String {
        let what = match self.notation {
            Notation::Integer => "an integer",
            Notation::Seconds => "whole seconds",
            Notation::Size => "a size",
            Notation::Octal => "an octal mode",
        };
        let (min, max) = (self.spell_for_people(self.min), self.spell_for_people(self.max));
        match (self.min, self.max) {
            (INT_MIN, _) => what.to_owned(),
            (_, INT_MAX | LONG_MAX | ULONG_MAX) => format!("{what}, {min} or more"),
            _ => format!("{what}, {min} to {max}"),
        }
    }
}

/// Reads `100`, `1k` or `1GB`. Where Redis wraps around this saturates, so a range check fails.
pub fn parse_size(word: &[u8]) -> Option<i128> {
    let (digits, unit) = word.split_at(word.iter().take_while(|b| b.is_ascii_digit()).count());
    let factor = unit_factor(unit)?;
    match str::from_utf8(digits).ok()?.parse::<i128>() {
        Ok(count) => Some(count.saturating_mul(factor as i128)),
        Err(error) => (*error.kind() == IntErrorKind::PosOverflow).then_some(i128::MAX),
    }
}

pub fn is_size_unit(word: &[u8]) -> bool {
    !word.is_empty() && unit_factor(word).is_some()
}

fn unit_factor(unit: &[u8]) -> Option<usize> {
    let mut units = BINARY_UNITS.into_iter().chain(OTHER_UNITS);
    units.find(|(name, _)| unit.eq_ignore_ascii_case(name.as_bytes())).map(|(_, factor)| factor)
}

/// Spells `bytes` in the largest unit that divides it.
pub fn spell_size(bytes: i128) -> String {
    BINARY_UNITS
        .iter()
        .find(|(_, factor)| bytes != 0 && bytes % *factor as i128 == 0)
        .map_or(bytes.to_string(), |(unit, factor)| format!("{}{unit}", bytes / *factor as i128))
}

/// Advice for a word that [`parse_size`] refused.
pub fn size_fix(word: &[u8]) -> String {
    let word = String::from_utf8_lossy(word).to_ascii_lowercase();
    let (count, unit) = word.split_at(word.find(char::is_alphabetic).unwrap_or(word.len()));
    let factor = match unit.trim_end_matches('b').trim_end_matches('i') {
        "k" => KB as f64,
        "m" => MB as f64,
        "g" => GB as f64,
        "t" => GB as f64 * 1024.0,
        _ => f64::NAN,
    };
    // In `1.024mb` the dot may group thousands, so only short fractions get a guess.
    let plain = count.split_once('.').is_none_or(|(_, fraction)| fraction.len() < 3);
    match count.parse::<f64>().map(|count| count * factor) {
        Ok(bytes) if plain && (1.0..1e18).contains(&bytes) => {
            format!("write {}", spell_size(bytes as i128))
        }
        _ => "write a whole number of bytes, or one followed by k, kb, m, mb, g or gb".into(),
    }
}
