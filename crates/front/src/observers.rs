//! Those who are told of commands as they run. No password reaches any of them.

mod latency;
mod monitor;
mod slowlog;

use commands::Flags;
pub(crate) use latency::{Latency, Spikes};
use monitor::Monitors;
use parking_lot::Mutex;
use resp::Args;
use shard::CommandStats;
pub(crate) use slowlog::Slowlog;

use crate::Server;
use crate::clients::Client;
use crate::context::Context;
use crate::handlers::Entry;

#[derive(Default)]
pub(crate) struct Observers {
    pub(crate) slowlog: Mutex<Slowlog>,
    pub(crate) latency: Mutex<Latency>,
    monitors: Monitors,
}

impl Context<'_> {
    /// For a command that has run.
    #[inline]
    pub(crate) fn observe(
        &self,
        command: &Entry,
        args: Args<'_>,
        nanos: u64,
        stats: &CommandStats,
    ) {
        if stats.is_slow(nanos) {
            self.server.note_slow(&self.session.client, command, args, nanos);
        }
        if !command.spec.flags.intersects(Flags::SKIP_MONITOR | Flags::ADMIN) {
            self.show_to_monitors(args);
        }
    }
}

impl Server {
    #[cold]
    pub(crate) fn note_slow(&self, client: &Client, command: &Entry, args: Args<'_>, nanos: u64) {
        let (config, flags) = (self.config(), command.spec.flags);
        let (micros, millis) = (nanos / 1000, nanos / 1_000_000);
        if (0..=micros as i64).contains(&config.slowlog_log_slower_than)
            && !flags.contains(Flags::SKIP_SLOWLOG)
        {
            self.observers.slowlog.lock().add(client, args, micros, config.slowlog_max_len);
        }
        if (1..=millis).contains(&config.latency_monitor_threshold) {
            let event = if flags.contains(Flags::FAST) { "fast-command" } else { "command" };
            self.observers.latency.lock().add(event, unix_seconds(), millis);
        }
    }
}

pub(crate) fn unix_seconds() -> i64 {
    keyspace::UnixMillis::now().0 / 1000
}

/// The arguments, with a stand-in for each that may be a password.
fn redacted(whole: Args<'_>) -> impl Iterator<Item = &[u8]> {
    // `ARRAY INSTANCE node` is followed by a command of its own, which may be the same again.
    let mut args = whole;
    while args.is(0, "array") && args.is(1, "instance") {
        args = args.from(3);
    }
    let follows = move |position: usize, distance: usize, keyword| {
        position > distance && args.is(position - distance, keyword)
    };
    let is_secret = move |position: usize| match position {
        0 => false,
        _ if args.is(0, "auth") => true,
        _ if args.is(0, "hello") => follows(position, 1, "auth") || follows(position, 2, "auth"),
        _ if args.is(0, "migrate") => {
            follows(position, 1, "auth")
                || follows(position, 1, "auth2")
                || follows(position, 2, "auth2")
        }
        2.. if args.is(0, "acl") => args.is(1, "setuser") || args.is(1, "dryrun"),
        3.. if args.is(0, "config") => args.is(1, "set") && config::is_secret(&args[position - 1]),
        _ => false,
    };
    let own =
        (0..args.len()).map(move |it| if is_secret(it) { b"(redacted)" } else { args.at(it) });
    whole.take(whole.len() - args.len()).iter().chain(own)
}
