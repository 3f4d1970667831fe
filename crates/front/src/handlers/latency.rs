//! `SLOWLOG`, `LATENCY` and `MONITOR`.

use std::fmt::Write;

use shard::Histogram;

use super::prelude::*;
use crate::context::Caller;
use crate::observers::{Spikes, unix_seconds};

const SLOWLOG: &[Flags] = &[ADMIN, ANY_STATE];
const FLAGS: &[Flags] = &[ADMIN, NOSCRIPT, ANY_STATE];

const GRAPH_WIDTH: u64 = 60;

pub(super) const COMMANDS: &[FrontCommand] = &[
    FrontCommand::new("latency|doctor", Exactly(2), Plain(doctor))
        .flags(FLAGS)
        .doc("", "Sums up the spikes of latency."),
    FrontCommand::new("latency|graph", Exactly(3), Plain(graph))
        .flags(FLAGS)
        .doc("event", "Draws the spikes of `command` or `fast-command`."),
    FrontCommand::new("latency|histogram", AtLeast(2), Plain(histogram))
        .flags(FLAGS)
        .doc("[name...]", "Counts how many calls of each command took up to so many microseconds."),
    FrontCommand::new("latency|history", Exactly(3), Plain(history))
        .flags(FLAGS)
        .doc("event", "Lists the last 160 spikes of an event."),
    FrontCommand::new("latency|latest", Exactly(2), Plain(latest))
        .flags(FLAGS)
        .doc("", "Gives the last and the worst spike of each event."),
    FrontCommand::new("latency|reset", AtLeast(2), Plain(reset))
        .flags(FLAGS)
        .doc("[event...]", "Forgets the spikes of some events, or of all."),
    FrontCommand::new("monitor", Exactly(1), Plain(monitor))
        .flags(FLAGS)
        .doc("", "Shows every client's commands. Meanwhile none run in batches, which is slower."),
    FrontCommand::new("slowlog|get", AtLeast(2), Plain(slowlog_get))
        .flags(SLOWLOG)
        .doc("[count]", "Lists the latest commands that were slow."),
    FrontCommand::new("slowlog|len", Exactly(2), Plain(slowlog_len))
        .flags(SLOWLOG)
        .doc("", "Counts them."),
    FrontCommand::new("slowlog|reset", Exactly(2), Plain(slowlog_reset))
        .flags(SLOWLOG)
        .doc("", "Forgets them."),
];

fn monitor(context: &mut Context<'_>, _: Args<'_>, out: &mut Reply) -> Outcome {
    if context.caller != Caller::Client {
        return Err(errors::MONITOR_IN_MULTI);
    }
    if !context.session.status.is_monitor {
        context.session.start_monitoring(context.server);
        out.ok();
    }
    Ok(())
}

fn slowlog_get(context: &mut Context<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    let count = match args.len() {
        2 => 10,
        3 => args.integer_within(2, -1..=i64::MAX).or(Err(errors::SLOWLOG_COUNT))?,
        _ => return Err(CommandError::subcommand_syntax(args)),
    };
    context.server.observers.slowlog.lock().write(count.try_into().unwrap_or(usize::MAX), out);
    Ok(())
}

fn slowlog_len(context: &mut Context<'_>, _: Args<'_>, out: &mut Reply) -> Outcome {
    out.count(context.server.observers.slowlog.lock().len());
    Ok(())
}

fn slowlog_reset(context: &mut Context<'_>, _: Args<'_>, out: &mut Reply) -> Outcome {
    context.server.observers.slowlog.lock().trim(0);
    ok(out)
}

fn latest(context: &mut Context<'_>, _: Args<'_>, out: &mut Reply) -> Outcome {
    let latency = context.server.observers.latency.lock();
    out.array(latency.events.len());
    for (event, Spikes { samples, worst_millis }) in &latency.events {
        let (second, millis) = samples[samples.len() - 1];
        out.array(4);
        out.bulk(event);
        [second, millis as i64, *worst_millis as i64].into_iter().for_each(|it| out.integer(it));
    }
    Ok(())
}

