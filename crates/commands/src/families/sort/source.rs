//! The patterns of `BY` and `GET`, which lead from an element to a value.

use keyspace::{Db, Hash, KeyRef};

#[derive(Clone, Copy)]
pub(super) enum Source<'a> {
    /// `#`
    Element,
    /// `prefix*suffix`, a string; or `prefix*suffix->field`, a field of a hash.
    Key { prefix: &'a [u8], suffix: &'a [u8], field: Option<&'a [u8]> },
    /// Any other pattern.
    Nothing,
}

impl<'a> Source<'a> {
    pub(super) fn parse(pattern: &'a [u8]) -> Self {
        // Redis looks for the special characters only as far as the first NUL.
        let searched = pattern.split(|&byte| byte == 0).next().unwrap_or_default();
        let Some(star) = searched.iter().position(|&byte| byte == b'*') else {
            return if searched == b"#" { Self::Element } else { Self::Nothing };
        };
        let (prefix, rest) = (&pattern[..star], &pattern[star + 1..]);
        // An arrow with nothing after it is part of the key.
        match searched[star + 1..].windows(3).position(|window| window.starts_with(b"->")) {
            Some(at) => Self::Key { prefix, suffix: &rest[..at], field: Some(&rest[at + 2..]) },
            None => Self::Key { prefix, suffix: rest, field: None },
        }
    }

    pub(super) fn is_key(&self) -> bool {
        matches!(self, Self::Key { .. })
    }

    /// The value for `element`. A key of the wrong type has none. `key` is scratch space.
    pub(super) fn read<'v>(
        &self,
        db: &'v mut Db<'_>,
        element: &'v [u8],
        key: &mut Vec<u8>,
    ) -> Option<&'v [u8]> {
        self.resolve(element, key, |key| db.read(key))
    }

    /// Like [`Self::read`], which must come first, but several values can be held at once.
    pub(super) fn peek<'v>(
        &self,
        db: &'v Db<'_>,
        element: &'v [u8],
        key: &mut Vec<u8>,
    ) -> Option<&'v [u8]> {
        self.resolve(element, key, |key| db.peek(key))
    }

    /// Puts the name of the key for `element` into `key`, if the pattern leads to one.
    pub(super) fn name_key(&self, element: &[u8], key: &mut Vec<u8>) {
        key.clear();
        if let Self::Key { prefix, suffix, .. } = *self {
            [prefix, element, suffix].iter().for_each(|part| key.extend_from_slice(part));
        }
    }

    fn resolve<'v>(
        &self,
        element: &'v [u8],
        key: &mut Vec<u8>,
        open: impl FnOnce(&[u8]) -> KeyRef<'v>,
    ) -> Option<&'v [u8]> {
        match *self {
            Self::Element => Some(element),
            Self::Nothing => None,
            Self::Key { field, .. } => {
                self.name_key(element, key);
                match field {
                    Some(field) => open(key).get::<Hash>().ok()??.get(field),
                    None => open(key).string().ok()?,
                }
            }
        }
    }
}
