//! What writes did, as the commands that do the same on a replica.
//!
//! They are made from the changes that the journal would get, so no handler knows of replicas, and none
//! depends on chance, on the clock or on another key. The feeds of different shards are therefore
//! independent, except where a database is flushed or swapped.
//!
//! | Module | Has the commands for |
//! |---|---|
//! | `values` | strings and the plain collections |
//! | `streams` | streams and their groups |

mod streams;
mod values;

use resp::Reply;

use crate::stored::{Rearrangement, encode_image};
use crate::{Event, Expiry, Keyspace, Turn, UnixMillis, ValueRef};

/// Makes what `RESTORE` takes.
pub type Dump = fn(ValueRef<'_>) -> Vec<u8>;

/// What is kept of a buffer that a large value has stretched.
const KEPT_BYTES: usize = 256 * 1024;

/// One shard's commands between two cuts.
#[derive(Default)]
pub struct Feed {
    commands: Reply,
    /// Every shard has the same ones. Each comes with its place in `commands`.
    rearrangements: Vec<(usize, Rearrangement)>,
    selected: Option<usize>,
}

pub(crate) struct Feeder {
    open: Feed,
    /// The feed of a cut that waits for earlier jobs, with the cut's turn.
    closing: Option<(Turn, Feed)>,
    /// Those of the edit under way, unless the journal's log has them.
    pub(crate) changes: Vec<u8>,
    dump: Dump,
}

/// A key that is being written.
#[derive(Clone, Copy)]
pub(crate) struct Written<'a> {
    pub(crate) db: usize,
    pub(crate) key: &'a [u8],
    /// As they are afterwards.
    pub(crate) value: ValueRef<'a>,
    pub(crate) deadline: Option<UnixMillis>,
}

impl Feed {
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    fn len(&self) -> usize {
        self.commands.len() + self.rearrangements.len()
    }

    /// Gives `write` the feeds of one cut as one series of commands. Only the whole of it is a state
    /// that the server has been in.
    pub fn join(feeds: &[Self], mut write: impl FnMut(&[u8])) {
        assert!(feeds.iter().all(|feed| !feed.commands.overflowed()), "there is no more memory");
        let rearrangements = feeds.iter().map(|feed| &feed.rearrangements);
        let rearrangements =
            rearrangements.max_by_key(|it| it.len()).map_or(&[][..], Vec::as_slice);
        for part in 0..=rearrangements.len() {
            for Self { commands, rearrangements, .. } in feeds {
                let end_of =
                    |part| rearrangements.get(part).map_or(commands.len(), |it: &(_, _)| it.0);
                write(&commands.as_bytes()[part.checked_sub(1).map_or(0, end_of)..end_of(part)]);
            }
            if let Some(&(_, rearrangement)) = rearrangements.get(part) {
                write(Self::of(rearrangement).commands.as_bytes());
            }
        }
    }

    fn of(rearrangement: Rearrangement) -> Self {
        let mut feed = Self::default();
        match rearrangement {
            Rearrangement::Flush(db) => feed.select(db).bulks(["FLUSHDB", "ASYNC"].iter()),
            Rearrangement::FlushAll => feed.commands.bulks(["FLUSHALL", "ASYNC"].iter()),
            Rearrangement::Swap(first, second) => {
                feed.commands.bulks(["SWAPDB", &first.to_string(), &second.to_string()].iter());
            }
        }
        feed
    }

    #[inline]
    fn select(&mut self, db: usize) -> &mut Reply {
        if self.selected.replace(db) != Some(db) {
            self.commands.raw(b"*2\r\n$6\r\nSELECT\r\n");
            self.commands.bulk_integer(db as i64);
        }
        &mut self.commands
    }

    /// Leaves an empty one with room for as much again.
    fn take(&mut self) -> Self {
        let commands = Reply::with_capacity((self.len() + self.len() / 4).min(KEPT_BYTES));
        std::mem::replace(self, Self { commands, ..Self::default() })
    }
}

/// Starts a command about a key. `more` words are to follow.
#[inline]
fn begin<'o>(out: &'o mut Reply, name: &str, key: &[u8], more: usize) -> &'o mut Reply {
    out.array(2 + more);
    out.bulk(name);
    out.bulk(key);
    out
}

/// Commands take only deadlines above zero.
fn millis(deadline: UnixMillis) -> i64 {
    deadline.0.max(1)
}

