//! Reading stored keys in the order in which they fall due.

use keyspace::stored::Space;
use keyspace::{ColdKey, Depth, Fault, UnixMillis, Value};

use super::walks::WALK_BYTES_MAX;
use super::{Table, Tables};

/// A place in a space's deadlines.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct DueCursor(pub(crate) u128);

impl DueCursor {
    /// In front of the keys that have `deadline`.
    pub fn at(deadline: UnixMillis) -> Self {
        Self::of(deadline, 0)
    }

    pub(crate) fn of(deadline: UnixMillis, hash: u64) -> Self {
        Self(u128::from(deadline.0.abs_diff(i64::MIN)) << 64 | u128::from(hash))
    }

    pub(crate) fn deadline(self) -> UnixMillis {
        UnixMillis(i64::MIN.wrapping_add_unsigned((self.0 >> 64) as u64))
    }
}

/// Stored keys that are due, and where to go on.
#[derive(Default)]
pub struct Due {
    pub keys: Vec<ColdKey>,
    pub cursor: DueCursor,
    /// The first that was passed over, because it could not be read.
    pub unread: Option<DueCursor>,
}

impl Tables {
    /// The earliest stored deadline from `cursor` on.
    pub fn next_deadline(
        &self,
        space: Space,
        cursor: DueCursor,
    ) -> Result<Option<UnixMillis>, Fault> {
        let mut first = None;
        let scanned = self.index.scan(Table::deadlines(space), cursor.0, |at, _| {
            first = Some(DueCursor(at).deadline());
            Ok(false)
        });
        self.noting(scanned).map(|()| first)
    }

    /// Up to `count` keys that are due at `now`, with the values that their expiry needs.
    pub fn due(
        &self,
        space: Space,
        cursor: DueCursor,
        count: usize,
        now: UnixMillis,
    ) -> Result<Due, Fault> {
        let (mut due, mut seen, mut bytes) = (Due { cursor, ..Due::default() }, 0, 0);
        let scanned = self.index.scan(Table::deadlines(space), cursor.0, |at, _| {
            let deadline = DueCursor(at).deadline();
            if deadline >= now {
                return Ok(false);
            }
            let read = self.records(space, at as u64).and_then(|records| {
                let matching = records.iter().filter(|record| record.deadline == Some(deadline));
                matching.map(|record| self.cold_key(space, record, Depth::Outline)).collect()
            });
            // What cannot be read must not hold up the keys behind it.
            let keys: Vec<_> = self
                .noting(read)
                .inspect_err(|_| _ = due.unread.get_or_insert(DueCursor(at)))
                .unwrap_or_default();
            bytes += keys
                .iter()
                .filter_map(|key| key.1.value.as_ref())
                .map(Value::heap_bytes)
                .sum::<usize>();
            due.keys.extend(keys);
            (due.cursor, seen) = (DueCursor(at + 1), seen + 1);
            Ok(seen < count && bytes < WALK_BYTES_MAX)
        });
        self.noting(scanned).map(|()| due)
    }
}
