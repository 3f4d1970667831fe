//! Walking the keys of a database, those on disk included.

use crate::hasher::CURSOR_BITS;
use crate::table::Slot;
use crate::{Db, Expiry, Fault, Keyspace, Kind, Listed, Listing, Pattern, Query, weighted};

/// Lets a small database be read in one step, as in Redis, however its keys are spread.
const SLACK: usize = 8;

/// A key is picked from this many neighbours, which evens out the gaps between their hashes.
const NEIGHBOURS: usize = 16;

impl Query {
    /// What a step of a scan asks of the disk.
    pub fn for_scan(cursor: u64, count: usize) -> Self {
        Self::From { cursor, count: count.saturating_add(SLACK) }
    }
}

/// With a disk tier, all but `key_count` need a view of every shard.
impl Db<'_> {
    /// The number of keys, counting those that are due and not yet removed. With a disk tier, only
    /// the sum over all shards means anything.
    pub fn key_count(&self) -> i64 {
        self.keyspaces.iter().map(|keyspace| keyspace.totals_of(self.index).keys).sum()
    }

    /// The live keys that are in memory.
    pub fn resident_keys(&self) -> impl Iterator<Item = &[u8]> {
        let databases = self.keyspaces.iter().filter_map(|keyspace| keyspace.database(self.index));
        let entries = databases.flat_map(|database| database.table().iter());
        entries.filter(|entry| !entry.is_due(self.now)).map(Slot::key)
    }

    /// Visits every live key that matches a glob.
    pub fn keys(&mut self, glob: &[u8], mut visit: impl FnMut(&[u8])) -> Result<(), Fault> {
        let (listing, pattern) = (self.list(&Query::Matching(glob.into()))?, Pattern::new(glob));
        self.resident_keys().filter(|key| pattern.matches(key)).for_each(&mut visit);
        self.cold_keys(&listing).for_each(|listed| visit(&listed.key));
        Ok(())
    }

    /// One step of a scan of the whole server over about `count` keys. Visits the live keys before
    /// the cursor that it returns.
    pub fn scan(
        &mut self,
        cursor: u64,
        count: usize,
        visit: impl FnMut(&[u8], Kind),
    ) -> Result<u64, Fault> {
        let listing = self.list(&Query::for_scan(cursor, count))?;
        Ok(self.scan_with(&listing, cursor, count, visit))
    }

    pub fn random_key(&mut self) -> Result<Option<Vec<u8>>, Fault> {
        let mut rng = self.rng();
        if self.may_have_cold_keys() {
            return self.random_key_of_both_tiers(&mut rng);
        }
        // A replica cannot remove the keys that are due, and may have no others.
        for _ in 0..if self.keyspaces[0].expiry == Expiry::Removes { usize::MAX } else { 100 } {
            let sizes = self.keyspaces.iter().map(|keyspace| resident(keyspace, self.index));
            let Some(shard) = weighted::pick(sizes, &mut rng) else { break };
            let table = self.keyspaces[shard].databases[self.index].table();
            let key = table.at(table.random(&mut rng).expect("it has keys")).key().to_vec();
            let hash = table.hash(&key);
            if self.keyspaces[shard].find(self.index, hash, &key, self.now).is_some() {
                return Ok(Some(key));
            }
        }
        Ok(None)
    }

    fn random_key_of_both_tiers(
        &mut self,
        rng: &mut fastrand::Rng,
    ) -> Result<Option<Vec<u8>>, Fault> {
        let listing = self.list(&Query::Anywhere)?;
        let mut found = Vec::new();
        let mut collect = |key: &[u8], _| found.push(key.to_vec());
        let mut cursor = self.scan_with(&listing, listing.cursor, NEIGHBOURS, &mut collect);
        if found.is_empty() {
            found.extend(self.cold_keys(&listing).map(|listed| listed.key.to_vec()));
        }
        // All that the disk listed may have been deleted since. Then the walk goes on, round the end.
        let mut ends = usize::from(cursor == 0) + usize::from(listing.cursor == 0);
        while found.is_empty() && ends < 2 {
            cursor = self.scan(cursor, NEIGHBOURS, |key, _| found.push(key.to_vec()))?;
            ends += usize::from(cursor == 0);
        }
        Ok(rng.choice(found))
    }

    /// All shards and the disk hash alike, so one cursor serves them all. Each scans its share of
    /// `count`, and the step ends where the first of them stopped.
    fn scan_with(
        &self,
        listing: &Listing,
        cursor: u64,
        count: usize,
        mut visit: impl FnMut(&[u8], Kind),
    ) -> u64 {
        let layout = self.keyspaces[0].layout;
        let share = count.min((count / layout.shards).saturating_add(SLACK));
        let mut found: Vec<_> = self.cold_keys(listing).map(|it| (&*it.key, it.kind)).collect();
        let databases = self.keyspaces.iter().filter_map(|keyspace| keyspace.database(self.index));
        let stops = databases.map(|database| {
            database.table().scan(cursor, share, |entry| {
                if !entry.is_due(self.now) {
                    found.push((entry.key(), entry.value().kind()));
                }
            })
        });
        let next = stops.chain([listing.next]).filter(|&stop| stop != 0).min();
        let end = next.unwrap_or(1 << CURSOR_BITS);
        let before_end = found.into_iter().filter(|(key, _)| layout.hasher.position(key) < end);
        before_end.for_each(|(key, kind)| visit(key, kind));
        next.unwrap_or(0)
    }

    pub(super) fn may_have_cold_keys(&self) -> bool {
        self.keyspaces.iter().any(|keyspace| keyspace.may_have_cold_keys(self.index))
    }

    fn list(&mut self, query: &Query) -> Result<Listing, Fault> {
        if !self.may_have_cold_keys() {
            return Ok(Listing::default());
        }
        assert_eq!(self.keyspaces.len(), self.keyspaces[0].layout.shards, "a listing is for all");
        self.keyspaces[0].listing(self.index, query, self.fetched.as_deref_mut())
    }

    /// The live keys of a listing that memory does not know better.
    fn cold_keys<'l>(&self, listing: &'l Listing) -> impl Iterator<Item = &'l Listed> {
        listing.keys.iter().filter(|listed| {
            let keyspace = &self.keyspaces[self.shard_of(&listed.key)];
            let hash = keyspace.layout.hasher.hash(&listed.key);
            listed.deadline.is_none_or(|deadline| deadline >= self.now)
                && keyspace.is_unknown(self.index, hash, &listed.key)
        })
    }
}

fn resident(keyspace: &Keyspace, db: usize) -> usize {
    keyspace.database(db).map_or(0, |database| database.table().len())
}
