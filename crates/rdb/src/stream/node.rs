//! A node is a listpack. It opens with the numbers of its live and of its deleted entries, the
//! counted names that they may share, and a zero. Then each entry has:
//!
//! 1. its flags, and the two offsets of its id from the node's key;
//! 2. its values, or else the number of its fields and each name and value;
//! 3. the number of elements in the above.

use std::slice;

use keyspace::{Edit, Element, EntryHead, FieldNames, Stream, StreamId, StreamNode};
use resp::parse_integer;

use crate::Problem;
use crate::decode::require;
use crate::error::Result;
use crate::packed::{Entry, listpack};

const DAMAGED: Problem = Problem::Corrupt("a node of a stream is damaged");
const DISORDERED: &str = "a stream has an entry that is empty or out of order";

const DELETED: i64 = 1;
const SHARED_NAMES: i64 = 2;

pub(super) fn read(stream: &mut Edit<'_, Stream>, base: StreamId, blob: &[u8]) -> Result<()> {
    let (mut all, mut words) = (Vec::new(), Vec::new());
    listpack::walk(blob, &mut |element| {
        all.push(element);
        Ok(())
    })?;
    let mut rest = Elements(all.iter());
    let (announced, name_count) = ([rest.count()?, rest.count()?], rest.count()?);
    rest.words(name_count, &mut words)?;
    rest.expect(0)?;
    require(stream.open_node(base, words.iter().map(|word| &**word)), DISORDERED)?;

    let mut found = [0, 0];
    while rest.0.len() > 0 {
        let (flags, id) = (rest.integer()?, base.offset_by([rest.integer()?, rest.integer()?]));
        let (names, count) = match flags & SHARED_NAMES {
            0 => (FieldNames::Own, rest.count()?.saturating_mul(2)),
            _ => (FieldNames::Shared, name_count),
        };
        rest.words(count, &mut words)?;
        rest.expect(elements_of_entry(names, count))?;
        let head = EntryHead { id, names, is_deleted: flags & DELETED != 0 };
        require(stream.push(head, words.iter().map(|word| &**word)), DISORDERED)?;
        found[usize::from(head.is_deleted)] += 1;
    }
    if found == announced && found != [0, 0] { Ok(()) } else { Err(DAMAGED) }
}

pub(super) fn build(node: &StreamNode) -> Vec<u8> {
    listpack::build(|pack| {
        for count in [node.len(), node.deleted(), node.names().len()] {
            pack.push_integer(count as i64);
        }
        node.names().for_each(|name| pack.push(&name));
        pack.push_integer(0);
        for entry in node.entries() {
            let (EntryHead { id, names, is_deleted }, count) = (entry.head(), entry.words().len());
            let shared = if names == FieldNames::Shared { SHARED_NAMES } else { 0 };
            pack.push_integer(shared | if is_deleted { DELETED } else { 0 });
            id.offsets_from(node.floor()).into_iter().for_each(|it| pack.push_integer(it));
            if names == FieldNames::Own {
                pack.push_integer(count as i64 / 2);
            }
            entry.words().for_each(|word| pack.push(&word));
            pack.push_integer(elements_of_entry(names, count) as i64);
        }
    })
}

fn elements_of_entry(names: FieldNames, words: usize) -> usize {
    words + 3 + usize::from(names == FieldNames::Own)
}

/// What is left of a listpack.
struct Elements<'e, 'a>(slice::Iter<'e, Entry<'a>>);

impl<'a> Elements<'_, 'a> {
    fn integer(&mut self) -> Result<i64> {
        match *self.0.next().ok_or(DAMAGED)? {
            Entry::Integer(integer) => Ok(integer),
            Entry::String(digits) => parse_integer(digits).ok_or(DAMAGED),
        }
    }

    fn count(&mut self) -> Result<usize> {
        self.integer()?.try_into().or(Err(DAMAGED))
    }

    fn expect(&mut self, count: usize) -> Result<()> {
        if self.count()? == count { Ok(()) } else { Err(DAMAGED) }
    }

    /// Reads into `words`, in place of what was there.
    fn words(&mut self, count: usize, words: &mut Vec<Element<'a>>) -> Result<()> {
        words.clear();
        words.extend(self.0.by_ref().take(count).map(|&element| match element {
            Entry::String(string) => Element::string(string),
            Entry::Integer(integer) => Element::integer(integer),
        }));
        if words.len() == count { Ok(()) } else { Err(DAMAGED) }
    }
}
