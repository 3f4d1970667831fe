//! `INFO`, `TIME`, `SHUTDOWN`, and what clients ask in order to learn what kind of server this is.

use std::time::{SystemTime, UNIX_EPOCH};

use commands::Categories;

use super::connection::{NO_CLUSTER, no_cluster};
use super::info::info;
use super::prelude::*;
use crate::persistence::Farewell;
use crate::restrictions::Restriction;
use crate::worker::Worker;

pub(super) const COMMANDS: &[FrontCommand] = &[
    FrontCommand::new("cluster", AtLeast(2), Plain(no_cluster)).doc("subcommand [argument...]", NO_CLUSTER),
    FrontCommand::new("info", AtLeast(1), Holding(info))
        .flags(&[ANY_STATE])
        .category(Categories::DANGEROUS)
        .doc("[section...]", "Describes the server, in Redis's sections and a `shards` one."),
    FrontCommand::new("module|list", Exactly(2), Plain(modules))
        .flags(&[ADMIN, NOSCRIPT])
        .doc("", "Lists the loaded modules, of which there are none."),
    FrontCommand::new("shutdown", AtLeast(1), Waiting(shutdown, None))
        .flags(&[ADMIN, NOSCRIPT, ANY_STATE, Flags::NO_MULTI, ALLOW_BUSY])
        .doc(
            "[NOSAVE | SAVE] [NOW] [FORCE] [ABORT]",
            "Answers what clients have sent, saves, and exits. NOW waits a second at most for them.",
        ),
    FrontCommand::new("time", Exactly(1), Plain(time))
        .flags(&[ANY_STATE, FAST])
        .doc("", "Reads the server's clock, as seconds and microseconds."),
];

fn modules(_: &mut Context<'_>, _: Args<'_>, out: &mut Reply) -> Outcome {
    out.array(0);
    Ok(())
}

fn time(_: &mut Context<'_>, _: Args<'_>, out: &mut Reply) -> Outcome {
    let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
    out.array(2);
    out.bulk_integer(now.as_secs() as i64);
    out.bulk_integer(now.subsec_micros().into());
    Ok(())
}

/// Success has no reply: the connection closes.
fn shutdown<'a>(worker: &'static Worker, args: Args<'a>) -> Awaited<'a> {
    Box::pin(async move {
        let options = args.from(1).options(["nosave", "save", "now", "force", "abort"]);
        let [nosave, save, now, force, abort] = options.map_err(|_| CommandError::SYNTAX)?;
        if (nosave && save) || (abort && (nosave || save || now || force)) {
            return Err(CommandError::SYNTAX);
        }
        if abort {
            return Err(CommandError::NO_SHUTDOWN_TO_ABORT);
        }
        let farewell = match (save, nosave) {
            (true, _) => Farewell::Save,
            (_, true) => Farewell::NoSave,
            _ => Farewell::ByRules,
        };
        // Nothing can be saved while a script has the shards.
        let is_busy = worker.server.restrictions.has(Restriction::Busy);
        if is_busy && !nosave {
            return Err(worker.server.scripts.busy_error());
        }
        if !(force || is_busy || worker.prepare_to_stop(farewell).await) {
            return Err(CommandError::SHUTDOWN_FAILED);
        }
        *worker.server.farewell.lock() = farewell;
        if now || is_busy {
            worker.server.stop_now()
        } else {
            worker.server.stop()
        }
        Ok(None)
    })
}
