//! Bringing keys in from the disk tier around a command. No handler calls any of this but
//! [`Db::check_disk`].

use crate::{Db, Depth, Fault, Fetched, Query, Wants};

/// A database, a key in it, and how much of the key is needed.
pub type Need<'k> = (usize, &'k [u8], Depth);

impl<'a> Db<'a> {
    /// The same view, which takes unknown keys from `fetched`.
    pub fn carrying(self, fetched: &'a mut Fetched) -> Self {
        Self { fetched: Some(fetched), ..self }
    }

    #[inline]
    pub fn is_carrying(&self) -> bool {
        self.fetched.is_some()
    }

    /// Adds to `wants` what this view, which is carrying, lacks of a key.
    pub fn want(&self, need: Need<'_>, wants: &mut Wants) {
        let fetched = self.fetched.as_deref().expect("the view is carrying");
        wants.keys.extend(self.keyspaces[self.shard_of(need.1)].want(need, fetched, self.now));
    }

    /// Like [`Self::want`]. Each listing serves one command.
    pub fn want_listings(&self, query: &Query, count: usize, wants: &mut Wants) {
        if self.may_have_cold_keys() {
            let space = self.keyspaces[0].space_of(self.index);
            let carried = self.fetched.as_ref().map_or(0, |it| it.count_listings(space, query));
            wants.listings.extend((carried..count).map(|_| (space, query.clone())));
        }
    }

    /// Makes a command's keys known, and counts each as a hit or a miss of memory.
    /// [`Self::conclude`] must follow, even after an error.
    pub fn prepare(&mut self, needs: &mut [Need<'_>]) -> Result<(), Fault> {
        // A key that is named twice must not get a stand-in first.
        needs.sort_by_key(|&(_, _, depth)| std::cmp::Reverse(depth));
        for &mut need in needs {
            let shard = self.shard_of(need.1);
            let keyspace = &mut self.keyspaces[shard];
            if keyspace.is_unknown(need.0, keyspace.layout.hasher.hash(need.1), need.1) {
                keyspace.counters.disk_lookups += 1;
                keyspace.warm(need, self.fetched.as_deref_mut(), self.now)?;
            } else {
                keyspace.counters.memory_lookups += 1;
            }
        }
        Ok(())
    }

    /// Ends what [`Self::prepare`] began.
    pub fn conclude(&mut self) -> Result<(), Fault> {
        self.keyspaces.iter_mut().for_each(|keyspace| keyspace.drop_outlines());
        self.check_disk()
    }

    /// Expires a key if it is due, wherever it is. A cold key that is not due stays cold.
    pub fn expire_if_due(&mut self, key: &[u8]) -> Result<(), Fault> {
        let shard = self.shard_of(key);
        let keyspace = &mut self.keyspaces[shard];
        let hash = keyspace.layout.hasher.hash(key);
        if keyspace.is_unknown(self.index, hash, key) {
            let need = (self.index, key, Depth::Outline);
            keyspace.warm(need, self.fetched.as_deref_mut(), self.now)?;
        }
        keyspace.find(self.index, hash, key, self.now);
        keyspace.drop_outlines();
        Ok(())
    }

    /// Fails if a key that the command did not declare could not be read, and so seemed absent.
    /// A handler that opens such keys calls this before it writes anything.
    pub fn check_disk(&mut self) -> Result<(), Fault> {
        let tiers = self.keyspaces.iter_mut().filter_map(|keyspace| keyspace.tier.as_mut());
        tiers.filter_map(|tier| tier.fault.take()).last().map_or(Ok(()), Err)
    }
}
