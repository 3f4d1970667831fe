//! Values in Redis's serialized form.

use keyspace::{Access, Recency, UnixMillis};
use rdb::{Compression, Problem};

use super::expiry::TimeForm;
use crate::Categories;
use crate::families::prelude::*;

pub(in crate::families) const COMMANDS: &[Command] = &[
    Command::new("dump", Exactly(2), dump)
        .flags(&[READONLY])
        .key(KeyUse::RO_ACCESS)
        .doc("key", "Serializes a value, for RESTORE here or in Redis."),
    Command::new("restore", AtLeast(4), restore)
        .flags(&[WRITE, DENYOOM])
        .category(Categories::DANGEROUS)
        .key(KeyUse::OW_UPDATE)
        .amplifying()
        .doc(
            "key milliseconds payload [REPLACE] [ABSTTL] [IDLETIME seconds | FREQ frequency]",
            "Creates a key from what DUMP gave. With 0 milliseconds it has no deadline.",
        ),
];

fn dump(db: &mut Db<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    let payload = db.read(&args[1]).value().map(|value| rdb::dump(value, Compression::Lzf));
    out.bulk_or_null(payload.as_deref());
    Ok(())
}

fn restore(db: &mut Db<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    let (key, options) = (&args[1], Options::parse(args)?);
    if !options.replace && db.write(key).exists() {
        return Err(CommandError::KEY_EXISTS);
    }
    let time = args.integer(2)?;
    if time < 0 {
        return Err(CommandError::INVALID_TTL);
    }
    let value = rdb::restore(&args[3], &db.packing(), db.settings().string_bytes_max);
    let value = value.map_err(refusal)?;
    let deadline = match time {
        0 => None,
        _ if options.is_absolute => Some(UnixMillis(time)),
        _ => {
            let deadline = TimeForm::MILLIS.deadline(time, db.now());
            Some(deadline.ok_or_else(|| CommandError::invalid_expire_time(&args[0]))?)
        }
    };
    db.open(key, Access::Silent).restore(value, deadline, options.recency);
    out.ok();
    Ok(())
}

fn refusal(problem: Problem) -> CommandError {
    match problem {
        Problem::Version(_) | Problem::Checksum => CommandError::PAYLOAD_VERSION_OR_CHECKSUM,
        Problem::ExpandsTooFar => CommandError::PAYLOAD_TOO_LARGE,
        Problem::Unsupported(what) => CommandError::unsupported_payload(what),
        _ => CommandError::PAYLOAD_MALFORMED,
    }
}

#[derive(Default)]
struct Options {
    replace: bool,
    is_absolute: bool,
    recency: Option<Recency>,
}

impl Options {
    fn parse(args: Args<'_>) -> Result<Self, CommandError> {
        let (mut options, mut position) = (Self::default(), 4);
        while position < args.len() {
            let is = |keyword| args.is(position, keyword);
            if is("replace") {
                options.replace = true;
            } else if is("absttl") {
                options.is_absolute = true;
            } else if is("idletime") && !matches!(options.recency, Some(Recency::Frequency(_))) {
                position += 1;
                let seconds = args.integer(position)?.try_into();
                let seconds = seconds.map_err(|_| CommandError::INVALID_IDLE_TIME)?;
                options.recency = Some(Recency::IdleSeconds(seconds));
            } else if is("freq") && !matches!(options.recency, Some(Recency::IdleSeconds(_))) {
                position += 1;
                let frequency = args.integer(position)?.try_into();
                let frequency = frequency.map_err(|_| CommandError::INVALID_FREQUENCY)?;
                options.recency = Some(Recency::Frequency(frequency));
            } else {
                return Err(CommandError::SYNTAX);
            }
            position += 1;
        }
        Ok(options)
    }
}
