//! Reading stored keys in the order of a scan.

use std::time::Duration;

use keyspace::stored::Space;
use keyspace::{
    CURSOR_BITS, ColdKey, Depth, Fault, Listed, Listing, Pattern, Query, UnixMillis, Value,
    position_of,
};

use super::{Record, Table, Tables};
use crate::error::{Error, Result};

/// A walk stops after this many bytes of values, whatever its count.
pub(super) const WALK_BYTES_MAX: usize = 4 << 20;

/// How many keys a random one is picked from.
const NEIGHBOURS: usize = 16;

impl Tables {
    /// Reads about `count` keys in the order of a scan. Returns the next cursor too, or 0.
    pub fn walk(
        &self,
        space: Space,
        cursor: u64,
        count: usize,
        depth: Depth,
    ) -> Result<(Vec<ColdKey>, u64), Fault> {
        let (mut keys, mut bytes) = (Vec::new(), 0);
        let next = self.each_record(space, cursor, |record| {
            let key = self.cold_key(space, &record, depth)?;
            bytes += key.1.value.as_ref().map_or(0, Value::heap_bytes);
            keys.push(key);
            Ok(keys.len() < count && bytes < WALK_BYTES_MAX)
        });
        self.noting(next).map(|next| (keys, next))
    }

    pub(super) fn listing(&self, space: Space, query: &Query) -> Result<Listing> {
        match query {
            Query::Matching(glob) => self.names(space, 0, usize::MAX, glob, UnixMillis(i64::MIN)),
            Query::From { cursor, count } => {
                self.names(space, *cursor, *count, b"*", UnixMillis(i64::MIN))
            }
            Query::Anywhere => {
                let from = |cursor| self.names(space, cursor, NEIGHBOURS, b"*", UnixMillis::now());
                let first = from(fastrand::u64(..1 << CURSOR_BITS));
                first
                    .and_then(|listing| if listing.keys.is_empty() { from(0) } else { Ok(listing) })
            }
        }
    }

    /// About `count` names that match `glob`, of keys that are not due at `now`.
    fn names(
        &self,
        space: Space,
        cursor: u64,
        count: usize,
        glob: &[u8],
        now: UnixMillis,
    ) -> Result<Listing> {
        let (pattern, mut keys) = (Pattern::new(glob), Vec::new());
        let next = self.each_record(space, cursor, |Record { name, kind, deadline, .. }| {
            let name = self.values.read(space, &name)?;
            if pattern.matches(&name) && deadline.is_none_or(|deadline| deadline >= now) {
                keys.push(Listed { key: name.into(), kind, deadline });
            }
            Ok(keys.len() < count)
        })?;
        Ok(Listing { cursor, next, keys })
    }

    /// Visits records from a scan's `cursor` on, until `visit` has said no and their position ends.
    fn each_record(
        &self,
        space: Space,
        cursor: u64,
        mut visit: impl FnMut(Record) -> Result<bool>,
    ) -> Result<u64> {
        self.wait_for_recovery()?;
        let (mut next, mut last) = (0, None);
        let from = u128::from(cursor) << (u64::BITS - CURSOR_BITS);
        self.index.scan(Table::keys(space), from, |hash, entry| {
            let position = position_of(hash as u64);
            if last.is_some_and(|last| position > last) {
                next = position;
                return Ok(false);
            }
            for record in self.decode_records(entry)? {
                if !visit(record)? {
                    last = Some(position);
                }
            }
            Ok(true)
        })?;
        Ok(next)
    }

    /// Runs are not in order, so a walk has to wait until they are flushed.
    fn wait_for_recovery(&self) -> Result<()> {
        while !self.recovering.read().is_empty() {
            if let Some(fault) = self.board.status.borrow().failure() {
                return Err(Error::Failed(fault.clone()));
            }
            std::thread::sleep(Duration::from_millis(1));
        }
        Ok(())
    }
}
