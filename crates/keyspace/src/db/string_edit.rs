//! The only way to change part of a string.

use std::ops::Deref;

use crate::stored::Change;

/// Past this size a growing string gains a fixed margin, instead of doubling.
const MARGIN_MAX: usize = 1 << 20;

/// A string that is open for changes. It records them, as an [`Edit`](crate::Edit) does.
pub struct StringEdit<'a> {
    pub(super) string: &'a mut Vec<u8>,
    pub(super) log: Option<&'a mut Vec<u8>>,
    pub(super) is_changed: bool,
}

impl StringEdit<'_> {
    /// Pads with zeros up to `offset`, even if there are no bytes.
    pub fn write_at(&mut self, offset: usize, bytes: &[u8]) {
        self.is_changed = true;
        self.log.iter_mut().for_each(|log| Change::WriteAt(offset, bytes).encode(log));
        let (string, end) = (&mut *self.string, offset + bytes.len());
        if end > string.capacity() {
            let margin = if string.is_empty() { 0 } else { end.min(MARGIN_MAX.max(end / 8)) };
            string.reserve_exact(end + margin - string.len());
        }
        string.resize(end.max(string.len()), 0);
        string[offset..end].copy_from_slice(bytes);
    }
}

impl Deref for StringEdit<'_> {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        self.string
    }
}
