//! `CLIENT PAUSE`, `UNPAUSE` and `UNBLOCK`.

use std::time::Duration;

use keyspace::UnixMillis;
use shard::Ending;

use super::prelude::*;
use crate::Server;
use crate::worker::Worker;

const FLAGS: &[Flags] = &[ADMIN, NOSCRIPT, ANY_STATE];

pub(super) const COMMANDS: &[FrontCommand] = &[
    FrontCommand::new("client|pause", AtLeast(3), Waiting(pause, Some(pause_after_exec)))
        .flags(FLAGS)
        .doc(
            "milliseconds [WRITE | ALL]",
            "Has every client's commands, or only their writes, wait.",
        ),
    FrontCommand::new("client|unblock", AtLeast(3), Plain(unblock))
        .flags(FLAGS)
        .doc("id [TIMEOUT | ERROR]", "Ends the wait of a client that is blocked on keys."),
    FrontCommand::new("client|unpause", Exactly(2), Waiting(unpause, Some(unpause_after_exec)))
        .flags(FLAGS)
        .doc("", "Ends a pause of writes."),
];

fn pause<'a>(worker: &'static Worker, args: Args<'a>) -> Awaited<'a> {
    Box::pin(async move {
        begin_pause(worker.server, args)?;
        worker.server.pause.in_force().await;
        Ok(Some("OK"))
    })
}

fn pause_after_exec(context: &mut Context<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    begin_pause(context.server, args)?;
    ok(out)
}

fn begin_pause(server: &Server, args: Args<'_>) -> Outcome {
    let stops_reads = match args.len() {
        3 => true,
        4 => choose(args, 3, &[("write", false), ("all", true)]).or(Err(errors::PAUSE_MODE))?,
        _ => return Err(CommandError::subcommand_syntax(args)),
    };
    let millis = commands::deadline_in_millis(&args[2], UnixMillis(0))?.map_or(0, |it| it.0 as u64);
    server.pause.begin(Duration::from_millis(millis), stops_reads);
    Ok(())
}

fn unpause<'a>(worker: &'static Worker, _: Args<'a>) -> Awaited<'a> {
    Box::pin(async move {
        worker.server.pause.end();
        worker.server.pause.in_force().await;
        Ok(Some("OK"))
    })
}

fn unpause_after_exec(context: &mut Context<'_>, _: Args<'_>, out: &mut Reply) -> Outcome {
    context.server.pause.end();
    ok(out)
}

fn unblock(context: &mut Context<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    let fails = match args.len() {
        3 => false,
        4 => choose(args, 3, &[("timeout", false), ("error", true)])
            .or(Err(errors::UNBLOCK_REASON))?,
        _ => return Err(CommandError::subcommand_syntax(args)),
    };
    let ending = if fails { Ending::Failed(errors::UNBLOCKED) } else { Ending::TimedOut };
    let client = context.server.clients.get(args.integer(2)? as u64);
    out.flag(client.is_some_and(|client| client.unblock(ending)));
    Ok(())
}
