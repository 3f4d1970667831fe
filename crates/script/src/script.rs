//! The source of an `EVAL` script, and its shebang.

use memchr::memchr;
use resp::split_words;

use crate::{Error, ScriptFlags, Sha, c};

#[derive(Debug)]
pub struct Script {
    pub sha: Sha,
    /// `None` without a shebang, which keeps the rules from before Redis 7.
    pub flags: Option<ScriptFlags>,
    pub body: Box<[u8]>,
}

impl Script {
    /// Reads only the shebang. An [`Engine`](crate::Engine) finds any errors in the code.
    pub fn new(body: &[u8]) -> Result<Self, Error> {
        let flags = body.starts_with(b"#!").then(|| read_flags(body)).transpose()?;
        Ok(Self { sha: Sha::of(body), flags, body: body.into() })
    }
}

/// The first line of `source`, if it has an end.
pub(crate) fn first_line(source: &[u8]) -> Option<&[u8]> {
    let line = &source[..memchr(b'\n', source)?];
    (c::until_nul(line) == line).then_some(line)
}

/// The Lua code in `source`. A shebang leaves its line break behind, to keep the lines' numbers.
pub(crate) fn without_shebang(source: &[u8]) -> &[u8] {
    let shebang = if source.starts_with(b"#!") { first_line(source) } else { None };
    &source[shebang.map_or(0, <[u8]>::len)..]
}

fn read_flags(body: &[u8]) -> Result<ScriptFlags, Error> {
    let line = first_line(body).ok_or_else(|| Error::new("ERR Invalid script shebang"))?;
    let words = split_words(line).unwrap_or_default();
    let Some((engine, options)) = words.split_first() else {
        return Err(Error::new("ERR Invalid engine in script shebang"));
    };
    if engine != b"#!lua" {
        return Err(Error::joining(&[b"ERR Unexpected engine in script shebang: ", engine]));
    }
    let mut flags = ScriptFlags::empty();
    for option in options {
        let Some(list) = option.strip_prefix(b"flags=") else {
            return Err(Error::joining(&[b"ERR Unknown lua shebang option: ", option]));
        };
        for word in list.split(|&byte| byte == b',').filter(|_| !list.is_empty()) {
            flags |= ScriptFlags::find(|name| name == word).ok_or_else(|| {
                Error::joining(&[b"ERR Unexpected flag in script shebang: ", word])
            })?;
        }
    }
    Ok(flags)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_shebang_declares_flags() {
        let flags = |body: &str| Script::new(body.as_bytes()).unwrap().flags;
        assert_eq!(flags("return 1"), None);
        assert_eq!(flags("#!lua flags=\nreturn 1"), Some(ScriptFlags::empty()));
        let declared = flags("#!lua flags=allow-oom,no-writes flags=no-cluster\n").unwrap();
        assert_eq!(declared.names().collect::<Vec<_>>(), ["no-writes", "allow-oom", "no-cluster"]);
    }

    #[test]
    fn a_bad_shebang_is_refused() {
        for (body, text) in [
            ("#!lua", "ERR Invalid script shebang"),
            ("#!lua '\n", "ERR Invalid engine in script shebang"),
            ("#!LUA\n", "ERR Unexpected engine in script shebang: #!LUA"),
            ("#!lua name=a\n", "ERR Unknown lua shebang option: name=a"),
            ("#!lua flags=NO-WRITES\n", "ERR Unexpected flag in script shebang: NO-WRITES"),
        ] {
            assert_eq!(Script::new(body.as_bytes()).unwrap_err().text, text.as_bytes());
        }
    }
}
