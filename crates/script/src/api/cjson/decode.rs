//! `cjson.decode`. The input ends at its first NUL.

use std::ffi::CStr;

use memchr::memchr2;

use super::{DECODE_DEPTH_MAX, DECODE_INVALID, JsonSettings, ON, check_one_argument};
use crate::c;
use crate::vm::{Frame, Return, Scalar, Stack, Text};

pub fn decode(lua: &mut Frame<'_>) -> Return {
    check_one_argument(lua);
    if let [0, _, ..] | [_, 0, ..] = lua.check_bytes(1) {
        lua.fail("JSON parser does not support UTF-16 or UTF-32");
    }
    let (input, settings) = (lua.check_c_string(1), JsonSettings::current(lua));
    let unescaped = &mut Text::new(lua);
    let mut decoder = Decoder { lua, input, offset: 0, start: 0, depth: 0, unescaped, settings };
    let first = decoder.token();
    decoder.value(first);
    decoder.expect(Token::End, "the end");
    Return::Values(1)
}

/// The value of a scalar is pushed as its token is read.
#[derive(Clone, Copy, PartialEq)]
enum Token {
    ObjectStart,
    ObjectEnd,
    ArrayStart,
    ArrayEnd,
    String,
    Number,
    Boolean,
    Null,
    Colon,
    Comma,
    End,
    Invalid(Fault),
}

#[derive(Clone, Copy, PartialEq)]
enum Fault {
    Token,
    Number,
    Escape,
    UnicodeEscape,
    OpenString,
}

impl Token {
    fn name(self) -> &'static str {
        match self {
            Self::ObjectStart => "T_OBJ_BEGIN",
            Self::ObjectEnd => "T_OBJ_END",
            Self::ArrayStart => "T_ARR_BEGIN",
            Self::ArrayEnd => "T_ARR_END",
            Self::String => "T_STRING",
            Self::Number => "T_NUMBER",
            Self::Boolean => "T_BOOLEAN",
            Self::Null => "T_NULL",
            Self::Colon => "T_COLON",
            Self::Comma => "T_COMMA",
            Self::End => "T_END",
            Self::Invalid(Fault::Token) => "invalid token",
            Self::Invalid(Fault::Number) => "invalid number",
            Self::Invalid(Fault::Escape) => "invalid escape code",
            Self::Invalid(Fault::UnicodeEscape) => "invalid unicode escape code",
            Self::Invalid(Fault::OpenString) => "unexpected end of string",
        }
    }
}

struct Decoder<'d, 'a> {
    lua: &'d mut Stack<'a>,
    input: &'a CStr,
    offset: usize,
    /// Where the last token began, or where it went wrong.
    start: usize,
    depth: i32,
    unescaped: &'d mut Text<'a>,
    settings: JsonSettings,
}

