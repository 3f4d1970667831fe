//! Values of one word: switches, choices, text and paths.

use std::ffi::OsStr;
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use super::{Invalid, Syntax, Word, one};
use crate::text::{closest, os_reason};

pub struct YesNo;

impl Syntax for YesNo {
    type Value = bool;

    fn read(&self, words: &[Word], value: &mut bool) -> Result<(), Invalid> {
        let invalid = Invalid::new("argument must be 'yes' or 'no'");
        *value = match one(words)?.to_ascii_lowercase().as_slice() {
            b"yes" => true,
            b"no" => false,
            b"true" | b"on" | b"1" | b"y" | b"enabled" => return Err(invalid.fix("write yes")),
            b"false" | b"off" | b"0" | b"n" | b"disabled" => return Err(invalid.fix("write no")),
            _ => return Err(invalid),
        };
        Ok(())
    }

    fn show(&self, value: &bool) -> Vec<Word> {
        vec![if *value { "yes" } else { "no" }.into()]
    }

    fn describe(&self) -> String {
        "yes or no".into()
    }
}

/// One of several names, in the order of Redis's error text.
pub struct Choice<T>(pub Vec<(&'static str, T)>);

/// A choice between the space-separated `names`, for a directive that has no field.
pub fn one_of(names: &'static str) -> Choice<usize> {
    Choice(names.split(' ').zip(0..).collect())
}

impl<T: Copy> Choice<T> {
    pub(super) fn find(&self, word: &[u8]) -> Result<T, Invalid> {
        let found = self.0.iter().find(|(name, _)| word.eq_ignore_ascii_case(name.as_bytes()));
        found.map(|(_, value)| *value).ok_or_else(|| Invalid {
            reason: format!("argument(s) must be one of the following: {}", self.names()),
            fix: closest(word, self.0.iter().map(|(name, _)| *name))
                .map(|name| format!("did you mean '{name}'?")),
        })
    }

    fn names(&self) -> String {
        self.0.iter().map(|(name, _)| *name).collect::<Vec<_>>().join(", ")
    }
}

impl<T: Copy + PartialEq + Send + Sync + 'static> Syntax for Choice<T> {
    type Value = T;

    fn read(&self, words: &[Word], value: &mut T) -> Result<(), Invalid> {
        *value = self.find(one(words)?)?;
        Ok(())
    }

    fn show(&self, value: &T) -> Vec<Word> {
        self.0.iter().filter(|(_, each)| each == value).map(|(name, _)| (*name).into()).collect()
    }

    fn describe(&self) -> String {
        format!("one of {}", self.names())
    }
}

/// Any bytes; `""` is none.
pub struct Text;

impl Syntax for Text {
    type Value = Option<Vec<u8>>;

    fn read(&self, words: &[Word], value: &mut Self::Value) -> Result<(), Invalid> {
        *value = Some(one(words)?.to_vec()).filter(|text| !text.is_empty());
        Ok(())
    }

    fn show(&self, value: &Self::Value) -> Vec<Word> {
        vec![value.clone().unwrap_or_default()]
    }

    fn describe(&self) -> String {
        "a string".into()
    }
}

/// A path that need not exist; `""` is none.
pub struct OptionalPath;

impl Syntax for OptionalPath {
    type Value = Option<PathBuf>;

    fn read(&self, words: &[Word], value: &mut Self::Value) -> Result<(), Invalid> {
        *value = Some(path(words)?.to_owned()).filter(|path| !path.as_os_str().is_empty());
        Ok(())
    }

    fn show(&self, value: &Self::Value) -> Vec<Word> {
        vec![value.as_deref().map_or_else(Vec::new, path_word)]
    }

    fn describe(&self) -> String {
        "a path".into()
    }
}

/// An existing directory. A relative one starts from the last, because Redis enters each in turn.
pub struct Directory;

impl Syntax for Directory {
    type Value = PathBuf;

    fn read(&self, words: &[Word], value: &mut PathBuf) -> Result<(), Invalid> {
        let path = path(words)?;
        let path = if path.as_os_str().is_empty() { PathBuf::new() } else { value.join(path) };
        // Looking up `.` inside it fails for the same reasons as entering it.
        let entered =
            fs::canonicalize(&path).and_then(|dir| fs::metadata(dir.join(".")).and(Ok(dir)));
        *value = entered.map_err(|error| {
            Invalid::new(os_reason(&error)).fix(format!(
                "{path:?} must be a directory that exists and that the server may enter"
            ))
        })?;
        Ok(())
    }

    fn show(&self, value: &PathBuf) -> Vec<Word> {
        vec![path_word(value)]
    }

    fn describe(&self) -> String {
        "a directory".into()
    }
}

/// The name of something in `dir`. Holds Redis's complaint about a path.
pub struct FileName(pub &'static str);

impl Syntax for FileName {
    type Value = String;

    fn read(&self, words: &[Word], value: &mut String) -> Result<(), Invalid> {
        let name = path(words)?.to_str().ok_or_else(|| Invalid::new("argument must be UTF-8"))?;
        if name.contains(['/', '\\']) {
            return Err(Invalid::new(self.0).fix("give the directory in 'dir'"));
        }
        name.clone_into(value);
        Ok(())
    }

    fn show(&self, value: &String) -> Vec<Word> {
        vec![value.as_str().into()]
    }

    fn describe(&self) -> String {
        "a file name".into()
    }
}

fn path(words: &[Word]) -> Result<&Path, Invalid> {
    match one(words)? {
        word if word.contains(&0) => Err(Invalid::new("a path can't contain a zero byte")),
        word => Ok(Path::new(OsStr::from_bytes(word))),
    }
}

fn path_word(path: &Path) -> Word {
    path.as_os_str().as_bytes().to_vec()
}