fn history(context: &mut Context<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    let samples = context.server.observers.latency.lock().of(&args[2]).map(|it| it.samples.clone());
    out.array(samples.as_ref().map_or(0, |samples| samples.len()));
    for (second, millis) in samples.into_iter().flatten() {
        out.array(2);
        out.integer(second);
        out.integer(millis as i64);
    }
    Ok(())
}

fn reset(context: &mut Context<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    let events = &mut context.server.observers.latency.lock().events;
    let is_named = |event: &str| args.len() == 2 || (2..args.len()).any(|it| args.is(it, event));
    out.count(events.extract_if(.., |event, _| is_named(event)).count());
    Ok(())
}

fn graph(context: &mut Context<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    let latency = context.server.observers.latency.lock();
    let none = || CommandError::quoting("No samples available for event", &args[2]);
    let Spikes { samples, worst_millis } = latency.of(&args[2]).ok_or_else(none)?;
    let each = || samples.iter().map(|&(_, millis)| millis);
    let (high, low) = (each().max().unwrap_or(1), each().min().unwrap_or(1));
    let mut text = format!(
        "{} - high {high} ms, low {low} ms (all time high {worst_millis} ms)\n",
        args[2].escape_ascii()
    );
    for (second, millis) in samples {
        let bar = "#".repeat((millis * GRAPH_WIDTH).div_ceil(high) as usize);
        _ = writeln!(text, "{:>7} s ago {millis:>6} ms {bar}", unix_seconds() - second);
    }
    out.verbatim(text);
    Ok(())
}

fn doctor(context: &mut Context<'_>, _: Args<'_>, out: &mut Reply) -> Outcome {
    let (latency, mut text) = (context.server.observers.latency.lock(), String::new());
    for (event, Spikes { samples, worst_millis }) in &latency.events {
        let (count, sum) =
            (samples.len() as u64, samples.iter().map(|(_, millis)| millis).sum::<u64>());
        _ = writeln!(
            text,
            "{event}: {count} latency spikes, of {} ms on average and {worst_millis} ms at worst.",
            sum / count
        );
    }
    text.push_str(match context.server.config().latency_monitor_threshold {
        _ if !latency.events.is_empty() => {
            "SLOWLOG GET names the commands. Each held up its shards for that long.\n"
        }
        0 => "Latency monitoring is disabled. CONFIG SET latency-monitor-threshold turns it on.\n",
        _ => "No command has reached latency-monitor-threshold.\n",
    });
    out.verbatim(text);
    Ok(())
}

fn histogram(context: &mut Context<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    let (table, totals) = (context.server.table, context.server.totals_since_reset());
    let named = args.from(2).iter().filter_map(|name| table.get(name));
    let mut ids: Vec<_> =
        named.flat_map(|it| std::iter::once(&it.id).chain(&it.subcommands)).copied().collect();
    ids.extend((0..table.entries().len()).filter(|_| args.len() == 2));
    ids.retain(|&id| totals.commands[id].latency.count() > 0);
    ids.sort_unstable();
    ids.dedup();
    out.map(ids.len());
    for id in ids {
        out.bulk(context.server.command_name(id));
        write_histogram(&totals.commands[id].latency, out);
    }
    Ok(())
}

/// Each bound that has any calls, with the calls up to it.
fn write_histogram(latency: &Histogram, out: &mut Reply) {
    let (mut steps, mut calls) = (Vec::<(u64, u64)>::new(), 0);
    for (bucket, &count) in latency.buckets.iter().enumerate().filter(|(_, count)| **count > 0) {
        let micros = (Histogram::upper_bound_nanos(bucket) / 1000).max(1);
        calls += count;
        steps.pop_if(|(last, _)| *last == micros);
        steps.push((micros, calls));
    }
    out.map(2);
    out.bulk("calls");
    out.integer(calls as i64);
    out.bulk("histogram_usec");
    out.map(steps.len());
    steps.into_iter().flat_map(<[u64; 2]>::from).for_each(|number| out.integer(number as i64));
}
