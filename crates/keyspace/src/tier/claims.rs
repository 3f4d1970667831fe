//! The keys that jobs hold while they wait for the disk.
//!
//! A job may pass earlier ones only if the outcome is as if it had not. Every shard gets its jobs in
//! one order and keeps conflicting ones in it, so the server as a whole still runs them in that order.
//! Keys are named by their hash, in all databases at once: a false conflict only costs a wait.

use std::collections::{BTreeMap, BTreeSet};

/// A job's place in its shard's order.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Turn(u64);

impl Turn {
    /// After every job that is waiting.
    pub const LAST: Self = Self(u64::MAX);
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Mode {
    Read,
    Write,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Claim {
    Key(u64, Mode),
    /// Every key, as for `DBSIZE` or `FLUSHALL`.
    Everything(Mode),
    /// The job is having this key read, so later ones need not.
    Load(u64),
    /// Any key at all. Every other claim with a mode implies this one.
    Something(Mode),
}

#[derive(Default)]
pub struct Claims {
    held: BTreeSet<(Claim, Turn)>,
    by_turn: BTreeMap<Turn, Vec<Claim>>,
    last_turn: Turn,
    released: Vec<Turn>,
}

impl Claims {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.by_turn.is_empty()
    }

    pub fn next_turn(&mut self) -> Turn {
        self.last_turn.0 += 1;
        self.last_turn
    }

    pub fn add(&mut self, turn: Turn, claim: Claim) {
        if self.held.insert((claim, turn)) {
            self.by_turn.entry(turn).or_default().push(claim);
            if let Claim::Key(_, mode) | Claim::Everything(mode) = claim {
                self.add(turn, Claim::Something(mode));
            }
        }
    }

    /// Gives up all that `turn` holds, and notes it for those that waited.
    pub fn release(&mut self, turn: Turn) {
        for claim in self.by_turn.remove(&turn).unwrap_or_default() {
            self.held.remove(&(claim, turn));
        }
        self.released.push(turn);
    }

    /// Gives up the keys that `turn` is done with, and notes it for those that waited.
    pub fn narrow(&mut self, turn: Turn, left: &[Claim]) {
        let left: BTreeSet<_> = left.iter().copied().collect();
        let is_done = |claim: &mut Claim| match *claim {
            Claim::Load(hash) => {
                ![Mode::Read, Mode::Write].iter().any(|&it| left.contains(&Claim::Key(hash, it)))
            }
            // A cut must go on waiting for the writes that are already made.
            Claim::Something(_) => false,
            claim => !left.contains(&claim),
        };
        for claim in self.by_turn.entry(turn).or_default().extract_if(.., is_done) {
            self.held.remove(&(claim, turn));
        }
        self.released.push(turn);
    }

    #[inline]
    pub fn has_released(&self) -> bool {
        !self.released.is_empty()
    }

    pub fn take_released(&mut self) -> Vec<Turn> {
        std::mem::take(&mut self.released)
    }

    /// The last job before `turn` that `claim` has to wait for.
    pub fn obstacle(&self, claim: Claim, turn: Turn) -> Option<Turn> {
        let (mode, rivals): (_, &[&dyn Fn(Mode) -> Claim]) = match claim {
            Claim::Load(_) => return self.last_before(claim, turn),
            Claim::Key(hash, mode) => {
                (mode, &[&move |it| Claim::Key(hash, it), &Claim::Everything])
            }
            Claim::Everything(mode) | Claim::Something(mode) => (mode, &[&Claim::Something]),
        };
        let modes: &[Mode] = match mode {
            Mode::Read => &[Mode::Write],
            Mode::Write => &[Mode::Read, Mode::Write],
        };
        let rivals = rivals.iter().flat_map(|rival| modes.iter().map(|&mode| rival(mode)));
        rivals.filter_map(|rival| self.last_before(rival, turn)).max()
    }

    /// Whether any job is going to use the key. Nothing but a job may then remove it.
    #[inline]
    pub(crate) fn covers(&self, hash: u64) -> bool {
        let covering = [
            Claim::Key(hash, Mode::Read),
            Claim::Key(hash, Mode::Write),
            Claim::Everything(Mode::Write),
        ];
        !self.is_empty()
            && covering.iter().any(|&claim| self.last_before(claim, Turn::LAST).is_some())
    }

    fn last_before(&self, claim: Claim, turn: Turn) -> Option<Turn> {
        self.held.range((claim, Turn(0))..(claim, turn)).next_back().map(|&(_, turn)| turn)
    }
}

#[cfg(test)]
mod tests {
    use super::Claim::*;
    use super::Mode::*;
    use super::*;

    #[test]
    fn only_a_write_conflicts_and_only_with_earlier_turns() {
        let mut claims = Claims::default();
        let [reader, writer, counter] = [(); 3].map(|()| claims.next_turn());
        claims.add(reader, Key(1, Read));
        claims.add(writer, Key(2, Write));
        for (claim, obstacle) in [
            (Key(1, Read), None),
            (Key(1, Write), Some(reader)),
            (Key(2, Read), Some(writer)),
            (Key(3, Write), None),
            (Everything(Read), Some(writer)),
        ] {
            assert_eq!(claims.obstacle(claim, Turn::LAST), obstacle, "{claim:?}");
        }
        assert_eq!(claims.obstacle(Key(2, Write), reader), None);

        claims.add(counter, Everything(Read));
        assert_eq!(claims.obstacle(Key(3, Write), Turn::LAST), Some(counter));
        assert_eq!(claims.obstacle(Key(3, Read), Turn::LAST), None);
        [reader, writer, counter].into_iter().for_each(|turn| claims.release(turn));
        assert!(claims.is_empty() && claims.held.is_empty());
    }
}
