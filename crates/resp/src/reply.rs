//! The reply writer.

use crate::format_double;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Protocol {
    #[default]
    Resp2,
    Resp3,
}

impl Protocol {
    pub fn version(self) -> i64 {
        match self {
            Self::Resp2 => 2,
            Self::Resp3 => 3,
        }
    }
}

/// A place in a [`Reply`] to come back to.
#[derive(Clone, Copy, Debug)]
pub struct Mark(usize);

/// The room that the longest header needs: a type byte, an `i64` and a line end.
const HEADER_BYTES_MAX: usize = 23;

/// A buffer of encoded replies. Callers write RESP3 shapes; a RESP2 client gets their older forms.
///
/// The buffer never grows past its limit. A write that does not fit is dropped and the buffer
/// [overflows](Self::overflowed): its contents are then useless, and its client must be closed.
#[derive(Debug)]
pub struct Reply {
    bytes: Vec<u8>,
    protocol: Protocol,
    bytes_max: usize,
    overflowed: bool,
}

impl Default for Reply {
    fn default() -> Self {
        Self::new(Protocol::default())
    }
}

impl Reply {
    pub fn new(protocol: Protocol) -> Self {
        Self { bytes: Vec::new(), protocol, bytes_max: usize::MAX, overflowed: false }
    }

    pub fn with_capacity(bytes: usize) -> Self {
        Self { bytes: Vec::with_capacity(bytes), ..Self::default() }
    }

    #[inline]
    pub fn protocol(&self) -> Protocol {
        self.protocol
    }

    pub fn set_protocol(&mut self, protocol: Protocol) {
        self.protocol = protocol;
    }

    pub fn set_limit(&mut self, bytes_max: usize) {
        self.bytes_max = bytes_max;
    }

    /// How many more bytes the limit allows.
    pub fn room(&self) -> usize {
        self.bytes_max.saturating_sub(self.bytes.len())
    }

    /// Whether a write was dropped. A loop whose length a client chose should stop on this.
    #[inline]
    pub fn overflowed(&self) -> bool {
        self.overflowed
    }

    /// Gives up on the buffer, because a reply that belongs in it was lost or cannot fit.
    pub fn overflow(&mut self) {
        self.overflowed = true;
    }

    #[inline]
    pub fn as_bytes(&self) -> &[u8] {
        &self.bytes
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.bytes.len()
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.bytes.is_empty()
    }

    pub fn heap_bytes(&self) -> usize {
        self.bytes.capacity()
    }

    /// Empties the buffer, keeping at most `keep_bytes` allocated.
    pub fn clear(&mut self, keep_bytes: usize) {
        self.bytes.clear();
        self.bytes.shrink_to(keep_bytes);
        self.overflowed = false;
    }

    /// Drops the first `count` bytes, once they have been sent.
    pub fn consume(&mut self, count: usize) {
        self.bytes.drain(..count);
    }

    #[inline]
    pub fn mark(&self) -> Mark {
        Mark(self.bytes.len())
    }

    /// Takes back everything written since `mark`.
    pub fn rewind(&mut self, mark: Mark) {
        self.bytes.truncate(mark.0);
    }

    /// Appends bytes that are already encoded.
    #[inline]
    pub fn raw(&mut self, encoded: &[u8]) {
        if self.reserve(encoded.len()) {
            self.bytes.extend_from_slice(encoded);
        }
    }

    /// Appends the replies of another buffer, or overflows as that has.
    #[inline]
    pub fn append(&mut self, other: &Self) {
        if other.overflowed { self.overflow() } else { self.raw(&other.bytes) }
    }

    #[inline]
    pub fn ok(&mut self) {
        self.raw(b"+OK\r\n");
    }

    pub fn simple(&mut self, text: &str) {
        self.line(b'+', text.as_bytes());
    }

    /// Writes a status whose text a script chose, and which need not be UTF-8.
    pub fn simple_bytes(&mut self, text: &[u8]) {
        self.line(b'+', text);
    }

    /// Writes an error. `message` starts with its code, such as `ERR`.
    pub fn error(&mut self, message: &[u8]) {
        self.line(b'-', message);
    }

    #[inline]
    pub fn integer(&mut self, value: i64) {
        self.header(b':', value);
    }

    /// Writes a length or a count as an integer.
    #[inline]
    pub fn count(&mut self, count: usize) {
        self.integer(count as i64);
    }

