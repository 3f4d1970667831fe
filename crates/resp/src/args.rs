//! Parsed requests, as spans over the bytes that were read.

use std::ops::Index;

/// Where one argument lies in [`Requests::bytes`].
#[derive(Clone, Copy, Debug)]
pub(crate) struct Span {
    pub(crate) start: usize,
    pub(crate) end: usize,
}

/// Names one request in a [`Requests`]. They sort in the order in which they were made.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Request {
    pub(crate) first: usize,
    pub(crate) end: usize,
}

/// The arguments of any number of requests, in two allocations.
#[derive(Debug, Default)]
pub struct Requests {
    pub(crate) bytes: Vec<u8>,
    pub(crate) spans: Vec<Span>,
}

impl Requests {
    #[inline]
    pub fn args(&self, request: Request) -> Args<'_> {
        Args { bytes: &self.bytes, spans: &self.spans[request.first..request.end] }
    }

    /// Holds one request, and no spare room.
    pub fn copy_of(args: Args<'_>) -> (Self, Request) {
        let bytes = Vec::with_capacity(args.iter().map(<[u8]>::len).sum());
        let mut requests = Self { bytes, spans: Vec::with_capacity(args.len()) };
        let request = requests.push(args.iter());
        (requests, request)
    }

    /// Stores a copy of `words` as a new request.
    pub fn push<'a>(&mut self, words: impl IntoIterator<Item = &'a [u8]>) -> Request {
        let first = self.spans.len();
        for word in words {
            let start = self.bytes.len();
            self.bytes.extend_from_slice(word);
            self.spans.push(Span { start, end: self.bytes.len() });
        }
        Request { first, end: self.spans.len() }
    }

    /// Makes a new request from the arguments of `whole` at `positions`, copying no bytes.
    pub fn select(&mut self, whole: Request, positions: impl Iterator<Item = usize>) -> Request {
        let first = self.spans.len();
        for position in positions {
            let span = self.spans[whole.first..whole.end][position];
            self.spans.push(span);
        }
        Request { first, end: self.spans.len() }
    }

    /// Bytes in use, counting the bookkeeping for each argument.
    pub fn used_bytes(&self) -> usize {
        self.bytes.len() + self.spans.len() * size_of::<Span>()
    }

    /// Bytes allocated.
    pub fn heap_bytes(&self) -> usize {
        self.bytes.capacity() + self.spans.capacity() * size_of::<Span>()
    }
}

/// The arguments of one request. Position 0 is the command's name.
#[derive(Clone, Copy)]
pub struct Args<'a> {
    bytes: &'a [u8],
    spans: &'a [Span],
}

impl<'a> Args<'a> {
    #[inline]
    pub fn len(self) -> usize {
        self.spans.len()
    }

    pub fn is_empty(self) -> bool {
        self.spans.is_empty()
    }

    /// The argument at a position that the command's arity guarantees.
    #[inline]
    pub fn at(self, position: usize) -> &'a [u8] {
        let span = self.spans[position];
        &self.bytes[span.start..span.end]
    }

    #[inline]
    pub fn get(self, position: usize) -> Option<&'a [u8]> {
        (position < self.len()).then(|| self.at(position))
    }

    /// Whether the argument at `position` exists and is `keyword`, in any letter case.
    #[inline]
    pub fn is(self, position: usize, keyword: &str) -> bool {
        self.get(position).is_some_and(|word| word.eq_ignore_ascii_case(keyword.as_bytes()))
    }

    /// The arguments from `position` on; none if there are fewer.
    #[inline]
    pub fn from(self, position: usize) -> Self {
        Self { bytes: self.bytes, spans: self.spans.get(position..).unwrap_or_default() }
    }

    /// The first `count` arguments; all if there are fewer.
    #[inline]
    pub fn take(self, count: usize) -> Self {
        Self { bytes: self.bytes, spans: &self.spans[..count.min(self.len())] }
    }

    #[inline]
    pub fn iter(self) -> impl DoubleEndedIterator<Item = &'a [u8]> + ExactSizeIterator + Clone {
        self.spans.iter().map(move |span| &self.bytes[span.start..span.end])
    }

    /// The arguments two at a time. An odd last one is left out.
    #[inline]
    pub fn pairs(self) -> impl ExactSizeIterator<Item = (&'a [u8], &'a [u8])> + Clone {
        (0..self.len() / 2).map(move |pair| (self.at(2 * pair), self.at(2 * pair + 1)))
    }
}

impl Index<usize> for Args<'_> {
    type Output = [u8];

    #[inline]
    fn index(&self, position: usize) -> &[u8] {
        self.at(position)
    }
}