impl Feeder {
    /// The key has a new value. Unless that is a string, any old one has been [removed](Self::remove).
    #[inline]
    pub(crate) fn put(&mut self, written: Written<'_>) {
        let (Written { key, value, deadline, .. }, out) = (written, self.open.select(written.db));
        match (value, deadline) {
            (ValueRef::String(string), None) => {
                out.raw(b"*3\r\n$3\r\nSET\r\n");
                out.bulk(key);
                out.bulk(string);
            }
            (ValueRef::String(string), Some(deadline)) => {
                begin(out, "SET", key, 3).bulk(string);
                out.bulk("PXAT");
                out.bulk_integer(millis(deadline));
            }
            // No other command makes an entry pending that has been deleted.
            (ValueRef::Stream(_), _) => {
                begin(out, "RESTORE", key, 3).bulk_integer(deadline.map_or(0, millis));
                out.bulk((self.dump)(value));
                out.bulk("ABSTTL");
            }
            _ => {
                encode_image(value, &mut self.changes);
                values::write(written, &self.changes, out);
                self.clear_changes();
                if deadline.is_some() {
                    self.set_deadline(written.db, key, deadline);
                }
            }
        }
    }

    /// `logged` are the changes, if they are not in [`Self::changes`].
    pub(crate) fn edit(&mut self, written: Written<'_>, event: Event, logged: Option<&[u8]>) {
        let changes = logged.unwrap_or(&self.changes);
        if changes.is_empty() {
            return;
        }
        let out = self.open.select(written.db);
        if let ValueRef::Stream(stream) = written.value {
            streams::write(written.key, stream, event, changes, out);
        } else if values::write(written, changes, out).may_have_vanished
            && written.deadline.is_some()
        {
            self.set_deadline(written.db, written.key, written.deadline);
        }
        self.clear_changes();
    }

    pub(crate) fn set_deadline(&mut self, db: usize, key: &[u8], deadline: Option<UnixMillis>) {
        let out = self.open.select(db);
        match deadline {
            Some(deadline) => begin(out, "PEXPIREAT", key, 1).bulk_integer(millis(deadline)),
            None => _ = begin(out, "PERSIST", key, 0),
        }
    }

    pub(crate) fn remove(&mut self, db: usize, key: &[u8]) {
        begin(self.open.select(db), "UNLINK", key, 0);
    }

    /// A value has gone to another name, or to another database, on this shard.
    pub(crate) fn transfer(&mut self, from: (usize, &[u8]), to: (usize, &[u8])) {
        let out = self.open.select(from.0);
        match from.0 == to.0 {
            true => begin(out, "RENAME", from.1, 1).bulk(to.1),
            false => begin(out, "MOVE", from.1, 1).bulk_integer(to.0 as i64),
        }
    }

    pub(crate) fn rearrange(&mut self, rearrangement: Rearrangement) {
        let Feed { commands, rearrangements, selected } = &mut self.open;
        rearrangements.push((commands.len(), rearrangement));
        *selected = None;
    }

    pub(crate) fn switch_for(&mut self, turn: Turn) {
        if let Some((_, other)) = self.closing.as_mut().filter(|(cut, _)| turn < *cut) {
            std::mem::swap(&mut self.open, other);
        }
    }

    fn clear_changes(&mut self) {
        self.changes.clear();
        self.changes.shrink_to(KEPT_BYTES);
    }
}

impl Keyspace {
    /// Starts the feed, if it is off; or with `None`, ends it.
    pub fn set_feeding(&mut self, dump: Option<Dump>) {
        let new = |dump| {
            Box::new(Feeder { open: Feed::default(), closing: None, changes: Vec::new(), dump })
        };
        self.feeder = dump.map(|dump| self.feeder.take().unwrap_or_else(|| new(dump)));
    }

    /// Present if writes are to be fed. Those of a primary are not: its own words are passed on.
    #[inline]
    pub(crate) fn feeder(&mut self) -> Option<&mut Feeder> {
        self.feeder.as_deref_mut().filter(|_| self.expiry != Expiry::Ignores)
    }

    /// Adds a command that is not about keys.
    pub fn feed(&mut self, words: &[&[u8]]) {
        self.feeder().into_iter().for_each(|feeder| feeder.open.commands.bulks(words.iter()));
    }

    /// What is waiting for a cut, or `None` if the feed is off.
    #[inline]
    pub fn feed_bytes(&self) -> Option<usize> {
        let Feeder { open, closing, .. } = self.feeder.as_deref()?;
        Some(open.len() + closing.as_ref().map_or(0, |(_, feed)| feed.len()))
    }

    /// Starts a new feed. Jobs from before `turn` still write to the old one.
    pub fn begin_feed_cut(&mut self, turn: Turn) {
        self.feeder.iter_mut().for_each(|it| it.closing = Some((turn, it.open.take())));
    }

    /// Takes the old feed, once those jobs are done.
    pub fn end_feed_cut(&mut self) -> Feed {
        self.feeder.as_mut().and_then(|it| it.closing.take()).map(|it| it.1).unwrap_or_default()
    }

    /// A whole cut, for a keyspace where no job waits.
    pub fn take_feed(&mut self) -> Feed {
        self.feeder.as_mut().map(|feeder| feeder.open.take()).unwrap_or_default()
    }
}
