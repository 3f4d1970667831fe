//! A library of functions: its source, its header and what it registered.

use std::sync::atomic::{AtomicU64, Ordering};

use resp::split_words;

use crate::script::first_line;
use crate::{Error, ScriptFlags};

/// Redis speaks of libraries even when it is a function's name that is wrong.
pub(crate) const BAD_NAME: &str = "ERR Library names can only contain letters, numbers, or \
    underscores(_) and must be at least one character long";

#[derive(Debug)]
pub struct Library {
    pub name: String,
    /// As it was given, with the header.
    pub code: Box<[u8]>,
    pub functions: Vec<Function>,
    /// Tells one load from another of the same code, which starts with fresh variables.
    pub(crate) id: u64,
}

#[derive(Debug)]
pub struct Function {
    pub name: String,
    pub description: Option<Box<[u8]>>,
    pub flags: ScriptFlags,
}

impl Library {
    /// Reads only the header. The functions are known once an engine has run the code.
    pub(crate) fn new(code: &[u8]) -> Result<Self, Error> {
        static LOADS: AtomicU64 = AtomicU64::new(0);

        let name = read_name(code)?;
        let id = LOADS.fetch_add(1, Ordering::Relaxed);
        Ok(Self { name, code: code.into(), functions: Vec::new(), id })
    }
}

/// Checks the name of a library or of a function.
pub(crate) fn valid_name(name: &[u8]) -> Option<&str> {
    let is_allowed = |byte: &u8| byte.is_ascii_alphanumeric() || *byte == b'_';
    str::from_utf8(name).ok().filter(|_| !name.is_empty() && name.iter().all(is_allowed))
}

pub(crate) fn read_name(code: &[u8]) -> Result<String, Error> {
    if !code.starts_with(b"#!") {
        return Err(Error::new("ERR Missing library metadata"));
    }
    let words = first_line(code).and_then(|line| split_words(line).ok()).unwrap_or_default();
    let Some((shebang, options)) = words.split_first() else {
        return Err(Error::new("ERR Invalid library metadata"));
    };
    let mut name = None;
    for option in options {
        let value = match option.split_at_checked("name=".len()) {
            Some((key, value)) if key.eq_ignore_ascii_case(b"name=") => value,
            _ => return Err(Error::joining(&[b"ERR Invalid metadata value given: ", option])),
        };
        if name.replace(value).is_some() {
            let text = "ERR Invalid metadata value, name argument was given multiple times";
            return Err(Error::new(text));
        }
    }
    let name = name.ok_or_else(|| Error::new("ERR Library name was not given"))?;
    let name = valid_name(name).ok_or_else(|| Error::new(BAD_NAME))?;
    let engine = &shebang["#!".len()..];
    if !engine.eq_ignore_ascii_case(b"lua") {
        return Err(Error::joining(&[b"ERR Engine '", engine, b"' not found"]));
    }
    Ok(name.to_owned())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_header_names_the_engine_and_the_library() {
        assert_eq!(read_name(b"#!LUA NAME=\"my_Lib\"\n").unwrap(), "my_Lib");
        for (code, text) in [
            ("return 1", "ERR Missing library metadata"),
            ("#!lua name=a", "ERR Invalid library metadata"),
            ("#!lua\n", "ERR Library name was not given"),
            ("#!lua name=a b=c\n", "ERR Invalid metadata value given: b=c"),
            ("#!lua name=a-b\n", BAD_NAME),
            ("#! name=a\n", "ERR Engine '' not found"),
        ] {
            assert_eq!(read_name(code.as_bytes()).unwrap_err().text, text.as_bytes());
        }
    }
}
