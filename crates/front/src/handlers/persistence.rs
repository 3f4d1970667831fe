//! `SAVE`, `BGSAVE`, `LASTSAVE` and `NDS`.

use commands::Categories;
use keyspace::Urgency;
use shard::{Held, Tier};

use super::prelude::*;
use crate::Server;
use crate::worker::Worker;

const EXCLUSIVE: Flags = ADMIN.union(NOSCRIPT).union(Flags::NO_ASYNC_LOADING);

pub(super) const COMMANDS: &[FrontCommand] = &[
    FrontCommand::new("bgsave", AtLeast(1), Waiting(bgsave, Some(schedule_bgsave)))
        .flags(&[EXCLUSIVE])
        .doc("[SCHEDULE]", "Writes the RDB file in the background, as the data is now."),
    FrontCommand::new("lastsave", Exactly(1), Plain(lastsave))
        .flags(&[ANY_STATE, FAST])
        .category(Categories::ADMIN.union(Categories::DANGEROUS))
        .doc("", "Tells when the RDB file was last written, in Unix seconds."),
    FrontCommand::new("nds|clearstats", Exactly(2), Plain(clearstats))
        .flags(&[ADMIN, NOSCRIPT, ANY_STATE])
        .doc("", "Restarts the hits, the misses and the time in INFO NDS."),
    FrontCommand::new("nds|flush", Exactly(2), Waiting(flush, None))
        .flags(&[ADMIN, NOSCRIPT, Flags::STALE, Flags::NO_MULTI])
        .doc("", "Moves the journal into sled, and answers when every earlier write is there."),
    FrontCommand::new("nds|memkeys", Exactly(2), Holding(memkeys))
        .flags(&[ADMIN, NOSCRIPT, Flags::STALE])
        .doc("", "Lists the keys of the selected database that are in memory."),
    FrontCommand::new("nds|preload", Exactly(2), Plain(preload))
        .flags(&[ADMIN, NOSCRIPT, Flags::STALE])
        .doc("", "Loads keys into memory in the background, as many as fit."),
    FrontCommand::new("nds|snapshot", Exactly(2), Waiting(snapshot, None))
        .flags(&[EXCLUSIVE, Flags::NO_MULTI])
        .doc("", "Writes a point-in-time copy to snapshot/, and answers when it is complete."),
    FrontCommand::new("save", Exactly(1), Waiting(save, None))
        .flags(&[EXCLUSIVE, Flags::NO_MULTI])
        .doc("", "Writes the RDB file, and answers when it is complete. Other clients go on."),
];

fn save<'a>(worker: &'static Worker, _: Args<'a>) -> Awaited<'a> {
    Box::pin(async { worker.save().await.map(|()| Some("OK")) })
}

fn bgsave<'a>(worker: &'static Worker, args: Args<'a>) -> Awaited<'a> {
    Box::pin(async move {
        check_bgsave(args)?;
        worker.begin_background_save().await.map(|()| Some("Background saving started"))
    })
}

fn schedule_bgsave(context: &mut Context<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    check_bgsave(args)?;
    let mut saves = context.server.persistence.saves.lock();
    if saves.running_since.is_some() {
        return Err(CommandError::SAVE_IN_PROGRESS);
    }
    saves.is_scheduled = true;
    out.simple("Background saving scheduled");
    Ok(())
}

fn check_bgsave(args: Args<'_>) -> Outcome {
    if args.len() == 1 || (args.len() == 2 && args.is(1, "schedule")) {
        Ok(())
    } else {
        Err(CommandError::SYNTAX)
    }
}

fn lastsave(context: &mut Context<'_>, _: Args<'_>, out: &mut Reply) -> Outcome {
    out.integer(context.server.persistence.saves.lock().last_success.0 / 1000);
    Ok(())
}

fn tier(server: &'static Server) -> Result<&'static Tier, CommandError> {
    server.shards.tier().ok_or(CommandError::NDS_IS_OFF)
}

fn clearstats(context: &mut Context<'_>, _: Args<'_>, out: &mut Reply) -> Outcome {
    context.server.clear_nds_stats();
    ok(out)
}

fn flush<'a>(worker: &'static Worker, _: Args<'a>) -> Awaited<'a> {
    Box::pin(async {
        let flushed = tier(worker.server)?.flush().await;
        flushed.map_err(|fault| CommandError::other(format_args!("NDS cannot flush: {fault}")))?;
        worker.spill(Urgency::Now).await;
        Ok(Some("OK"))
    })
}

fn memkeys(
    context: &mut Context<'_>,
    held: &mut Held<'_>,
    _: Args<'_>,
    out: &mut Reply,
) -> Outcome {
    held.with_db(context.session.status.db, |db| {
        let mark = out.mark();
        let found = db.resident_keys().inspect(|key| out.bulk(key)).count();
        out.insert_at(mark, |out| out.array(found));
    });
    Ok(())
}

fn preload(context: &mut Context<'_>, _: Args<'_>, out: &mut Reply) -> Outcome {
    tier(context.server)?;
    context.server.begin_preload();
    ok(out)
}

fn snapshot<'a>(worker: &'static Worker, _: Args<'a>) -> Awaited<'a> {
    Box::pin(async {
        let written = worker.snapshot(tier(worker.server)?).await;
        written.map_err(|error| {
            CommandError::other(format_args!("NDS cannot write a snapshot: {error}"))
        })?;
        Ok(Some("OK"))
    })
}
