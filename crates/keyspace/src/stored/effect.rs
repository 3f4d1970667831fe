//! What writes did, in a form that needs no command to do it again.

use std::ops::{Add, AddAssign, Sub, SubAssign};

use super::{Decoder, Encoder, Malformed, Rearrangement, Space, Spaces};
use super::{encode_image, kind_code, kind_of_code};
use crate::{Kind, UnixMillis, ValueRef};

const SELECT: u8 = 1;
const PUT: u8 = 2;
const PUT_WITH_DEADLINE: u8 = 3;
const EDIT: u8 = 4;
const EXPIRE: u8 = 5;
const PERSIST: u8 = 6;
const REMOVE: u8 = 7;
const COUNT: u8 = 8;
const FLUSH: u8 = 9;
const FLUSH_ALL: u8 = 10;
const SWAP: u8 = 11;

/// What `DBSIZE` and `INFO keyspace` say of some keys, or a difference between two such counts.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Totals {
    pub keys: i64,
    pub keys_with_deadline: i64,
    pub deadline_sum: i128,
}

impl Totals {
    pub fn of_key(deadline: Option<UnixMillis>) -> Self {
        let deadline_sum = deadline.map_or(0, |deadline| deadline.0.into());
        Self { keys: 1, keys_with_deadline: deadline.is_some().into(), deadline_sum }
    }

    pub fn mean_deadline(self) -> Option<UnixMillis> {
        let mean = self.deadline_sum.checked_div(self.keys_with_deadline.into())?;
        Some(UnixMillis(mean as i64))
    }
}

macro_rules! fieldwise {
    ($operator:ident $method:ident $assignment:ident $assign:ident $wrapping:ident) => {
        impl $operator for Totals {
            type Output = Self;

            fn $method(self, other: Self) -> Self {
                Self {
                    keys: self.keys.$wrapping(other.keys),
                    keys_with_deadline: self.keys_with_deadline.$wrapping(other.keys_with_deadline),
                    deadline_sum: self.deadline_sum.$wrapping(other.deadline_sum),
                }
            }
        }

        impl $assignment for Totals {
            fn $assign(&mut self, other: Self) {
                *self = self.$method(other);
            }
        }
    };
}

fieldwise!(Add add AddAssign add_assign wrapping_add);
fieldwise!(Sub sub SubAssign sub_assign wrapping_sub);

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Effect<'a> {
    Key(Space, &'a [u8], KeyEffect<'a>),
    /// How a space's totals changed. With these, counting keys needs no look at the disk.
    Count(Space, Totals),
    Rearrange(Rearrangement),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum KeyEffect<'a> {
    Put {
        kind: Kind,
        deadline: Option<UnixMillis>,
        image: &'a [u8],
    },
    /// Afterwards the value took less than `2^size_bits` bytes of memory.
    Edit {
        changes: &'a [u8],
        size_bits: u8,
    },
    Deadline(Option<UnixMillis>),
    Remove,
}

/// Effects, encoded. Logs can be joined end to end.
#[derive(Default)]
pub struct Log {
    bytes: Vec<u8>,
    selected: Option<Space>,
}

/// An edit whose changes are being written.
pub(crate) struct OpenEdit {
    start: usize,
    changes_start: usize,
}

impl Log {
    /// An empty log with the memory of `buffer`.
    pub fn reusing(mut buffer: Vec<u8>) -> Self {
        buffer.clear();
        Self { bytes: buffer, selected: None }
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.bytes.len()
    }

    pub fn is_empty(&self) -> bool {
        self.bytes.is_empty()
    }

    pub fn into_bytes(self) -> Vec<u8> {
        self.bytes
    }

    #[inline]
    pub fn push(&mut self, effect: Effect<'_>) {
        match effect {
            Effect::Key(space, key, KeyEffect::Put { kind, deadline, image }) => {
                self.begin_put(space, key, kind, deadline);
                self.bytes.string(image);
            }
            Effect::Key(space, key, KeyEffect::Edit { changes, size_bits }) => {
                self.begin(EDIT, space, key);
                self.bytes.string(changes);
                self.bytes.push(size_bits);
            }
            Effect::Key(space, key, KeyEffect::Deadline(Some(deadline))) => {
                self.begin(EXPIRE, space, key);
                self.bytes.extend(deadline.0.to_le_bytes());
            }
            Effect::Key(space, key, KeyEffect::Deadline(None)) => self.begin(PERSIST, space, key),
            Effect::Key(space, key, KeyEffect::Remove) => self.begin(REMOVE, space, key),
            Effect::Count(space, totals) => {
                self.select(space);
                self.bytes.push(COUNT);
                self.bytes.extend(totals.keys.to_le_bytes());
                self.bytes.extend(totals.keys_with_deadline.to_le_bytes());
                self.bytes.extend(totals.deadline_sum.to_le_bytes());
            }
            Effect::Rearrange(rearrangement) => {
                let (code, dbs): (_, &[usize]) = match rearrangement {
                    Rearrangement::Flush(db) => (FLUSH, &[db]),
                    Rearrangement::FlushAll => (FLUSH_ALL, &[]),
                    Rearrangement::Swap(first, second) => (SWAP, &[first, second]),
                };
                self.bytes.push(code);
                dbs.iter().for_each(|&db| self.bytes.number(db as u64));
            }
        }
    }

