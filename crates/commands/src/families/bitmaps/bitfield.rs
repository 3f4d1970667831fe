//! `BITFIELD` and `BITFIELD_RO`.

use super::field::Field;
use crate::families::prelude::*;
use crate::families::strings::check_padding;

/// What becomes of a value that its field cannot hold.
#[derive(Clone, Copy)]
enum Overflow {
    Wrap,
    Saturate,
    Fail,
}

impl Overflow {
    fn parse(word: &[u8]) -> Result<Self, CommandError> {
        let names = [("wrap", Self::Wrap), ("sat", Self::Saturate), ("fail", Self::Fail)];
        let named = names.into_iter().find(|(name, _)| word.eq_ignore_ascii_case(name.as_bytes()));
        named.map(|(_, overflow)| overflow).ok_or(CommandError::BITFIELD_OVERFLOW)
    }

    fn fit(self, value: i128, field: Field) -> Option<i64> {
        let (min, max) = field.values().into_inner();
        let nearest = value.clamp(min.into(), max.into());
        match self {
            Self::Wrap => Some(field.wrap(value as i64)),
            Self::Saturate => Some(nearest as i64),
            Self::Fail => (nearest == value).then_some(nearest as i64),
        }
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Action {
    Get,
    Set(i64),
    IncrBy(i64),
}

struct Operation {
    field: Field,
    action: Action,
    overflow: Overflow,
}

impl Operation {
    fn parse_all(mut args: Args<'_>, bytes_max: usize) -> Result<Vec<Self>, CommandError> {
        let (mut operations, mut overflow) = (Vec::new(), Overflow::Wrap);
        while !args.is_empty() {
            let is = |keyword, values| args.is(0, keyword) && args.len() > values;
            let field = || Field::parse(&args[1], &args[2], bytes_max);
            let (field, action, taken) = if is("get", 2) {
                (field()?, Action::Get, 3)
            } else if is("set", 3) {
                (field()?, Action::Set(args.integer(3)?), 4)
            } else if is("incrby", 3) {
                (field()?, Action::IncrBy(args.integer(3)?), 4)
            } else if is("overflow", 1) {
                (overflow, args) = (Overflow::parse(&args[1])?, args.from(2));
                continue;
            } else {
                return Err(CommandError::SYNTAX);
            };
            operations.push(Self { field, action, overflow });
            args = args.from(taken);
        }
        Ok(operations)
    }

    fn is_write(&self) -> bool {
        self.action != Action::Get
    }

    /// What to write over `old`, if anything.
    fn new_value(&self, old: i64) -> Option<i64> {
        let max = *self.field.values().end();
        let wanted = match self.action {
            Action::Get => return None,
            Action::IncrBy(increment) => i128::from(old) + i128::from(increment),
            // Redis takes a negative value for a huge one if the field is unsigned, or if the
            // distance to the field's maximum overflows. Either saturates upward.
            Action::Set(value)
                if !self.field.is_signed
                    || (max < i64::MAX && max.checked_sub(value).is_none()) =>
            {
                (value as u64).into()
            }
            Action::Set(value) => value.into(),
        };
        self.overflow.fit(wanted, self.field)
    }
}

pub(super) fn key_use(args: Args<'_>) -> KeyUse {
    let mut rest = args.from(2);
    while !rest.is_empty() {
        rest = match rest.len() {
            3.. if rest.is(0, "get") => rest.from(3),
            2.. if rest.is(0, "overflow") => rest.from(2),
            _ => return KeyUse::RW_ACCESS_UPDATE,
        };
    }
    KeyUse::RO_ACCESS
}

pub(super) fn bitfield(db: &mut Db<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    let operations = Operation::parse_all(args.from(2), db.settings().string_bytes_max)?;
    let writes = operations.iter().filter(|operation| operation.is_write());
    match writes.map(|operation| operation.field.bytes().end).max() {
        Some(len) => write(db, &args[1], &operations, len, out),
        None => read(db, &args[1], &operations, out),
    }
}

pub(super) fn bitfield_ro(db: &mut Db<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    let operations = Operation::parse_all(args.from(2), db.settings().string_bytes_max)?;
    if operations.iter().any(Operation::is_write) {
        return Err(CommandError::BITFIELD_RO_WRITES);
    }
    read(db, &args[1], &operations, out)
}

fn read(db: &mut Db<'_>, key: &[u8], operations: &[Operation], out: &mut Reply) -> Outcome {
    let string = db.read(key).string()?.unwrap_or_default();
    out.array(operations.len());
    operations.iter().for_each(|operation| out.integer(operation.field.read(string)));
    Ok(())
}

/// The string grows to `len` even if every write fails, but then there is no event.
fn write(
    db: &mut Db<'_>,
    key: &[u8],
    operations: &[Operation],
    len: usize,
    out: &mut Reply,
) -> Outcome {
    let (growth_bytes_max, mut key) = (db.growth_bytes_max(), db.write(key));
    check_padding(&key, len, growth_bytes_max)?;
    // The first write to succeed finds the string as it is now, so this can be known ahead.
    let string = key.view().string()?.unwrap_or_default();
    let any_succeeds = operations.iter().any(|it| it.new_value(it.field.read(string)).is_some());
    out.array(operations.len());
    key.edit_string(if any_succeeds { Event::SetBit } else { Event::Unannounced }, |string| {
        if len > string.len() {
            string.write_at(len, &[]);
        }
        for operation in operations {
            let old = operation.field.read(string);
            let new = operation.new_value(old);
            if let Some(new) = new.filter(|&new| new != old) {
                operation.field.write(string, new);
            }
            match (operation.action, new) {
                (Action::Get, _) | (Action::Set(_), Some(_)) => out.integer(old),
                (Action::IncrBy(_), Some(new)) => out.integer(new),
                (_, None) => out.null(),
            }
        }
    })?;
    Ok(())
}
