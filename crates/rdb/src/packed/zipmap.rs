//! A zipmap is a count, and pairs of a field and a value. A value may have unused bytes after it.

use super::{Cursor, Entry, Visit};
use crate::Problem;
use crate::error::Result;

const DAMAGED: Problem = Problem::Corrupt("a zipmap is damaged");
const UNCOUNTED: u8 = 254;

pub(crate) fn walk<'a>(blob: &'a [u8], visit: Visit<'_, 'a>) -> Result<()> {
    let mut rest = Cursor::terminated(blob).ok_or(DAMAGED)?;
    let (announced, mut count) = (rest.byte().ok_or(DAMAGED)?, 0);
    while !rest.0.is_empty() {
        pair(&mut rest).ok_or(DAMAGED)?.into_iter().map(Entry::String).try_for_each(&mut *visit)?;
        count += 1;
    }
    let is_counted_right = announced == UNCOUNTED || usize::from(announced) == count;
    if count > 0 && is_counted_right { Ok(()) } else { Err(DAMAGED) }
}

fn pair<'a>(rest: &mut Cursor<'a>) -> Option<[&'a [u8]; 2]> {
    let field_len = rest.short_or_long()?;
    let field = rest.bytes(field_len)?;
    let (value_len, unused) = (rest.short_or_long()?, rest.byte()?);
    let value = rest.bytes(value_len)?;
    rest.bytes(unused.into())?;
    Some([field, value])
}