impl<'a> Decoder<'_, 'a> {
    /// Completes the value that begins with `first`.
    fn value(&mut self, first: Token) {
        let read_contents = match first {
            Token::String | Token::Number | Token::Boolean | Token::Null => return,
            Token::ObjectStart => Self::object,
            Token::ArrayStart => Self::array,
            _ => self.fail("value", first),
        };
        self.depth += 1;
        if self.depth > self.settings.get(&DECODE_DEPTH_MAX) || !self.lua.can_descend(3) {
            let (depth, offset) = (self.depth, self.offset);
            self.lua.fail(format_args!(
                "Found too many nested data structures ({depth}) at character {offset}"
            ));
        }
        read_contents(self);
        self.depth -= 1;
    }

    fn object(&mut self) {
        let table = self.lua.push_table(0);
        let mut next = Some(self.token()).filter(|&token| token != Token::ObjectEnd);
        while let Some(key) = next {
            if key != Token::String {
                self.fail("object key string", key);
            }
            self.expect(Token::Colon, "colon");
            let first = self.token();
            self.value(first);
            self.lua.set(table);
            next = self.after_comma(Token::ObjectEnd, "comma or object end");
        }
    }

    fn array(&mut self) {
        let (table, mut length) = (self.lua.push_table(0), 0i32);
        let mut next = Some(self.token()).filter(|&token| token != Token::ArrayEnd);
        while let Some(first) = next {
            self.value(first);
            length = length.saturating_add(1);
            self.lua.set_item(table, length);
            next = self.after_comma(Token::ArrayEnd, "comma or array end");
        }
    }

    /// Reads either `end`, or a comma and the token after it.
    fn after_comma(&mut self, end: Token, expected: &str) -> Option<Token> {
        match self.token() {
            Token::Comma => Some(self.token()),
            token if token == end => None,
            token => self.fail(expected, token),
        }
    }

    fn expect(&mut self, wanted: Token, expected: &str) {
        let token = self.token();
        if token != wanted {
            self.fail(expected, token);
        }
    }

    fn fail(&self, expected: &str, found: Token) -> ! {
        let (found, place) = (found.name(), self.start + 1);
        self.lua.fail(format_args!("Expected {expected} but found {found} at character {place}"))
    }

    fn rest(&self) -> &'a [u8] {
        &self.input.to_bytes()[self.offset..]
    }

    fn token(&mut self) -> Token {
        let is_space = |byte: &&u8| matches!(byte, b' ' | b'\t' | b'\n' | b'\r');
        self.offset += self.rest().iter().take_while(is_space).count();
        self.start = self.offset;
        let punctuation = match self.rest().first() {
            None => return Token::End,
            Some(b'{') => Token::ObjectStart,
            Some(b'}') => Token::ObjectEnd,
            Some(b'[') => Token::ArrayStart,
            Some(b']') => Token::ArrayEnd,
            Some(b':') => Token::Colon,
            Some(b',') => Token::Comma,
            Some(_) => {
                return self.scalar().unwrap_or_else(|fault| {
                    self.start = self.offset;
                    Token::Invalid(fault)
                });
            }
        };
        self.offset += 1;
        punctuation
    }

    fn scalar(&mut self) -> Result<Token, Fault> {
        let rest = self.rest();
        let is_lenient = self.settings.get(&DECODE_INVALID) == ON;
        let (token, value, length) = match rest[0] {
            b'"' => return self.string(),
            b'-' | b'0'..=b'9' if is_lenient || !is_unofficial_number(rest) => {
                return self.number();
            }
            b'-' | b'0'..=b'9' => return Err(Fault::Number),
            _ if rest.starts_with(b"true") => (Token::Boolean, Scalar::Boolean(true), 4),
            _ if rest.starts_with(b"false") => (Token::Boolean, Scalar::Boolean(false), 5),
            _ if rest.starts_with(b"null") => (Token::Null, Scalar::Null, 4),
            _ if is_lenient && is_unofficial_number(rest) => return self.number(),
            _ => return Err(Fault::Token),
        };
        self.lua.push(value);
        self.offset += length;
        Ok(token)
    }

    fn number(&mut self) -> Result<Token, Fault> {
        let (number, length) = short_integer(self.rest())
            .or_else(|| c::strtod(&self.input[self.offset..]))
            .ok_or(Fault::Number)?;
        self.lua.push(number);
        self.offset += length;
        Ok(Token::Number)
    }

    fn string(&mut self) -> Result<Token, Fault> {
        self.offset += 1;
        self.unescaped.clear();
        loop {
            let rest = self.rest();
            let plain = &rest[..memchr2(b'"', b'\\', rest).unwrap_or(rest.len())];
            self.offset += plain.len();
            match rest.get(plain.len()) {
                None => return Err(Fault::OpenString),
                Some(b'\\') => {
                    self.unescaped.extend(plain);
                    self.escape()?;
                    continue;
                }
                Some(_) if self.unescaped.as_bytes().is_empty() => self.lua.push(plain),
                Some(_) => {
                    self.unescaped.extend(plain);
                    self.lua.push(self.unescaped.as_bytes());
                }
            }
            self.offset += 1;
            return Ok(Token::String);
        }
    }

    fn escape(&mut self) -> Result<(), Fault> {
        let (character, length) = match self.rest().get(1) {
            Some(&byte @ (b'"' | b'\\' | b'/')) => (byte.into(), 2),
            Some(b'b') => ('\x08', 2),
            Some(b't') => ('\t', 2),
            Some(b'n') => ('\n', 2),
            Some(b'f') => ('\x0c', 2),
            Some(b'r') => ('\r', 2),
            Some(b'u') => unicode_escape(self.rest()).ok_or(Fault::UnicodeEscape)?,
            _ => return Err(Fault::Escape),
        };
        self.unescaped.extend(character.encode_utf8(&mut [0; 4]).as_bytes());
        self.offset += length;
        Ok(())
    }
}

/// Reads `\uXXXX`, or two of them for a surrogate pair, and gives their length.
fn unicode_escape(text: &[u8]) -> Option<(char, usize)> {
    let unit = |escape: &[u8]| {
        let append = |sum, &digit: &u8| Some(sum << 4 | char::from(digit).to_digit(16)? as u16);
        escape.strip_prefix(b"\\u")?.iter().try_fold(0, append)
    };
    let character = char::decode_utf16(text.chunks_exact(6).map_while(unit)).next()?.ok()?;
    Some((character, 6 * character.len_utf16()))
}

/// Reads the commonest kind of number faster than `strtod` does.
fn short_integer(text: &[u8]) -> Option<(f64, usize)> {
    let length = text.iter().take_while(|byte| byte.is_ascii_digit()).count();
    let is_whole = matches!(text.get(length), None | Some(b',' | b']' | b'}'));
    let append = |sum: u64, digit: &u8| 10 * sum + u64::from(digit - b'0');
    (is_whole && (1..16).contains(&length))
        .then(|| (text[..length].iter().fold(0, append) as f64, length))
}

/// Whether `text` starts with a number that `strtod` knows and JSON does not.
fn is_unofficial_number(text: &[u8]) -> bool {
    match text.strip_prefix(b"-").unwrap_or(text) {
        _ if text.starts_with(b"+") => true,
        [b'0', b'x' | b'X' | b'0'..=b'9', ..] => true,
        unsigned => unsigned.get(..3).is_some_and(|word| {
            word.eq_ignore_ascii_case(b"inf") || word.eq_ignore_ascii_case(b"nan")
        }),
    }
}
