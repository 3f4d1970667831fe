//! A key that was looked up for reading.

use resp::parse_integer;

use crate::entry::Entry;
use crate::recency::idle_millis;
use crate::{Collection, UnixMillis, ValueRef};

/// The key holds another kind of value.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct WrongType;

/// The key may be absent.
#[derive(Clone, Copy)]
pub struct KeyRef<'a> {
    entry: Option<&'a Entry>,
    now: UnixMillis,
}

impl<'a> KeyRef<'a> {
    #[inline]
    pub(crate) fn new(entry: Option<&'a Entry>, now: UnixMillis) -> Self {
        Self { entry, now }
    }

    #[inline]
    pub fn exists(self) -> bool {
        self.entry.is_some()
    }

    #[inline]
    pub fn value(self) -> Option<ValueRef<'a>> {
        self.entry.map(Entry::value)
    }

    #[inline]
    pub fn string(self) -> Result<Option<&'a [u8]>, WrongType> {
        self.value().map(ValueRef::as_string).transpose()
    }

    #[inline]
    pub fn get<T: Collection>(self) -> Result<Option<&'a T>, WrongType> {
        self.value().map(T::of).transpose()
    }

    #[inline]
    pub fn deadline(self) -> Option<UnixMillis> {
        self.entry?.deadline()
    }

    /// Seconds since the key was last used. It means nothing under an LFU policy.
    pub fn idle_seconds(self) -> Option<u32> {
        Some((idle_millis(self.stamp()?, self.now) / 1000) as u32)
    }

    #[inline]
    pub(super) fn stamp(self) -> Option<u32> {
        self.entry.map(Entry::access)
    }

    pub(super) fn heap_bytes(self) -> Option<usize> {
        self.entry.map(Entry::heap_bytes)
    }

    /// What `OBJECT ENCODING` answers: the name that Redis would give such a value.
    pub fn encoding(self) -> Option<&'static str> {
        const EMBEDDED_BYTES_MAX: usize = 44;
        let entry = self.entry?;
        Some(match (entry.as_object(), entry.value()) {
            (Some(value), _) => value.encoding(),
            (None, ValueRef::String(string)) if parse_integer(string).is_some() => "int",
            (None, ValueRef::String(string)) if string.len() <= EMBEDDED_BYTES_MAX => "embstr",
            (None, _) => "raw",
        })
    }
}
