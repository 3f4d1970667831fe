//! What replicas ask of a primary, and `WAIT`.

use std::time::Duration;

use keyspace::UnixMillis;
use shard::Ending;

use super::prelude::*;
use crate::Server;
use crate::dispatch::{Ended, Interrupted};
use crate::replication::{SyncRequest, Wanted};
use crate::restrictions::Restriction;

const SYNC_FLAGS: &[Flags] = &[ADMIN, NOSCRIPT, Flags::NO_MULTI, Flags::NO_ASYNC_LOADING];

pub(super) const COMMANDS: &[FrontCommand] = &[
    FrontCommand::new("psync", AtLeast(3), Plain(psync)).flags(SYNC_FLAGS).doc(
        "history offset",
        "Makes the connection a replica's, from an offset or with a full copy.",
    ),
    FrontCommand::new("replconf", AtLeast(1), Plain(replconf))
        .flags(&[ADMIN, NOSCRIPT, ANY_STATE, ALLOW_BUSY])
        .doc("[<option value>...]", "Tells a primary about its replica."),
    FrontCommand::new("sync", Exactly(1), Plain(|context, _, _| begin(context, SyncRequest::Sync)))
        .flags(SYNC_FLAGS)
        .doc("", "The older form of PSYNC, which always takes a full copy."),
];

pub(super) const WAIT_COMMANDS: &[FrontCommand] =
    &[FrontCommand::new("wait", Exactly(3), Blocking(wait, count_replicas))
        .flags(&[NOSCRIPT])
        .doc(
            "replicas milliseconds",
            "Waits until so many replicas have the writes made so far, and counts those that do.",
        )];

fn psync(context: &mut Context<'_>, args: Args<'_>, _: &mut Reply) -> Outcome {
    if args.is(3, "failover") {
        return Err(errors::NO_FAILOVER);
    }
    begin(context, SyncRequest::PSync(args[1].into(), args.integer(2)?))
}

/// The connection answers, once it has sent its earlier replies.
fn begin(context: &mut Context<'_>, request: SyncRequest) -> Outcome {
    if context.server.restrictions.has(Restriction::LinkDown) {
        return Err(errors::NO_LINK_TO_SYNC);
    }
    let greeting = context.session.greeting.get_or_insert_default();
    if greeting.wanted != Wanted::Everything && !greeting.knows_marks {
        return Err(errors::FILTER_NEEDS_MARK);
    }
    (greeting.request, context.session.closing) = (Some(request), true);
    Ok(())
}

fn replconf(context: &mut Context<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    if args.len().is_multiple_of(2) {
        return Err(CommandError::SYNTAX);
    }
    let (is_queued, greeting) =
        (context.session.status.queued.is_some(), context.session.greeting.get_or_insert_default());
    for at in (1..args.len()).step_by(2) {
        let value = &args[at + 1];
        match &*args[at].to_ascii_lowercase() {
            b"listening-port" => greeting.port = args.integer_within(at + 1, 0..=65535)? as u16,
            b"ip-address" => greeting.host = Some(host(value).ok_or(errors::REPLICA_HOST)?),
            b"capa" => {
                greeting.knows_marks |= args.is(at + 1, "eof");
                greeting.knows_renaming |= args.is(at + 1, "psync2");
            }
            b"rdb-only" => greeting.only_copies = args.integer_within(at + 1, 0..=1)? == 1,
            b"rdb-filter-only" if args.is(at + 1, "functions") => {
                greeting.wanted = Wanted::Libraries
            }
            b"rdb-filter-only" if value.is_empty() => greeting.wanted = Wanted::Nothing,
            b"rdb-filter-only" => {
                return Err(CommandError::joined(&[
                    b"Unsupported rdb-filter-only option: ",
                    value,
                ]));
            }
            // These are never answered, unless an array of replies has been announced.
            b"ack" | b"getack" if !is_queued => return Ok(()),
            b"ack" | b"getack" => break,
            _ => return Err(CommandError::joined(&[b"Unrecognized REPLCONF option: ", &args[at]])),
        }
    }
    ok(out)
}

/// It is shown among other fields in `INFO`.
fn host(text: &[u8]) -> Option<String> {
    let is_allowed = |byte: &u8| byte.is_ascii_alphanumeric() || b".:-_%".contains(byte);
    ((1..256).contains(&text.len()) && text.iter().all(is_allowed))
        .then(|| String::from_utf8_lossy(text).into())
}

/// The arguments of `WAIT`.
pub(crate) struct Quorum {
    pub(crate) replicas: usize,
    pub(crate) patience: Option<Duration>,
}

impl Quorum {
    pub(crate) fn parse(args: Args<'_>) -> Result<Self, CommandError> {
        let replicas = args.integer(1)?.max(0) as usize;
        let millis = commands::deadline_in_millis(&args[2], UnixMillis(0))?;
        Ok(Self { replicas, patience: millis.map(|it| Duration::from_millis(it.0 as u64)) })
    }

    fn for_primary(server: &Server, args: Args<'_>) -> Result<Self, CommandError> {
        match server.restrictions.has(Restriction::Replica) {
            true => Err(errors::WAIT_ON_REPLICA),
            false => Self::parse(args),
        }
    }
}

fn count_replicas(context: &mut Context<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    Quorum::for_primary(context.server, args)?;
    out.count(context.server.replicas_in_step());
    Ok(())
}

fn wait(
    server: &'static Server,
    args: Args<'_>,
    interrupted: Interrupted,
) -> Result<Ended, CommandError> {
    let Quorum { replicas, patience } = Quorum::for_primary(server, args)?;
    Ok(Box::pin(async move {
        let (mut count, mut reply) = (server.replicas_in_step(), Reply::default());
        tokio::select! {
            // A change of role comes first: what replicas say after it is about another history.
            biased;
            ending = interrupted => match ending {
                Ok(Ending::TimedOut) => {}
                other => return other.unwrap_or(Ending::Closed(None)),
            },
            () = server.wait_for_replicas(replicas, &mut count) => {}
            () = tokio::time::sleep(patience.unwrap_or_default()), if patience.is_some() => {}
        }
        reply.count(count);
        Ending::Answered(reply)
    }))
}
