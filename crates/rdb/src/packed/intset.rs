//! An intset is a width, a count, and that many integers of that width, ascending.

use super::{Cursor, Entry, Visit, fits};
use crate::Problem;
use crate::error::Result;

const DAMAGED: Problem = Problem::Corrupt("an intset is damaged");

pub(crate) fn walk<'a>(blob: &'a [u8], visit: Visit<'_, 'a>) -> Result<()> {
    let mut rest = Cursor(blob);
    let (Some(width @ (2 | 4 | 8)), Some(count @ 1..)) = (rest.unsigned(4), rest.unsigned(4))
    else {
        return Err(DAMAGED);
    };
    if count.checked_mul(width) != Some(rest.0.len()) {
        return Err(DAMAGED);
    }
    let mut previous = None;
    while let Some(integer) = rest.signed(width) {
        if previous.replace(integer) >= Some(integer) {
            return Err(DAMAGED);
        }
        visit(Entry::Integer(integer))?;
    }
    Ok(())
}

/// `integers` must be distinct.
pub(crate) fn build(mut integers: Vec<i64>) -> Vec<u8> {
    integers.sort_unstable();
    let holds_all = |width: &usize| integers.iter().all(|&integer| fits(integer, 8 * width));
    let width = [2, 4].into_iter().find(holds_all).unwrap_or(8);
    let mut blob = [width as u32, integers.len() as u32].map(u32::to_le_bytes).concat();
    integers.iter().for_each(|integer| blob.extend_from_slice(&integer.to_le_bytes()[..width]));
    blob
}
