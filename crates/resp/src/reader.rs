//! Walks encoded replies without rebuilding them.

use memchr::memchr;

use crate::{Framer, parse_integer};

/// One scalar of either protocol, or the header of an aggregate, which counts elements or pairs.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Item<'a> {
    Simple(&'a [u8]),
    Error(&'a [u8]),
    Integer(i64),
    Bulk(&'a [u8]),
    Null,
    Boolean(bool),
    Double(f64),
    BigNumber(&'a [u8]),
    Verbatim {
        format: &'a [u8],
        text: &'a [u8],
    },
    Array(usize),
    Set(usize),
    Push(usize),
    Map(usize),
    /// Pairs that describe the item that follows them.
    Attributes(usize),
}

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
        self.content(length)
    }

    /// Reads an array of bulk strings.
    pub fn bulks(&mut self) -> Option<Vec<&'a [u8]>> {
        (0..self.array()?).map(|_| self.bulk()).collect()
    }

    /// Reads the next item, whatever its shape.
    pub fn item(&mut self) -> Option<Item<'a>> {
        let kind = *self.rest.first()?;
        let line = self.line(kind)?;
        let length = || usize::try_from(parse_integer(line)?).ok();
        Some(match kind {
            b'$' | b'*' if line == b"-1" => Item::Null,
            b'_' => Item::Null,
            b'+' => Item::Simple(line),
            b'-' => Item::Error(line),
            b':' => Item::Integer(parse_integer(line)?),
            b'$' => Item::Bulk(self.content(length()?)?),
            b'#' => Item::Boolean(line == b"t"),
            b',' => Item::Double(str::from_utf8(line).ok()?.parse().ok()?),
            b'(' => Item::BigNumber(line),
            b'=' => {
                let content = self.content(length()?)?;
                Item::Verbatim { format: content.get(..3)?, text: content.get(4..)? }
            }
            b'*' => Item::Array(length()?),
            b'~' => Item::Set(length()?),
            b'>' => Item::Push(length()?),
            b'%' => Item::Map(length()?),
            b'|' => Item::Attributes(length()?),
            _ => return None,
        })
    }

    /// Reads one whole reply, with all that is nested in it, and returns it still encoded.
    pub fn encoded(&mut self) -> Option<&'a [u8]> {
        let (length, true) = Framer::default().advance(self.rest).ok()? else { return None };
        self.rest.split_off(..length)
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
        parse_integer(self.line(kind)?)
    }

    #[inline]
    fn line(&mut self, kind: u8) -> Option<&'a [u8]> {
        let line = self.rest.strip_prefix(&[kind])?;
        let end = memchr(b'\r', line)?;
        self.rest = line.get(end + 2..)?;
        Some(&line[..end])
    }

    #[inline]
    fn content(&mut self, length: usize) -> Option<&'a [u8]> {
        let (value, rest) = self.rest.split_at_checked(length)?;
        self.rest = rest.get(2..)?;
        Some(value)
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
    fn reads_items_of_any_shape() {
        let mut reader = ReplyReader::new(b"%1\r\n,-inf\r\n=6\r\ntxt:hi\r\n*-1\r\n#t\r\n$1\r\n");
        let items: Vec<_> = std::iter::from_fn(|| reader.item()).collect();
        let text = Item::Verbatim { format: b"txt", text: b"hi" };
        let lowest = Item::Double(f64::NEG_INFINITY);
        assert_eq!(items, [Item::Map(1), lowest, text, Item::Null, Item::Boolean(true)]);
    }

    #[test]
    fn a_cut_reply_is_not_read() {
        assert_eq!(ReplyReader::new(b"$5\r\nabc").bulk(), None);
        assert_eq!(ReplyReader::new(b":12").integer(), None);
    }
}
