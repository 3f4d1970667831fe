//! The `EXPIRE` and `TTL` families.

use keyspace::UnixMillis;

use crate::families::prelude::*;

pub(in crate::families) const COMMANDS: &[Command] = &[
    Command::new("expire", AtLeast(3), |db, args, out| expire(db, args, TimeForm::SECONDS, out))
        .flags(&[WRITE, FAST])
        .key(KeyUse::RW_UPDATE)
        .doc("key seconds [NX | XX | GT | LT]", "Makes a key expire after some seconds."),
    Command::new("expireat", AtLeast(3), |db, args, out| {
        expire(db, args, TimeForm::UNIX_SECONDS, out)
    })
    .flags(&[WRITE, FAST])
    .key(KeyUse::RW_UPDATE)
    .doc("key unix-seconds [NX | XX | GT | LT]", "Makes a key expire at a given second."),
    Command::new("expiretime", Exactly(2), |db, args, out| {
        ttl(db, args, TimeForm::UNIX_SECONDS, out)
    })
    .flags(&[READONLY, FAST])
    .key(KeyUse::RO_ACCESS)
    .ignoring_values()
    .doc("key", "Reads a key's deadline, in Unix seconds."),
    Command::new("persist", Exactly(2), persist)
        .flags(&[WRITE, FAST])
        .key(KeyUse::RW_UPDATE)
        .doc("key", "Removes a key's deadline."),
    Command::new("pexpire", AtLeast(3), |db, args, out| expire(db, args, TimeForm::MILLIS, out))
        .flags(&[WRITE, FAST])
        .key(KeyUse::RW_UPDATE)
        .doc("key milliseconds [NX | XX | GT | LT]", "Makes a key expire after some milliseconds."),
    Command::new("pexpireat", AtLeast(3), |db, args, out| {
        expire(db, args, TimeForm::UNIX_MILLIS, out)
    })
    .flags(&[WRITE, FAST])
    .key(KeyUse::RW_UPDATE)
    .doc("key unix-milliseconds [NX | XX | GT | LT]", "Makes a key expire at a given millisecond."),
    Command::new("pexpiretime", Exactly(2), |db, args, out| {
        ttl(db, args, TimeForm::UNIX_MILLIS, out)
    })
    .flags(&[READONLY, FAST])
    .key(KeyUse::RO_ACCESS)
    .ignoring_values()
    .doc("key", "Reads a key's deadline, in Unix milliseconds."),
    Command::new("pttl", Exactly(2), |db, args, out| ttl(db, args, TimeForm::MILLIS, out))
        .flags(&[READONLY, FAST])
        .key(KeyUse::RO_ACCESS)
        .ignoring_values()
        .doc("key", "Reads how many milliseconds a key has left."),
    Command::new("ttl", Exactly(2), |db, args, out| ttl(db, args, TimeForm::SECONDS, out))
        .flags(&[READONLY, FAST])
        .key(KeyUse::RO_ACCESS)
        .ignoring_values()
        .doc("key", "Reads how many seconds a key has left."),
];

/// One of the four ways to state a deadline.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(in crate::families) struct TimeForm {
    unit_millis: i64,
    from_now: bool,
}

impl TimeForm {
    pub(in crate::families) const SECONDS: Self = Self { unit_millis: 1000, from_now: true };
    pub(in crate::families) const MILLIS: Self = Self { unit_millis: 1, from_now: true };
    const UNIX_SECONDS: Self = Self { unit_millis: 1000, from_now: false };
    const UNIX_MILLIS: Self = Self { unit_millis: 1, from_now: false };

    /// The form that an option of `SET` or `GETEX` introduces.
    pub(in crate::families) fn of_option(word: &[u8]) -> Option<Self> {
        let forms = [
            ("ex", Self::SECONDS),
            ("px", Self::MILLIS),
            ("exat", Self::UNIX_SECONDS),
            ("pxat", Self::UNIX_MILLIS),
        ];
        let named = |(name, _): &(&str, _)| word.eq_ignore_ascii_case(name.as_bytes());
        forms.into_iter().find(named).map(|(_, form)| form)
    }

    /// `None` if it overflows.
    pub(in crate::families) fn deadline(self, time: i64, now: UnixMillis) -> Option<UnixMillis> {
        time.checked_mul(self.unit_millis)?.checked_add(self.origin(now)).map(UnixMillis)
    }

    /// Rounded to the nearest unit.
    fn time_until(self, deadline: UnixMillis, now: UnixMillis) -> i64 {
        (deadline.0 - self.origin(now)).saturating_add(self.unit_millis / 2) / self.unit_millis
    }

    fn origin(self, now: UnixMillis) -> i64 {
        if self.from_now { now.0 } else { 0 }
    }
}

fn expire(db: &mut Db<'_>, args: Args<'_>, form: TimeForm, out: &mut Reply) -> Outcome {
    let options = args.from(3).options(["nx", "xx", "gt", "lt"]);
    let [nx, xx, gt, lt] = options.map_err(CommandError::unsupported_option)?;
    if nx && (xx || gt || lt) {
        return Err(CommandError::EXPIRE_NX_AND_OTHER);
    }
    if gt && lt {
        return Err(CommandError::EXPIRE_GT_AND_LT);
    }
    let deadline = form.deadline(args.integer(2)?, db.now());
    let deadline = deadline.ok_or_else(|| CommandError::invalid_expire_time(&args[0]))?;

    let mut key = db.write(&args[1]);
    // No deadline counts as the latest of all.
    let refused = match key.view().deadline() {
        None => xx || gt,
        Some(current) => nx || (gt && deadline <= current) || (lt && deadline >= current),
    };
    out.flag(key.exists() && !refused);
    if !refused {
        key.expire_at(deadline);
    }
    Ok(())
}

fn ttl(db: &mut Db<'_>, args: Args<'_>, form: TimeForm, out: &mut Reply) -> Outcome {
    let now = db.now();
    let key = db.inspect(&args[1]);
    out.integer(match key.deadline() {
        Some(deadline) => form.time_until(deadline, now),
        None if key.exists() => -1,
        None => -2,
    });
    Ok(())
}

fn persist(db: &mut Db<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    out.flag(db.write(&args[1]).persist());
    Ok(())
}