    /// Writes 1 or 0, which is how Redis commands say yes and no in both protocols.
    #[inline]
    pub fn flag(&mut self, value: bool) {
        self.integer(value.into());
    }

    pub fn boolean(&mut self, value: bool) {
        match self.protocol {
            Protocol::Resp2 => self.flag(value),
            Protocol::Resp3 => self.raw(if value { b"#t\r\n" } else { b"#f\r\n" }),
        }
    }

    /// Writes an integer of any size. Line breaks become spaces in both protocols.
    pub fn big_number(&mut self, digits: &[u8]) {
        match self.protocol {
            Protocol::Resp2 => {
                self.header(b'$', digits.len() as i64);
                self.flattened(digits);
            }
            Protocol::Resp3 => self.line(b'(', digits),
        }
    }

    #[inline]
    pub fn bulk(&mut self, value: impl AsRef<[u8]>) {
        let value = value.as_ref();
        if self.reserve(HEADER_BYTES_MAX + value.len() + 2) {
            push_header(&mut self.bytes, b'$', value.len() as i64);
            self.bytes.extend_from_slice(value);
            self.bytes.extend_from_slice(b"\r\n");
        }
    }

    pub fn bulk_integer(&mut self, value: i64) {
        self.bulk(itoa::Buffer::new().format(value));
    }

    #[inline]
    pub fn bulk_or_null(&mut self, value: Option<&[u8]>) {
        match value {
            Some(value) => self.bulk(value),
            None => self.null(),
        }
    }

    /// Writes an array of bulk strings.
    pub fn bulks(&mut self, values: impl ExactSizeIterator<Item = impl AsRef<[u8]>>) {
        self.array(values.len());
        values.for_each(|value| self.bulk(value));
    }

    #[inline]
    pub fn null(&mut self) {
        self.raw(self.pick(b"$-1\r\n", b"_\r\n"));
    }

    pub fn null_array(&mut self) {
        self.raw(self.pick(b"*-1\r\n", b"_\r\n"));
    }

    pub fn double(&mut self, value: f64) {
        let mut buffer = [0; 32];
        let text = format_double(value, &mut buffer);
        match self.protocol {
            Protocol::Resp2 => self.bulk(text),
            Protocol::Resp3 => self.line(b',', text),
        }
    }

    /// Writes text that is meant to be shown as it is, such as the output of `INFO`.
    pub fn verbatim(&mut self, text: impl AsRef<[u8]>) {
        self.verbatim_as(*b"txt", text.as_ref());
    }

    /// Like [`Self::verbatim`], for text in another format, such as `mkd`.
    pub fn verbatim_as(&mut self, format: [u8; 3], text: &[u8]) {
        match self.protocol {
            Protocol::Resp2 => self.bulk(text),
            Protocol::Resp3 => {
                self.header(b'=', text.len() as i64 + 4);
                [&format[..], b":", text, b"\r\n"].into_iter().for_each(|part| self.raw(part));
            }
        }
    }

    #[inline]
    pub fn array(&mut self, len: usize) {
        self.header(b'*', len as i64);
    }

    pub fn set(&mut self, len: usize) {
        self.header(self.pick(b'*', b'~'), len as i64);
    }

    /// Starts a message that the client did not ask for just now.
    pub fn push(&mut self, len: usize) {
        self.header(self.pick(b'*', b'>'), len as i64);
    }

    pub fn map(&mut self, pairs: usize) {
        self.header(self.pick(b'*', b'%'), self.pick(2 * pairs, pairs) as i64);
    }

    /// Writes a header in front of everything written since `mark`, for an aggregate whose length
    /// was not known in advance: `out.insert_at(mark, |out| out.array(found))`.
    pub fn insert_at(&mut self, mark: Mark, header: impl FnOnce(&mut Self)) {
        let end = self.bytes.len();
        header(self);
        let header_bytes = self.bytes.len() - end;
        self.bytes[mark.0..].rotate_right(header_bytes);
    }

    #[inline]
    fn pick<T>(&self, resp2: T, resp3: T) -> T {
        match self.protocol {
            Protocol::Resp2 => resp2,
            Protocol::Resp3 => resp3,
        }
    }

    #[inline]
    fn header(&mut self, kind: u8, number: i64) {
        if self.reserve(HEADER_BYTES_MAX) {
            push_header(&mut self.bytes, kind, number);
        }
    }

    fn line(&mut self, kind: u8, text: &[u8]) {
        if self.reserve(text.len() + 3) {
            self.bytes.push(kind);
            self.flattened(text);
        }
    }

