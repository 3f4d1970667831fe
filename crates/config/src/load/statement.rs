//! One directive with its arguments, and the likely fix when it is wrong.

use crate::Config;
use crate::directive::{Directive, Role};
use crate::syntax::{Invalid, Word, is_size_unit};
use crate::table;

/// What word processors and web pages put in the place of straight quotes.
const TYPOGRAPHIC_QUOTES: [char; 8] = ['“', '”', '„', '‘', '’', '‚', '«', '»'];

pub struct Statement {
    pub directive: &'static Directive,
    pub arguments: Vec<Word>,
}

impl Statement {
    pub fn parse(line: &[u8]) -> Result<Self, Invalid> {
        check_lookalikes(line)?;
        let words = resp::split_words(line).map_err(|unbalanced| {
            let fix = line_fix(line.split(u8::is_ascii_whitespace)).unwrap_or(
                "close each quote, with a space or the end of the line after it; \
                 a value that contains a quote goes inside the other kind",
            );
            Invalid::new(unbalanced.to_string()).fix(fix)
        })?;
        let (name, arguments) = words.split_first().ok_or_else(|| unknown(b""))?;
        let directive = table::find(name).ok_or_else(|| unknown(name))?;
        Ok(Self { directive, arguments: arguments.to_vec() })
    }

    /// Changes `config`. Following an `include` is left to the caller.
    pub fn apply(&self, config: &mut Config) -> Result<(), Invalid> {
        let Directive { name, about, role, .. } = self.directive;
        let outcome = match (role, self.directive.setting(), self.arguments.as_slice()) {
            (Role::Refused, ..) => {
                return Err(Invalid::new(format!("'{name}' is not supported")).fix(*about));
            }
            (.., []) | (Role::Include, _, [_, _, ..]) => Err(Invalid::argument_count()),
            (_, None, _) => Ok(()),
            // A list may come as one quoted word: `--bind "127.0.0.1 ::1"`.
            (_, Some(setting), [word]) if setting.takes_list() => match resp::split_words(word) {
                Ok(words) => setting.set(config, &words),
                Err(unbalanced) => Err(Invalid::new(unbalanced.to_string())),
            },
            (_, Some(setting), words) => setting.set(config, words),
        };
        outcome.map_err(|invalid| self.advise(invalid))
    }

    fn accepts(&self, word: &[u8]) -> bool {
        let setting = self.directive.setting();
        setting.is_some_and(|setting| setting.set(&mut Config::default(), &[word.into()]).is_ok())
    }

    fn advise(&self, invalid: Invalid) -> Invalid {
        let Directive { name, .. } = self.directive;
        let setting = self.directive.setting();
        let expected = setting.map_or("a value".into(), |setting| setting.describe());
        let takes_list = setting.is_some_and(|setting| setting.takes_list());
        if let Some(fix) = line_fix(self.arguments.iter().map(Vec::as_slice)) {
            return invalid.fix(fix);
        }
        match self.arguments.as_slice() {
            [] => invalid.fix(format!("add the value: '{name}' takes {expected}")),
            [first, ..] if matches!(first[..], [b'=', ..] | [b':']) => invalid.fix(SEPARATOR_FIX),
            [count, unit]
                if is_size_unit(unit)
                    && count.iter().all(u8::is_ascii_digit)
                    && self.accepts(&[&count[..], unit].concat()) =>
            {
                invalid.fix("write the unit straight after the number, with no space")
            }
            [_, _, ..] if !takes_list => invalid.fix(format!(
                "'{name}' takes one argument, {expected}; quote a value that has spaces"
            )),
            _ if invalid.fix.is_some() => invalid,
            _ => invalid.fix(format!("'{name}' takes {expected}")),
        }
    }
}

const SEPARATOR_FIX: &str = "separate the name from the value with a space, not '=' or ':'";

/// Recognises the habits of other configuration formats in the words of a bad line.
fn line_fix<'a>(mut words: impl Iterator<Item = &'a [u8]>) -> Option<&'static str> {
    words.find_map(|word| match word {
        [b'#' | b';', ..] | [.., b'#'] | [b'/', b'/'] => {
            Some("a comment goes on a line of its own, starting with #")
        }
        [.., b';'] => Some("remove the semicolon"),
        [b'\\'] => Some("a directive cannot continue on the next line"),
        _ => None,
    })
}

fn unknown(name: &[u8]) -> Invalid {
    let length = name.iter().take_while(|byte| !b"=:".contains(byte)).count();
    let (bare, separated) = (&name[..length], length < name.len());
    let fix = match (name, table::nearest(bare)) {
        ([b';', ..] | [b'/', b'/' | b'*', ..], _) => "start a comment with #".into(),
        ([b'[', ..], _) => "there are no sections; remove the line".into(),
        _ if separated && table::find(bare).is_some() => SEPARATOR_FIX.into(),
        (_, Some(nearest)) if separated => {
            format!("did you mean '{nearest}'? Also, {SEPARATOR_FIX}")
        }
        (_, Some(nearest)) => format!("did you mean '{nearest}'?"),
        _ if bare.to_ascii_lowercase().starts_with(b"pass") => "did you mean 'requirepass'?".into(),
        _ => "remove the line, or start it with # to make it a comment".into(),
    };
    Invalid::new("unknown directive").fix(fix)
}

/// Refuses characters that pass for quotes or spaces. Redis takes them as part of the value, which
/// gives a password or a path that is not the one on the screen. Straight quotes say they are meant.
fn check_lookalikes(line: &[u8]) -> Result<(), Invalid> {
    // In a legacy code page, `é` is not the byte sequence that a client will send.
    let line = str::from_utf8(line).map_err(|_| {
        Invalid::new("the line is not UTF-8")
            .fix("save the file as UTF-8, or write other bytes as \\xHH inside double quotes")
    })?;
    let unquoted = line.split(['"', '\'']).next().unwrap_or_default();
    let words = || unquoted.split_ascii_whitespace().take_while(|word| !word.starts_with('#'));
    if words().any(|word| word.starts_with(TYPOGRAPHIC_QUOTES)) {
        return Err(Invalid::new("typographic quotes")
            .fix("use straight quotes (\") in their place, or around them if they are meant"));
    }
    let is_invisible = |character: &char| {
        matches!(character, '\u{200b}'..='\u{200f}' | '\u{2060}' | '\u{feff}')
            || character.is_whitespace()
            || character.is_control()
    };
    match words().flat_map(str::chars).find(is_invisible) {
        Some(character) => {
            Err(Invalid::new(format!("invisible character U+{:04X}", u32::from(character)))
                .fix("retype the line with plain spaces, or quote the value if it is meant"))
        }
        None => Ok(()),
    }
}
