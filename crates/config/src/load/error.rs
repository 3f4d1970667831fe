//! What a failed load says, without giving away a password.

use std::fmt;
use std::path::PathBuf;

use crate::syntax::Invalid;
use crate::table;
use crate::text::printable;

pub const HIDDEN: &str = "<hidden>";

/// Displays every bad line, each with its place, its text and the likely fix.
#[derive(Debug, thiserror::Error)]
#[error("{}", .problems.iter().map(Problem::to_string).collect::<Vec<_>>().join("\n"))]
pub struct LoadError {
    pub(super) problems: Vec<Problem>,
}

impl LoadError {
    /// The first problem's place and reason, on one line.
    pub(crate) fn summary(&self) -> String {
        self.to_string().lines().next().unwrap_or_default().to_owned()
    }
}

#[derive(Clone, Debug)]
pub enum Place {
    File(PathBuf),
    /// Counted from 1.
    Line(PathBuf, usize),
    CommandLine,
}

#[derive(Debug)]
pub struct Problem {
    pub place: Place,
    /// The line, fit for a log.
    pub text: Option<String>,
    pub invalid: Invalid,
    /// A later line withdraws the problem by giving this directive its supported value.
    pub unless_reset: Option<&'static str>,
}

impl fmt::Display for Place {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::File(file) => write!(formatter, "{}", file.display()),
            Self::Line(file, number) => write!(formatter, "{}:{number}", file.display()),
            Self::CommandLine => write!(formatter, "command line"),
        }
    }
}

impl fmt::Display for Problem {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{}: {}", self.place, self.invalid.reason)?;
        if let Some(text) = &self.text {
            let dashes = if matches!(self.place, Place::CommandLine) { "--" } else { "" };
            write!(formatter, "\n    {dashes}{text}")?;
        }
        if let Some(fix) = &self.invalid.fix {
            write!(formatter, "\n    fix: {fix}")?;
        }
        Ok(())
    }
}

/// The text of a bad line, up to where a password may start. The line did not parse, so this goes
/// by looks: the name may be misspelt, joined to its value, or in the middle of the line.
pub fn redact(line: &[u8]) -> String {
    let text = printable(line.trim_ascii());
    let lower = text.to_ascii_lowercase();
    let is_in_name = |character: char| character.is_alphanumeric() || "-_".contains(character);
    let start = lower.find(is_in_name).unwrap_or(0);
    let end = lower[start..].find(|each| !is_in_name(each)).map_or(lower.len(), |at| start + at);
    let name = &lower[start..end];

    let is_secret = |name: &str| table::find(name.as_bytes()).map(|directive| directive.secret);
    let starts_secret = is_secret(name).unwrap_or_else(|| {
        name.contains("pass")
            || name.contains("auth")
            || table::nearest(name.as_bytes()).and_then(is_secret) == Some(true)
    });
    let anywhere = ["requirepass", "masterauth"].map(|name| Some(lower.find(name)? + name.len()));
    match anywhere.into_iter().flatten().chain(starts_secret.then_some(end)).min() {
        Some(cut) if cut < text.len() => format!("{} {HIDDEN}", &text[..cut]),
        _ => text,
    }
}
