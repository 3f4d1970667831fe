//! What the table knows about a command.

use keyspace::{Db, Depth, Mode, Need, Query};
use resp::Args;

use crate::{Attempt, Blocking, KeySpec, KeyUse, Keys};

/// How many arguments a command takes, counting its name.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Arity {
    Exactly(usize),
    AtLeast(usize),
}

impl Arity {
    #[inline]
    pub fn allows(self, count: usize) -> bool {
        match self {
            Self::Exactly(arity) => count == arity,
            Self::AtLeast(arity) => count >= arity,
        }
    }
}

bitflags::bitflags! {
    /// Redis's command flags. `COMMAND` prints these names in lower case, in this order.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct Flags: u32 {
        const WRITE = 1 << 0;
        const READONLY = 1 << 1;
        const DENYOOM = 1 << 2;
        const ADMIN = 1 << 3;
        const PUBSUB = 1 << 4;
        const NOSCRIPT = 1 << 5;
        const BLOCKING = 1 << 15;
        const LOADING = 1 << 6;
        const STALE = 1 << 7;
        const SKIP_MONITOR = 1 << 8;
        const SKIP_SLOWLOG = 1 << 9;
        const FAST = 1 << 10;
        const NO_AUTH = 1 << 11;
        /// It may write or publish. `COMMAND` does not print this.
        const MAY_REPLICATE = 1 << 16;
        const NO_MANDATORY_KEYS = 1 << 17;
        const NO_ASYNC_LOADING = 1 << 14;
        const NO_MULTI = 1 << 12;
        const ALLOW_BUSY = 1 << 13;
    }

    /// Redis's ACL categories. `COMMAND` prints these names in lower case, in this order.
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub struct Categories: u32 {
        const KEYSPACE = 1 << 0;
        const READ = 1 << 1;
        const WRITE = 1 << 2;
        const SET = 1 << 3;
        const SORTEDSET = 1 << 4;
        const LIST = 1 << 5;
        const HASH = 1 << 6;
        const STRING = 1 << 7;
        const BITMAP = 1 << 15;
        const HYPERLOGLOG = 1 << 16;
        const GEO = 1 << 17;
        const STREAM = 1 << 18;
        const PUBSUB = 1 << 8;
        const ADMIN = 1 << 9;
        const FAST = 1 << 10;
        const SLOW = 1 << 11;
        const BLOCKING = 1 << 19;
        const DANGEROUS = 1 << 12;
        const CONNECTION = 1 << 13;
        const TRANSACTION = 1 << 14;
        const SCRIPTING = 1 << 20;
    }
}

/// The sections of the manual and of `COMMAND DOCS`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Group {
    String,
    Hash,
    List,
    Set,
    SortedSet,
    Stream,
    Bitmap,
    HyperLogLog,
    Geo,
    Generic,
    PubSub,
    Transactions,
    Scripting,
    Connection,
    Server,
}

/// Rows that share a group, and the ACL category that all of them have.
pub struct Family<H: 'static> {
    pub group: Group,
    pub categories: Categories,
    pub rows: &'static [Row<H>],
}

