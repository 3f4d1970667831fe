//! `SET`, its older forms, and `GETEX`, which shares its options.

use keyspace::{Access, Ttl, UnixMillis};

use crate::families::generic::expiry::TimeForm;
use crate::families::prelude::*;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Condition {
    Absent,
    Present,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Lifetime {
    Keep,
    Persist,
    Timed(TimeForm),
}

/// An option may be repeated, but not contradicted.
#[derive(Default)]
struct Options {
    condition: Option<Condition>,
    lifetime: Option<Lifetime>,
    /// Where the time of a [`Lifetime::Timed`] is.
    time_at: usize,
    get: bool,
}

impl Options {
    fn parse(args: Args<'_>, mut position: usize) -> Result<Self, CommandError> {
        fn choose<T: PartialEq + Copy>(slot: &mut Option<T>, choice: T) -> Outcome {
            if *slot.get_or_insert(choice) == choice { Ok(()) } else { Err(CommandError::SYNTAX) }
        }

        let mut options = Self::default();
        while position < args.len() {
            let is = |keyword| args.is(position, keyword);
            if let Some(form) = TimeForm::of_option(&args[position]) {
                choose(&mut options.lifetime, Lifetime::Timed(form))?;
                position += 1;
                options.time_at = args.word(position).map(|_| position)?;
            } else if is("nx") {
                choose(&mut options.condition, Condition::Absent)?;
            } else if is("xx") {
                choose(&mut options.condition, Condition::Present)?;
            } else if is("keepttl") {
                choose(&mut options.lifetime, Lifetime::Keep)?;
            } else if is("persist") {
                choose(&mut options.lifetime, Lifetime::Persist)?;
            } else if is("get") {
                options.get = true;
            } else {
                return Err(CommandError::SYNTAX);
            }
            position += 1;
        }
        Ok(options)
    }
}

/// Unlike `EXPIRE`, these commands want a positive time.
fn deadline(
    args: Args<'_>,
    at: usize,
    form: TimeForm,
    now: UnixMillis,
) -> Result<UnixMillis, CommandError> {
    let time = Some(args.integer(at)?).filter(|&time| time > 0);
    let deadline = time.and_then(|time| form.deadline(time, now));
    deadline.ok_or_else(|| CommandError::invalid_expire_time(&args[0]))
}

pub(super) fn set(db: &mut Db<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    if args.len() == 3 {
        db.write(&args[1]).set_string(&args[2], Ttl::Clear, Event::Set);
        out.ok();
        return Ok(());
    }
    let options = Options::parse(args, 3)?;
    let ttl = match options.lifetime {
        None => Ttl::Clear,
        Some(Lifetime::Keep) => Ttl::Keep,
        Some(Lifetime::Timed(form)) => Ttl::Until(deadline(args, options.time_at, form, db.now())?),
        Some(Lifetime::Persist) => return Err(CommandError::SYNTAX),
    };
    let mut key = db.open(&args[1], if options.get { Access::Read } else { Access::Write });
    let state = if key.exists() { Condition::Present } else { Condition::Absent };
    let allowed = options.condition.is_none_or(|condition| condition == state);
    match (options.get, allowed) {
        (true, _) => out.bulk_or_null(key.view().string()?),
        (false, true) => out.ok(),
        (false, false) => out.null(),
    }
    if allowed {
        key.set_string(&args[2], ttl, Event::Set);
    }
    Ok(())
}

/// `SET` reads its key only for `GET`.
pub(super) fn key_use(args: Args<'_>) -> KeyUse {
    let reads = (3..args.len()).any(|position| args.is(position, "get"));
    if reads { KeyUse::RW_ACCESS_UPDATE } else { KeyUse::OW_UPDATE }
}

pub(super) fn setnx(db: &mut Db<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    let mut key = db.write(&args[1]);
    out.flag(!key.exists());
    if !key.exists() {
        key.set_string(&args[2], Ttl::Clear, Event::Set);
    }
    Ok(())
}

pub(super) fn setex(db: &mut Db<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    set_timed(db, args, TimeForm::SECONDS, out)
}

pub(super) fn psetex(db: &mut Db<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    set_timed(db, args, TimeForm::MILLIS, out)
}

fn set_timed(db: &mut Db<'_>, args: Args<'_>, form: TimeForm, out: &mut Reply) -> Outcome {
    let ttl = Ttl::Until(deadline(args, 2, form, db.now())?);
    db.write(&args[1]).set_string(&args[3], ttl, Event::Set);
    out.ok();
    Ok(())
}

pub(super) fn getset(db: &mut Db<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    let mut key = db.open(&args[1], Access::Read);
    out.bulk_or_null(key.view().string()?);
    key.set_string(&args[2], Ttl::Clear, Event::Set);
    Ok(())
}

pub(super) fn getex(db: &mut Db<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    let (options, now) = (Options::parse(args, 2)?, db.now());
    if options.get || options.condition.is_some() || options.lifetime == Some(Lifetime::Keep) {
        return Err(CommandError::SYNTAX);
    }
    let mut key = db.open(&args[1], Access::Read);
    out.bulk_or_null(key.view().string()?);
    match options.lifetime {
        // Redis checks the time only once it has found the key.
        Some(Lifetime::Timed(form)) if key.exists() => {
            key.expire_at(deadline(args, options.time_at, form, now)?);
        }
        Some(Lifetime::Persist) => _ = key.persist(),
        _ => {}
    }
    Ok(())
}
