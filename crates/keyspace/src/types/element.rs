//! An element of a collection, as bytes, whichever way it is stored.

use std::ops::Deref;

/// As in `-9223372036854775808`.
const DIGITS_MAX: usize = 20;

/// Dereferences to the element's bytes. An integer carries its digits, so nothing is allocated.
#[derive(Clone, Copy)]
pub struct Element<'a>(Spelling<'a>);

#[derive(Clone, Copy)]
enum Spelling<'a> {
    String(&'a [u8]),
    Integer { digits: [u8; DIGITS_MAX], len: u8 },
}

impl<'a> Element<'a> {
    #[inline]
    pub fn string(element: &'a [u8]) -> Self {
        Self(Spelling::String(element))
    }

    #[inline]
    pub fn integer(value: i64) -> Self {
        let (mut buffer, mut digits) = (itoa::Buffer::new(), [0; DIGITS_MAX]);
        let text = buffer.format(value).as_bytes();
        digits[..text.len()].copy_from_slice(text);
        Self(Spelling::Integer { digits, len: text.len() as u8 })
    }
}

impl Deref for Element<'_> {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        match &self.0 {
            Spelling::String(element) => element,
            Spelling::Integer { digits, len } => &digits[..usize::from(*len)],
        }
    }
}

impl AsRef<[u8]> for Element<'_> {
    #[inline]
    fn as_ref(&self) -> &[u8] {
        self
    }
}
