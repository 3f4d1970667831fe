//! The names that databases have on disk.
//!
//! Stored keys belong to a space, and each database number stands for one space. `SWAPDB` exchanges
//! two names and `FLUSHDB` takes a new one, so neither touches a key. Every shard sees the same
//! rearrangements in the same order, and so arrives at the same names by itself.

/// The low bits are the database that the space began in, and the others count flushes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Space(pub u64);

impl Space {
    /// What the server stores for itself. No database stands for it, and no flush removes it.
    pub const LEDGER: Self = Self(1 << 63);
}

const DB_BITS: u32 = 16;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Rearrangement {
    Flush(usize),
    FlushAll,
    Swap(usize, usize),
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Spaces {
    /// How many flushes there have been.
    pub flushes: u64,
    /// What `flushes` was after the last flush of all databases.
    pub floor: u64,
    /// By database, up to the last that has been rearranged since then.
    pub rearranged: Vec<Space>,
}

impl Spaces {
    pub const DATABASES_MAX: usize = 1 << DB_BITS;

    #[inline]
    pub fn of(&self, db: usize) -> Space {
        self.rearranged.get(db).copied().unwrap_or(Space(self.floor << DB_BITS | db as u64))
    }

    /// `None` if the space has been flushed.
    pub fn db_of(&self, space: Space) -> Option<usize> {
        let first = space.0 as usize % Self::DATABASES_MAX;
        std::iter::once(first).chain(0..self.rearranged.len()).find(|&db| self.of(db) == space)
    }

    pub fn is_live(&self, space: Space) -> bool {
        space == Space::LEDGER || self.db_of(space).is_some()
    }

    pub fn apply(&mut self, rearrangement: Rearrangement) {
        match rearrangement {
            Rearrangement::Flush(db) => {
                self.spell_out(db);
                self.flushes += 1;
                self.rearranged[db] = Space(self.flushes << DB_BITS | db as u64);
            }
            Rearrangement::FlushAll => {
                self.flushes += 1;
                (self.floor, self.rearranged) = (self.flushes, Vec::new());
            }
            Rearrangement::Swap(first, second) => {
                self.spell_out(first.max(second));
                self.rearranged.swap(first, second);
            }
        }
    }

    fn spell_out(&mut self, last: usize) {
        for db in self.rearranged.len()..=last {
            self.rearranged.push(self.of(db));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_follows_its_keys_and_never_comes_back() {
        let mut spaces = Spaces::default();
        let [zero, five] = [0, 5].map(|db| spaces.of(db));
        spaces.apply(Rearrangement::Swap(0, 5));
        assert_eq!([zero, five].map(|space| spaces.db_of(space)), [Some(5), Some(0)]);
        spaces.apply(Rearrangement::Flush(0));
        assert_eq!([zero, five].map(|space| spaces.db_of(space)), [Some(5), None]);

        let before: Vec<_> = (0..8).map(|db| spaces.of(db)).collect();
        spaces.apply(Rearrangement::FlushAll);
        assert!(before.iter().all(|&space| spaces.db_of(space).is_none()));
        assert!((0..8).all(|db| spaces.db_of(spaces.of(db)) == Some(db)));
    }
}
