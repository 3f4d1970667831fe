//! One-off syntaxes of directives that have no field: checked as Redis does, and kept as words.

use std::str::FromStr;

use super::number::{parse_size, size_fix};
use super::{INT_MAX, Invalid, LONG_MAX, Number, Syntax, Word, list, one, one_of};

pub struct Checked {
    expected: &'static str,
    takes_list: bool,
    /// Returns the words as `CONFIG GET` shows them.
    check: fn(&[Word]) -> Result<Vec<Word>, Invalid>,
}

impl Syntax for Checked {
    type Value = Vec<Word>;

    fn read(&self, words: &[Word], value: &mut Vec<Word>) -> Result<(), Invalid> {
        *value = (self.check)(words)?;
        Ok(())
    }

    fn show(&self, value: &Vec<Word>) -> Vec<Word> {
        value.clone()
    }

    fn takes_list(&self) -> bool {
        self.takes_list
    }

    fn describe(&self) -> String {
        self.expected.into()
    }
}

pub const SIZE_OR_PERCENT: Checked =
    Checked { expected: "a size or a percentage", takes_list: false, check: size_or_percent };
pub const SHUTDOWN_FLAGS: Checked =
    Checked { expected: "SHUTDOWN options", takes_list: true, check: shutdown_flags };
pub const FREQUENCY: Checked =
    Checked { expected: "an integer, clamped to 1 to 500", takes_list: false, check: frequency };
pub const OOM_SCORES: Checked =
    Checked { expected: "three integers, -2000 to 2000", takes_list: true, check: oom_scores };
pub const PERCENTILES: Checked =
    Checked { expected: "numbers, 0 to 100", takes_list: true, check: percentiles };
pub const HOST_NAME: Checked =
    Checked { expected: "a host name", takes_list: false, check: host_name };

fn size_or_percent(words: &[Word]) -> Result<Vec<Word>, Invalid> {
    let word = one(words)?;
    let shown = match word.strip_suffix(b"%").and_then(resp::parse_integer) {
        Some(0) => "0".into(),
        Some(percent @ 1..=100) => format!("{percent}%"),
        Some(101..) => {
            return Err(Invalid::new("percentage argument must be less or equal to 100"));
        }
        _ => parse_size(word)
            .filter(|bytes| *bytes <= LONG_MAX)
            .ok_or_else(|| {
                Invalid::new("argument must be a memory or percent value").fix(size_fix(word))
            })?
            .to_string(),
    };
    Ok(vec![shown.into()])
}

fn shutdown_flags(words: &[Word]) -> Result<Vec<Word>, Invalid> {
    let flags = one_of("default save nosave now force");
    // An empty list gets the same complaint as an unknown flag.
    flags.find(words.first().map_or(&[], Vec::as_slice))?;
    let mut given = words.iter().map(|word| flags.find(word)).collect::<Result<Vec<_>, _>>()?;
    given.sort_unstable();
    given.dedup();
    let names: Vec<Word> = given.iter().flat_map(|flag| flags.show(flag)).collect();
    let has = |flag: &[u8]| names.iter().any(|name| name == flag);
    let clash = has(b"save") && has(b"nosave");
    require(!clash, "shutdown options SAVE and NOSAVE can't be used simultaneously")?;
    Ok(names)
}

fn frequency(words: &[Word]) -> Result<Vec<Word>, Invalid> {
    let (syntax, mut hz) = (Number::<i128>::integer(0, INT_MAX), 0);
    syntax.read(words, &mut hz)?;
    Ok(syntax.show(&hz.clamp(1, 500)))
}

fn oom_scores(words: &[Word]) -> Result<Vec<Word>, Invalid> {
    if words.len() != 3 {
        return Err(Invalid::argument_count());
    }
    let score = |word: &Word| match parse::<i32>(word) {
        Some(score @ -2000..=2000) => Ok(score.to_string().into()),
        _ => Err(Invalid::new(
            "Invalid oom-score-adj-values, elements must be between -2000 and 2000.",
        )),
    };
    words.iter().map(score).collect()
}

fn percentiles(words: &[Word]) -> Result<Vec<Word>, Invalid> {
    let percentile = |word: &Word| {
        let number = parse::<f64>(word)
            .filter(|number| !number.is_nan())
            .ok_or_else(|| Invalid::new("Invalid latency-tracking-info-percentiles parameters"))?;
        require(
            (0.0..=100.0).contains(&number),
            "latency-tracking-info-percentiles parameters should sit between [0.0,100.0]",
        )?;
        Ok(format!("{number:.6}").trim_end_matches('0').trim_end_matches('.').into())
    };
    list(words).iter().map(percentile).collect()
}

fn host_name(words: &[Word]) -> Result<Vec<Word>, Invalid> {
    let name = one(words)?;
    require(name.len() < 256, "Hostnames must be less than 256 characters")?;
    require(
        name.iter().all(|byte| byte.is_ascii_alphanumeric() || b"-.".contains(byte)),
        "Hostnames may only contain alphanumeric characters, hyphens or dots",
    )?;
    Ok(words.to_vec())
}

fn parse<T: FromStr>(word: &[u8]) -> Option<T> {
    str::from_utf8(word).ok()?.parse().ok()
}

fn require(holds: bool, reason: &str) -> Result<(), Invalid> {
    if holds { Ok(()) } else { Err(Invalid::new(reason)) }
}