/// How a command reaches its shards.
#[derive(Clone, Copy, Debug)]
pub enum Spread {
    /// It runs once, holding the shards of all its keys.
    Together,
    /// Like `Together`, but holding every shard if its arguments can lead to keys they do not name.
    TogetherOrAll(fn(Args<'_>) -> bool),
    /// Each shard runs it on the keys that it owns.
    Split(Join),
    /// Every shard runs it.
    Everywhere(Join),
}

/// How the replies of several shards become one. An error from any shard is the whole reply.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Join {
    /// They all say the same.
    Same,
    Sum,
    /// Arrays, one after another.
    Concatenate,
    /// Arrays with an element for each key, put back in the order of the request.
    ByKey,
    /// Steps of `SCAN`, cut where the first of them stopped.
    Scan,
    /// One of them, picked in proportion to the number of keys behind it.
    Random,
}

/// What a command reads besides its declared keys in the selected database. The disk tier loads
/// that ahead, so that the shard does not have to wait for it.
#[derive(Clone, Copy, Debug)]
pub enum Reach {
    Declared,
    /// Gives another database, and the position of a key that may be replaced there.
    OtherDb(fn(Args<'_>) -> Option<(usize, usize)>),
    /// The names of keys.
    Listing(fn(Args<'_>) -> Option<Query>),
    Derived(Derive),
}

/// Visits the keys that a command's data leads to.
pub type Derive = fn(&mut Db<'_>, Args<'_>, &mut dyn FnMut(&[u8]));

/// A row without its handler.
#[derive(Clone, Copy, Debug)]
pub struct Spec {
    /// In lower case. A subcommand is `container|name`.
    pub name: &'static str,
    pub arity: Arity,
    pub flags: Flags,
    pub spread: Spread,
    pub reach: Reach,
    pub blocking: Option<Blocking>,
    /// The arguments after the name, as the manual shows them.
    pub syntax: &'static str,
    pub summary: &'static str,
    pub(crate) categories: Categories,
    /// For a key with [`KeyUse::VARIABLE_FLAGS`], what one request really does to it.
    pub actual_use: Option<fn(Args<'_>) -> KeyUse>,
    pub(crate) amplifies: bool,
    pub(crate) ignores_values: bool,
    pub(crate) keys: [Option<KeySpec>; 3],
}

impl Spec {
    pub(crate) const fn new(name: &'static str, arity: Arity) -> Self {
        Self {
            name,
            arity,
            flags: Flags::empty(),
            spread: Spread::Together,
            reach: Reach::Declared,
            blocking: None,
            syntax: "",
            summary: "",
            categories: Categories::empty(),
            actual_use: None,
            amplifies: false,
            ignores_values: false,
            keys: [None; 3],
        }
    }

    pub fn key_specs(&self) -> impl Iterator<Item = KeySpec> {
        self.keys.iter().map_while(|spec| *spec)
    }

    /// The position of the command's key, if it always has exactly one.
    #[inline]
    pub fn only_key(&self) -> Option<usize> {
        match self.keys {
            [Some(KeySpec { keys: Keys::At(position), .. }), None, _] => Some(position),
            _ => None,
        }
    }

    /// Most commands on one hash or set name a member right after the key. For the others, this is a guess that is good enough for prefetching.
    #[inline]
    pub fn likely_member(&self) -> Option<usize> {
        let has_members = self.categories.intersects(Categories::HASH | Categories::SET);
        has_members.then(|| self.only_key()).flatten().map(|key| key + 1)
    }

    /// For a command that is split by key: how many arguments go with each, the key included.
    pub fn words_per_key(&self) -> usize {
        1 + usize::from(self.key_specs().any(|spec| matches!(spec.keys, Keys::PairsFrom(_))))
    }

    /// Where the keys are in a request of the right arity. It may yet be malformed in other ways;
    /// its handler then refuses it before it opens any key that is not listed here.
    pub fn key_positions(&self, args: Args<'_>) -> impl Iterator<Item = usize> {
        self.key_specs().flat_map(move |spec| spec.keys.positions(args))
    }

    /// The keys that a request really uses, by position, and what it does to each. Keys after a
    /// keyword take the place of the one that is otherwise named.
    pub fn used_keys(&self, args: Args<'_>) -> impl Iterator<Item = (usize, KeyUse)> {
        let is_list = |spec: &KeySpec| matches!(spec.keys, Keys::After(..));
        let has_list = self.key_specs().any(|it| is_list(&it) && it.keys.positions(args).len() > 0);
        let specs = self
            .key_specs()
            .filter(move |it| is_list(it) == has_list && it.usage != KeyUse::NOT_KEY);
        specs.flat_map(move |spec| {
            let usage =
                self.actual_use.map_or(spec.usage, |actual| actual(args)) - KeyUse::INCOMPLETE;
            spec.keys.positions(args).map(move |position| (position, usage))
        })
    }

    /// The keys that a request in database `db` names, and how much it needs of each.
    pub fn needs<'a>(&self, args: Args<'a>, db: usize) -> impl Iterator<Item = Need<'a>> {
        // A key that is to be replaced may also be among those that the data leads to.
        let may_read_any = matches!(self.reach, Reach::Derived(_)) && self.reaches_everything(args);
        let declared = self.key_specs().flat_map(move |spec| {
            let usage = self.actual_use.map_or(spec.usage, |actual| actual(args));
            let depth = match usage.intersects(KeyUse::OW | KeyUse::RM) && !may_read_any {
                true => Depth::Outline,
                false if self.ignores_values => Depth::Glance,
                false => Depth::Value,
            };
            spec.keys.positions(args).map(move |position| (db, args.at(position), depth))
        });
        let other = if let Reach::OtherDb(find) = self.reach { find(args) } else { None };
        declared.chain(other.map(|(db, position)| (db, args.at(position), Depth::Outline)))
    }

    /// How to run a request that asks to wait.
    #[inline]
    pub fn attempt(&self, args: Args<'_>) -> Option<Attempt> {
        self.blocking.filter(|blocking| (blocking.applies)(args)).map(|blocking| blocking.attempt)
    }

    /// How the command holds its keys while it waits. `PFCOUNT` is read-only, yet writes a cache.
    #[inline]
    pub fn mode(&self) -> Mode {
        let may_write = self.flags.intersects(Flags::WRITE.union(Flags::MAY_REPLICATE));
        if may_write { Mode::Write } else { Mode::Read }
    }

    /// Whether a request may use any key at all.
    pub fn reaches_everything(&self, args: Args<'_>) -> bool {
        match self.spread {
            Spread::Everywhere(_) => true,
            Spread::TogetherOrAll(reaches_others) => reaches_others(args),
            Spread::Together | Spread::Split(_) => false,
        }
    }

    /// Whether the command can store far more than the bytes of its request: it says so, or it
    /// overwrites one key with what it reads from others.
    pub fn may_outgrow_request(&self) -> bool {
        let overwrites = || self.key_specs().any(|spec| spec.usage.contains(KeyUse::OW));
        self.amplifies || (self.keys[1].is_some() && overwrites())
    }

    /// The declared categories, and those that follow from the flags.
    pub fn categories(&self) -> Categories {
        let implied = [
            (Flags::WRITE, Categories::WRITE),
            (Flags::READONLY, Categories::READ),
            (Flags::ADMIN, Categories::ADMIN | Categories::DANGEROUS),
            (Flags::PUBSUB, Categories::PUBSUB),
            (Flags::BLOCKING, Categories::BLOCKING),
        ];
        let speed =
            if self.flags.contains(Flags::FAST) { Categories::FAST } else { Categories::SLOW };
        // Whether a script reads is up to the commands that it calls.
        let is_script = self.categories.contains(Categories::SCRIPTING);
        let flags = if is_script { self.flags - Flags::READONLY } else { self.flags };
        let implied = implied.into_iter().filter(|(flag, _)| flags.contains(*flag));
        implied.fold(self.categories | speed, |all, (_, category)| all | category)
    }
}

/// One command: what it is, and the function that runs it.
#[derive(Clone, Copy)]
pub struct Row<H> {
    pub spec: Spec,
    pub handler: H,
}

impl<H: Copy> Row<H> {
    pub const fn new(name: &'static str, arity: Arity, handler: H) -> Self {
        Self { spec: Spec::new(name, arity), handler }
    }

    pub const fn flags(mut self, flags: &[Flags]) -> Self {
        let mut index = 0;
        while index < flags.len() {
            self.spec.flags = self.spec.flags.union(flags[index]);
            index += 1;
        }
        self
    }

    /// Declares some keys. Up to three calls add up.
    pub const fn keys(mut self, keys: Keys, usage: KeyUse) -> Self {
        let mut index = 0;
        while self.spec.keys[index].is_some() {
            index += 1;
        }
        self.spec.keys[index] = Some(KeySpec { keys, usage });
        self
    }

    /// Declares that the first argument is a key.
    pub const fn key(self, usage: KeyUse) -> Self {
        self.keys(Keys::At(1), usage)
    }

    /// Declares that the first argument is a key, and that options can narrow `usage`.
    pub const fn variable_key(mut self, usage: KeyUse, actual: fn(Args<'_>) -> KeyUse) -> Self {
        self.spec.actual_use = Some(actual);
        self.key(usage.union(KeyUse::VARIABLE_FLAGS))
    }

    pub const fn spread(mut self, spread: Spread) -> Self {
        self.spec.spread = spread;
        self
    }

    pub const fn reach(mut self, reach: Reach) -> Self {
        self.spec.reach = reach;
        self
    }

    /// Declares that the handler looks only at whether its keys exist, their kinds and deadlines.
    /// A large value then stays on disk, as it does for a key that is overwritten or removed.
    pub const fn ignoring_values(mut self) -> Self {
        self.spec.ignores_values = true;
        self
    }

    /// See [`Blocking`].
    pub const fn blocking(mut self, applies: fn(Args<'_>) -> bool, attempt: Attempt) -> Self {
        self.spec.blocking = Some(Blocking { applies, attempt });
        self.flags(&[Flags::BLOCKING])
    }

    /// See [`Spec::may_outgrow_request`].
    pub const fn amplifying(mut self) -> Self {
        self.spec.amplifies = true;
        self
    }

    /// Adds an ACL category that neither the family nor the flags imply.
    pub const fn category(mut self, category: Categories) -> Self {
        self.spec.categories = self.spec.categories.union(category);
        self
    }

    /// `syntax` has literal words in upper case, `[optional]` parts, `<one | other>` choices, and
    /// `...` after a word or a bracket that may repeat.
    pub const fn doc(mut self, syntax: &'static str, summary: &'static str) -> Self {
        (self.spec.syntax, self.spec.summary) = (syntax, summary);
        self
    }
}
