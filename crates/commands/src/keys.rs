//! Which arguments of a command are keys, and what it does to them.

use std::iter::StepBy;
use std::ops::Range;

use resp::{Args, parse_integer};

#[derive(Clone, Copy, Debug)]
pub struct KeySpec {
    pub keys: Keys,
    pub usage: KeyUse,
}

#[derive(Clone, Copy, Debug)]
pub enum Keys {
    At(usize),
    /// Every argument from this position on.
    From(usize),
    /// Every argument from this position on, but the last.
    AllButLastFrom(usize),
    /// Every other argument from this position on.
    PairsFrom(usize),
    /// This many arguments, from `first`.
    Run {
        first: usize,
        count: usize,
    },
    /// The argument at this position says how many keys follow it.
    CountedAt(usize),
    /// At most one key, which only parsing the options can find.
    Found(fn(Args<'_>) -> Option<usize>),
    /// Every argument after a keyword, whose position the function finds.
    After(&'static str, fn(Args<'_>) -> Option<usize>),
    /// The first half of the arguments after a keyword. A client looks for that from `start` on.
    HalfAfter {
        keyword: &'static str,
        start: usize,
        find: fn(Args<'_>) -> Option<usize>,
    },
    /// The one argument after a keyword, whose position the function finds.
    OneAfter {
        keyword: &'static str,
        start: usize,
        find: fn(Args<'_>) -> Option<usize>,
    },
}

impl Keys {
    /// A count that is not a number, or is larger than the request, gives no keys.
    #[inline]
    pub fn positions(self, args: Args<'_>) -> StepBy<Range<usize>> {
        match self {
            Self::At(position) => (position..position + 1).step_by(1),
            Self::From(first) => (first..args.len()).step_by(1),
            Self::AllButLastFrom(first) => (first..args.len() - 1).step_by(1),
            Self::PairsFrom(first) => (first..args.len()).step_by(2),
            Self::Run { first, count } => (first..first + count).step_by(1),
            Self::CountedAt(position) => {
                let first = position + 1;
                let count = parse_integer(&args[position]).and_then(|count| count.try_into().ok());
                let count = count.filter(|&count: &usize| count <= args.len() - first);
                (first..first + count.unwrap_or(0)).step_by(1)
            }
            Self::After(_, find) => find(args).map_or(0..0, |at| at + 1..args.len()).step_by(1),
            Self::HalfAfter { find, .. } => {
                find(args).map_or(0..0, |at| at + 1..at + 1 + (args.len() - at - 1) / 2).step_by(1)
            }
            Self::OneAfter { find, .. } => {
                find(args).map_or(0..0, |at| at + 1..args.len().min(at + 2)).step_by(1)
            }
            Self::Found(find) => {
                find(args).map_or(0..0, |position| position..position + 1).step_by(1)
            }
        }
    }
}

bitflags::bitflags! {
    /// Redis's key-specification flags: one of the first four, with any of the rest.
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub struct KeyUse: u16 {
        /// Read only.
        const RO = 1 << 0;
        /// Read and written.
        const RW = 1 << 1;
        /// Overwritten.
        const OW = 1 << 2;
        /// Removed.
        const RM = 1 << 3;
        /// The stored data reaches the client or another key.
        const ACCESS = 1 << 4;
        const UPDATE = 1 << 5;
        const INSERT = 1 << 6;
        const DELETE = 1 << 7;
        /// A shard channel, which is routed like a key.
        const NOT_KEY = 1 << 9;
        /// A client cannot find all the keys from the specification alone.
        const INCOMPLETE = 1 << 10;
        /// The other flags are the most that the command's options can ask for.
        const VARIABLE_FLAGS = 1 << 8;
    }
}

impl KeyUse {
    pub const RO_ACCESS: Self = Self::RO.union(Self::ACCESS);
    pub const RW_UPDATE: Self = Self::RW.union(Self::UPDATE);
    pub const RW_INSERT: Self = Self::RW.union(Self::INSERT);
    pub const RW_DELETE: Self = Self::RW.union(Self::DELETE);
    pub const RW_ACCESS_UPDATE: Self = Self::RW_UPDATE.union(Self::ACCESS);
    pub const RW_ACCESS_DELETE: Self = Self::RW_DELETE.union(Self::ACCESS);
    pub const OW_UPDATE: Self = Self::OW.union(Self::UPDATE);
    pub const OW_INSERT: Self = Self::OW.union(Self::INSERT);
    pub const RM_DELETE: Self = Self::RM.union(Self::DELETE);
}