    /// Pushes a [`KeyEffect::Put`] without making its image first.
    #[inline]
    pub(crate) fn put(
        &mut self,
        space: Space,
        key: &[u8],
        value: ValueRef<'_>,
        deadline: Option<UnixMillis>,
    ) {
        self.begin_put(space, key, value.kind(), deadline);
        if let ValueRef::String(string) = value {
            return self.bytes.string(string);
        }
        let start = self.bytes.begin_string();
        encode_image(value, &mut self.bytes);
        self.bytes.end_string(start);
    }

    /// The changes go into the buffer that is returned.
    #[inline]
    pub(crate) fn begin_edit(&mut self, space: Space, key: &[u8]) -> (OpenEdit, &mut Vec<u8>) {
        let start = self.bytes.len();
        self.begin(EDIT, space, key);
        (OpenEdit { start, changes_start: self.bytes.begin_string() }, &mut self.bytes)
    }

    pub(crate) fn changes_of(&self, edit: &OpenEdit) -> &[u8] {
        &self.bytes[edit.changes_start..]
    }

    /// Returns whether there were any changes. Otherwise the edit is taken back.
    #[inline]
    pub(crate) fn end_edit(&mut self, edit: OpenEdit, value_bytes: usize) -> bool {
        let has_changes = self.bytes.len() > edit.changes_start;
        if has_changes {
            self.bytes.end_string(edit.changes_start);
            self.bytes.push((usize::BITS - value_bytes.leading_zeros()) as u8);
        } else {
            self.bytes.truncate(edit.start);
            self.selected = None;
        }
        has_changes
    }

    #[inline]
    fn begin_put(&mut self, space: Space, key: &[u8], kind: Kind, deadline: Option<UnixMillis>) {
        self.begin(if deadline.is_some() { PUT_WITH_DEADLINE } else { PUT }, space, key);
        if let Some(deadline) = deadline {
            self.bytes.extend(deadline.0.to_le_bytes());
        }
        self.bytes.push(kind_code(kind));
    }

    #[inline]
    fn begin(&mut self, code: u8, space: Space, key: &[u8]) {
        self.select(space);
        self.bytes.push(code);
        self.bytes.string(key);
    }

    #[inline]
    fn select(&mut self, space: Space) {
        if self.selected.replace(space) != Some(space) {
            self.bytes.push(SELECT);
            self.bytes.number(space.0);
        }
    }
}

/// Reads a log. It ends after the first error.
pub struct Effects<'a> {
    input: Decoder<'a>,
    selected: Option<Space>,
}

impl<'a> Effects<'a> {
    pub fn new(bytes: &'a [u8]) -> Self {
        Self { input: Decoder(bytes), selected: None }
    }

    #[inline]
    fn decode(&mut self) -> Result<Effect<'a>, Malformed> {
        let input = &mut self.input;
        let mut code = input.byte()?;
        if code == SELECT {
            self.selected = Some(Space(input.number()?));
            code = input.byte()?;
        }
        let db = |input: &mut Decoder<'_>| {
            input.size().ok().filter(|&db| db < Spaces::DATABASES_MAX).ok_or(Malformed)
        };
        let space = self.selected.ok_or(Malformed);
        Ok(match code {
            FLUSH => Effect::Rearrange(Rearrangement::Flush(db(input)?)),
            FLUSH_ALL => Effect::Rearrange(Rearrangement::FlushAll),
            SWAP => Effect::Rearrange(Rearrangement::Swap(db(input)?, db(input)?)),
            COUNT => {
                let totals = Totals {
                    keys: i64::from_le_bytes(input.array()?),
                    keys_with_deadline: i64::from_le_bytes(input.array()?),
                    deadline_sum: i128::from_le_bytes(input.array()?),
                };
                Effect::Count(space?, totals)
            }
            _ => Effect::Key(space?, input.string()?, decode_key_effect(code, input)?),
        })
    }
}

#[inline]
fn decode_key_effect<'a>(code: u8, input: &mut Decoder<'a>) -> Result<KeyEffect<'a>, Malformed> {
    let deadline = match code {
        PUT_WITH_DEADLINE | EXPIRE => Some(UnixMillis(i64::from_le_bytes(input.array()?))),
        _ => None,
    };
    Ok(match code {
        PUT | PUT_WITH_DEADLINE => {
            KeyEffect::Put { kind: kind_of_code(input.byte()?)?, deadline, image: input.string()? }
        }
        EDIT => KeyEffect::Edit { changes: input.string()?, size_bits: input.byte()? },
        EXPIRE | PERSIST => KeyEffect::Deadline(deadline),
        REMOVE => KeyEffect::Remove,
        _ => return Err(Malformed),
    })
}

impl<'a> Iterator for Effects<'a> {
    type Item = Result<Effect<'a>, Malformed>;

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        (!self.input.is_empty()).then(|| self.decode().inspect_err(|_| self.input = Decoder(&[])))
    }
}
