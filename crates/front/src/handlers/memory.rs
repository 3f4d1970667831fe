//! `MEMORY`, but for `USAGE`, which is a data command.

use std::fmt::Write;

use shard::Held;

use super::prelude::*;
use crate::ProcessUsage;
use crate::worker::Worker;

/// Below this, the program itself is most of the process.
const JUDGED_BYTES_MIN: usize = 64 << 20;

pub(super) const COMMANDS: &[FrontCommand] = &[
    FrontCommand::new("memory|doctor", Exactly(2), Plain(doctor))
        .doc("", "Says whether memory is being wasted."),
    FrontCommand::new("memory|malloc-stats", Exactly(2), Plain(malloc_stats))
        .doc("", "Says that the allocator keeps no statistics."),
    FrontCommand::new("memory|purge", Exactly(2), Waiting(purge, Some(purge_here)))
        .doc("", "Gives free pages back to the system now."),
    FrontCommand::new("memory|stats", Exactly(2), Holding(stats))
        .doc("", "Breaks the memory in use down."),
];

fn stats(context: &mut Context<'_>, held: &mut Held<'_>, _: Args<'_>, out: &mut Reply) -> Outcome {
    let (memory, resident) = (context.server.memory(), ProcessUsage::read().resident_bytes);
    let keys: usize = held.keyspaces().iter().map(|keyspace| keyspace.usage().keys).sum();
    let (used, scripts) = (memory.used(), context.server.scripts.memory());
    let counts = [
        ("peak.allocated", memory.peak),
        ("total.allocated", used),
        ("replication.backlog", 0),
        ("clients.slaves", 0),
        ("clients.normal", memory.clients),
        ("cluster.links", 0),
        ("aof.buffer", 0),
        ("lua.caches", scripts.cached_bytes),
        ("functions.caches", scripts.library_bytes),
        ("overhead.total", used - memory.dataset),
        ("keys.count", keys),
        ("keys.bytes-per-key", memory.dataset.checked_div(keys).unwrap_or(0)),
        ("dataset.bytes", memory.dataset),
    ];
    let ratios = [
        ("dataset.percentage", 100 * memory.dataset, used),
        ("peak.percentage", 100 * used, memory.peak),
        ("fragmentation", resident, used),
    ];
    out.map(counts.len() + ratios.len() + 1);
    for (name, count) in counts {
        out.bulk(name);
        out.count(count);
    }
    for (name, part, whole) in ratios {
        out.bulk(name);
        out.double(part as f64 / whole.max(1) as f64);
    }
    out.bulk("fragmentation.bytes");
    out.integer(resident as i64 - used as i64);
    Ok(())
}

fn doctor(context: &mut Context<'_>, _: Args<'_>, out: &mut Reply) -> Outcome {
    let (memory, resident) = (context.server.memory(), ProcessUsage::read().resident_bytes);
    let mut text = format!("{} bytes are in use, and {resident} are resident.\n", memory.used());
    let findings = [
        (
            resident > 2 * memory.used(),
            "More than half of the process is not data. MEMORY PURGE may give some back.",
        ),
        (
            memory.clients > memory.dataset,
            "Clients take more than the data. CLIENT LIST shows their buffers.",
        ),
    ];
    let mut found =
        findings.iter().filter(|(applies, _)| *applies && resident > JUDGED_BYTES_MIN).peekable();
    if found.peek().is_none() {
        text.push_str("Nothing stands out.\n");
    }
    found.for_each(|(_, finding)| _ = writeln!(text, "{finding}"));
    out.verbatim(text);
    Ok(())
}

fn malloc_stats(_: &mut Context<'_>, _: Args<'_>, out: &mut Reply) -> Outcome {
    out.bulk("Stats not supported for the current allocator");
    Ok(())
}

fn purge<'a>(worker: &'static Worker, _: Args<'a>) -> Awaited<'a> {
    Box::pin(async move {
        worker.shard.ask_each(worker.server.shards.all(), |_, _| allocator::purge()).await;
        Ok(Some("OK"))
    })
}

/// A transaction can reach only the pages that are shared, and those of its own thread.
fn purge_here(_: &mut Context<'_>, _: Args<'_>, out: &mut Reply) -> Outcome {
    allocator::purge();
    ok(out)
}
