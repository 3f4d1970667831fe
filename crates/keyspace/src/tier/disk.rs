//! What is asked of the disk, and its answers.

use std::fmt;
use std::sync::Arc;

use hashbrown::HashMap;

use crate::stored::Space;
use crate::{Kind, UnixMillis, Value};

/// Both methods block. A shard calls them only for what nobody could know that it would need.
pub trait Disk: Send + Sync {
    fn fetch(&self, want: &Want) -> Answer;
    fn list(&self, space: Space, query: &Query) -> Result<Listing, Fault>;
}

/// Why the disk could not be read. It names the file.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Fault(pub Arc<str>);

impl fmt::Display for Fault {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(&self.0)
    }
}

/// How much of a key a command needs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Depth {
    /// Whether it exists, its kind and its deadline, in order to replace or delete it.
    Outline,
    /// The same, in order to report them. A small value comes along, so that the key gets hot.
    Glance,
    Value,
}

impl Depth {
    /// Whether a value of this stored size is read.
    pub fn reads(self, bytes: usize) -> bool {
        match self {
            Self::Outline => false,
            Self::Glance => bytes <= 64 * 1024,
            Self::Value => true,
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Want {
    pub space: Space,
    pub key: Box<[u8]>,
    pub depth: Depth,
}

/// `None` if there is no such key.
pub type Answer = Result<Option<Stored>, Fault>;

pub struct Stored {
    pub kind: Kind,
    pub deadline: Option<UnixMillis>,
    /// Roughly when it was last written.
    pub written: UnixMillis,
    pub stored_bytes: usize,
    /// Present if the depth called for it.
    pub value: Option<Value>,
}

/// A key, with all that the disk says of it.
pub type ColdKey = (Box<[u8]>, Stored);

/// Which names to list.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Query {
    /// All that match a glob.
    Matching(Box<[u8]>),
    /// About `count` of them, in the order of a scan.
    From { cursor: u64, count: usize },
    /// A few that are not due, from a random cursor.
    Anywhere,
}

#[derive(Debug, Default)]
pub struct Listing {
    pub cursor: u64,
    /// The cursor to go on from, or 0 at the end.
    pub next: u64,
    pub keys: Vec<Listed>,
}

#[derive(Debug)]
pub struct Listed {
    pub key: Box<[u8]>,
    pub kind: Kind,
    pub deadline: Option<UnixMillis>,
}

/// What some work lacks.
#[derive(Default)]
pub struct Wants {
    pub keys: Vec<Want>,
    pub listings: Vec<(Space, Query)>,
}

impl Wants {
    pub fn is_empty(&self) -> bool {
        self.keys.is_empty() && self.listings.is_empty()
    }
}

/// Answers that a job carries until it runs.
///
/// An answer counts only for a key that memory knows nothing of. It cannot be stale, provided that
/// no key which was flushed after the read began has been marked as clean since.
#[derive(Default)]
pub struct Fetched {
    answers: HashMap<Space, HashMap<Box<[u8]>, Answer>>,
    listings: Vec<(Space, Query, Result<Listing, Fault>)>,
}

impl Fetched {
    /// The stored size of the values that have not been taken yet.
    pub fn value_bytes(&self) -> usize {
        let found = self.answers.values().flat_map(HashMap::values).flatten().flatten();
        found.filter(|stored| stored.value.is_some()).map(|stored| stored.stored_bytes).sum()
    }

    pub fn add_answer(&mut self, space: Space, key: Box<[u8]>, answer: Answer) {
        let answers = self.answers.entry(space).or_default();
        let is_outline = matches!(answer, Ok(Some(Stored { value: None, .. })));
        if !(is_outline && answers.contains_key(&key)) {
            answers.insert(key, answer);
        }
    }

    pub fn add_listing(&mut self, space: Space, query: Query, listing: Result<Listing, Fault>) {
        self.listings.push((space, query, listing));
    }

    pub fn absorb(&mut self, other: Self) {
        for (space, answers) in other.answers {
            answers.into_iter().for_each(|(key, answer)| self.add_answer(space, key, answer));
        }
        self.listings.extend(other.listings);
    }

    pub(crate) fn answer(&self, space: Space, key: &[u8]) -> Option<&Answer> {
        self.answers.get(&space)?.get(key)
    }

    /// A value is moved out. Any other answer stays, for the commands that follow.
    pub(crate) fn take_answer(&mut self, space: Space, key: &[u8]) -> Option<Answer> {
        let answers = self.answers.get_mut(&space)?;
        match answers.get(key)? {
            Ok(Some(Stored { value: Some(_), .. })) => answers.remove(key),
            Ok(Some(outline)) => Some(Ok(Some(Stored { value: None, ..*outline }))),
            Ok(None) => Some(Ok(None)),
            Err(fault) => Some(Err(fault.clone())),
        }
    }

    pub(crate) fn count_listings(&self, space: Space, query: &Query) -> usize {
        self.listings.iter().filter(|it| it.0 == space && it.1 == *query).count()
    }

    pub(crate) fn take_listing(
        &mut self,
        space: Space,
        query: &Query,
    ) -> Option<Result<Listing, Fault>> {
        let index = self.listings.iter().position(|it| it.0 == space && it.1 == *query)?;
        Some(self.listings.swap_remove(index).2)
    }
}