    /// Writes the rest of a line. Line breaks become spaces, so that text from a client cannot
    /// forge a second reply.
    fn flattened(&mut self, text: &[u8]) {
        if self.reserve(text.len() + 2) {
            let flatten = |&byte: &u8| if matches!(byte, b'\r' | b'\n') { b' ' } else { byte };
            self.bytes.extend(text.iter().map(flatten));
            self.bytes.extend_from_slice(b"\r\n");
        }
    }

    #[inline]
    fn reserve(&mut self, more: usize) -> bool {
        self.bytes.len() + more <= self.bytes.capacity().min(self.bytes_max) || self.grow(more)
    }

    #[cold]
    fn grow(&mut self, more: usize) -> bool {
        let needed = self.bytes.len() + more;
        if self.overflowed || needed > self.bytes_max {
            self.overflowed = true;
            return false;
        }
        let capacity = (2 * self.bytes.capacity()).max(1024).clamp(needed, self.bytes_max);
        self.overflowed = self.bytes.try_reserve_exact(capacity - self.bytes.len()).is_err();
        !self.overflowed
    }
}

#[inline(always)]
fn push_header(bytes: &mut Vec<u8>, kind: u8, number: i64) {
    let digit = |value: i64| b'0' + value as u8;
    match number {
        0..10 => bytes.extend_from_slice(&[kind, digit(number), b'\r', b'\n']),
        10..100 => {
            bytes.extend_from_slice(&[kind, digit(number / 10), digit(number % 10), b'\r', b'\n']);
        }
        _ => push_long_header(bytes, kind, number),
    }
}

fn push_long_header(bytes: &mut Vec<u8>, kind: u8, number: i64) {
    bytes.push(kind);
    bytes.extend_from_slice(itoa::Buffer::new().format(number).as_bytes());
    bytes.extend_from_slice(b"\r\n");
}

/// Appends a request, for another server.
#[inline]
pub fn write_request(out: &mut Vec<u8>, words: impl Iterator<Item = impl AsRef<[u8]>> + Clone) {
    push_header(out, b'*', words.clone().count() as i64);
    for word in words {
        let word = word.as_ref();
        push_header(out, b'$', word.len() as i64);
        out.extend_from_slice(word);
        out.extend_from_slice(b"\r\n");
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn encode(protocol: Protocol, write: impl Fn(&mut Reply)) -> String {
        let mut out = Reply::new(protocol);
        write(&mut out);
        String::from_utf8(out.as_bytes().to_vec()).unwrap().replace("\r\n", "|")
    }

    #[test]
    fn resp3_shapes_fall_back_for_resp2() {
        let write = |out: &mut Reply| {
            out.map(1);
            out.set(12);
            out.null();
            out.null_array();
            out.double(1.5);
            out.verbatim("hi");
            out.integer(-120);
        };
        assert_eq!(encode(Protocol::Resp2, write), "*2|*12|$-1|*-1|$3|1.5|$2|hi|:-120|");
        assert_eq!(encode(Protocol::Resp3, write), "%1|~12|_|_|,1.5|=6|txt:hi|:-120|");
    }

    #[test]
    fn the_shapes_of_scripts_fall_back_too() {
        let write = |out: &mut Reply| {
            out.boolean(false);
            out.big_number(b"1\n2");
            out.verbatim_as(*b"mkd", b"hi");
        };
        assert_eq!(encode(Protocol::Resp2, write), ":0|$3|1 2|$2|hi|");
        assert_eq!(encode(Protocol::Resp3, write), "#f|(1 2|=6|mkd:hi|");
    }

    #[test]
    fn an_error_stays_on_one_line() {
        assert_eq!(encode(Protocol::Resp2, |out| out.error(b"ERR a\r\n+OK")), "-ERR a  +OK|");
    }

    #[test]
    fn a_header_can_follow_its_elements() {
        let write = |out: &mut Reply| {
            out.ok();
            let mark = out.mark();
            out.bulk("a");
            out.insert_at(mark, |out| out.array(1));
        };
        assert_eq!(encode(Protocol::Resp2, write), "+OK|*1|$1|a|");
    }

    #[test]
    fn the_buffer_stops_at_its_limit() {
        let mut out = Reply::default();
        out.set_limit(5000);
        out.bulk([0; 4000]);
        assert!(!out.overflowed());
        out.bulk([0; 4000]);
        assert!(out.overflowed());
        assert!(out.heap_bytes() <= 5000);
    }
}
