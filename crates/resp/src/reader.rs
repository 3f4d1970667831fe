//! Walks encoded replies without rebuilding them.

use memchr::memchr;

use crate::parse_integer;

/// A cursor over encoded replies. Each method reads one item of the shape it names, and returns
/// `None` if the next item has another shape or is cut short.
#[derive(Clone, Copy, Debug)]
pub struct ReplyReader<'a> {
    rest: &'a [u8],
}

impl<'a> ReplyReader<'a> {
    pub fn new(encoded: &'a [u8]) -> Self {
        Self { rest: encoded }
    }

    /// What has not been read, still encoded.
    pub fn rest(self) -> &'a [u8] {
        self.rest
    }

    pub fn is_error(self) -> bool {
        self.rest.starts_with(b"-")
    }

    pub fn integer(&mut self) -> Option<i64> {
        self.header(b':')
    }

    /// Reads the header of an array, and returns its length.
    pub fn array(&mut self) -> Option<usize> {
        self.header(b'*')?.try_into().ok()
    }

    pub fn bulk(&mut self) -> Option<&'a [u8]> {
        let length = usize::try_from(self.header(b'$')?).ok()?;
        let (value, rest) = self.rest.split_at_checked(length)?;
        self.rest = rest.get(2..)?;
        Some(value)
    }

    /// Reads a bulk string or a null, and returns it still encoded.
    #[inline]
    pub fn encoded_bulk_or_null(&mut self) -> Option<&'a [u8]> {
        let start = self.rest;
        match start {
            [b'_', b'\r', b'\n', rest @ ..] | [b'$', b'-', b'1', b'\r', b'\n', rest @ ..] => {
                self.rest = rest;
            }
            _ => _ = self.bulk()?,
        }
        Some(&start[..start.len() - self.rest.len()])
    }

    #[inline]
    fn header(&mut self, kind: u8) -> Option<i64> {
        let line = self.rest.strip_prefix(&[kind])?;
        let end = memchr(b'\r', line)?;
        self.rest = line.get(end + 2..)?;
        parse_integer(&line[..end])
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reads_item_by_item() {
        let mut reader = ReplyReader::new(b"*4\r\n$2\r\n\r\n\r\n$-1\r\n_\r\n:-7\r\n-ERR no\r\n");
        assert_eq!(reader.array(), Some(4));
        assert_eq!(reader.bulk(), Some(&b"\r\n"[..]));
        assert_eq!(reader.encoded_bulk_or_null(), Some(&b"$-1\r\n"[..]));
        assert_eq!(reader.encoded_bulk_or_null(), Some(&b"_\r\n"[..]));
        assert_eq!(reader.array(), None);
        assert_eq!(reader.integer(), Some(-7));
        assert!(reader.is_error());
    }

    #[test]
    fn a_cut_reply_is_not_read() {
        assert_eq!(ReplyReader::new(b"$5\r\nabc").bulk(), None);
        assert_eq!(ReplyReader::new(b":12").integer(), None);
    }
}
