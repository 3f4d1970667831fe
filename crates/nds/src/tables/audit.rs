//! Finds the damage that sled passes over. When it replays its log and meets a bad record, it skips the
//! rest of that segment and goes on, so it can open with some old pages among the new.
//!
//! A sum over all pairs is therefore kept in a tree of its own. It is removed ahead of any write and put
//! back ahead of each sync, so if it is there at all, it is that of the pairs. After an open they are added up again, a
//! part at a time. A crash between two syncs leaves no sum, and then the pairs are taken as they are.

use std::ops::Bound::{Excluded, Unbounded};

use sled::{Db, IVec, Tree};

const TREE: &str = "audit";
const KEY: &str = "sum";
const STEP_PAIRS: usize = 1024;

pub(super) struct Audit {
    tree: Tree,
    /// Of all pairs. Absent until they have been added up, if none was stored.
    sum: Option<u64>,
    is_stored: bool,
    /// Absent once they have been.
    walk: Option<Walk>,
}

#[derive(Default)]
struct Walk {
    last: IVec,
    /// Of the pairs up to `last`.
    sum: u64,
}

pub(super) enum Verdict {
    Unfinished,
    Sound,
    Damaged,
}

impl Audit {
    /// `checked` is the sum that an earlier open has found right before any write. If that still stands, sled has
    /// had no pairs to replay.
    pub fn open(db: &Db, checked: Option<u64>) -> sled::Result<Self> {
        let tree = db.open_tree(TREE)?;
        let sum = tree.get(KEY)?.and_then(|bytes| (*bytes).try_into().ok()).map(u64::from_le_bytes);
        let walk = (sum.is_none() || sum != checked).then(Walk::default);
        Ok(Self { tree, sum, is_stored: sum.is_some(), walk })
    }

    /// Once the pairs have been added up.
    pub fn checked_sum(&self) -> Option<u64> {
        self.sum.filter(|_| self.walk.is_none())
    }

    /// Puts `value` or removes the key, and returns what was there.
    pub fn write(
        &mut self,
        db: &Db,
        key: &[u8],
        value: Option<&[u8]>,
    ) -> sled::Result<Option<IVec>> {
        if std::mem::take(&mut self.is_stored) {
            self.tree.remove(KEY)?;
        }
        let old = value.map_or_else(|| db.remove(key), |value| db.insert(key, value))?;
        let [gained, lost] = [value, old.as_deref()].map(|it| it.map_or(0, |it| term(key, it)));
        let walked = self.walk.as_mut().filter(|walk| *key <= *walk.last).map(|walk| &mut walk.sum);
        for sum in self.sum.iter_mut().chain(walked) {
            *sum = sum.wrapping_add(gained).wrapping_sub(lost);
        }
        Ok(old)
    }

    pub fn before_sync(&mut self) -> sled::Result<()> {
        if let (false, Some(sum)) = (self.is_stored, self.sum) {
            self.tree.insert(KEY, &sum.to_le_bytes())?;
            self.is_stored = true;
        }
        Ok(())
    }

    pub fn check_some(&mut self, db: &Db) -> sled::Result<Verdict> {
        let Some(walk) = &mut self.walk else { return Ok(Verdict::Sound) };
        let mut pairs = db.range((Excluded(walk.last.clone()), Unbounded));
        for _ in 0..STEP_PAIRS {
            let Some((key, value)) = pairs.next().transpose()? else {
                if *self.sum.get_or_insert(walk.sum) != walk.sum {
                    return Ok(Verdict::Damaged);
                }
                self.walk = None;
                return Ok(Verdict::Sound);
            };
            *walk = Walk { sum: walk.sum.wrapping_add(term(&key, &value)), last: key };
        }
        Ok(Verdict::Unfinished)
    }
}

fn term(key: &[u8], value: &[u8]) -> u64 {
    let mut crc = crc32fast::Hasher::new();
    crc.update(key);
    crc.update(value);
    crc.finalize().into()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn verdict(audit: &mut Audit, db: &Db, mut meanwhile: impl FnMut(&mut Audit)) -> bool {
        loop {
            match audit.check_some(db).unwrap() {
                Verdict::Unfinished => meanwhile(audit),
                verdict => return matches!(verdict, Verdict::Sound),
            }
        }
    }

    #[test]
    fn only_a_change_behind_its_back_is_damage() {
        let db = &sled::Config::new().temporary(true).open().unwrap();
        let mut rng = fastrand::Rng::with_seed(1);
        let mut write = |audit: &mut Audit| {
            for _ in 0..2000 {
                let (key, value) = (rng.u16(..5000).to_be_bytes(), rng.u64(..).to_le_bytes());
                audit.write(db, &key, (rng.u8(..4) > 0).then_some(&value)).unwrap();
            }
        };
        for round in 0..6 {
            let mut audit = Audit::open(db, None).unwrap();
            assert!(verdict(&mut audit, db, &mut write), "round {round}");
            write(&mut audit);
            // The others end as a crash would.
            if round % 3 > 0 {
                audit.before_sync().unwrap();
            }
        }
        db.pop_max().unwrap();
        assert!(!verdict(&mut Audit::open(db, None).unwrap(), db, &mut write));
    }
}
