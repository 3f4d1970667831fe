//! `CONFIG`.

use config::{Config, Peer};
use keyspace::Pattern;
use parking_lot::Mutex;
use shard::Held;
use tracing::{info, warn};

use super::prelude::*;

const FLAGS: &[Flags] = &[ADMIN, NOSCRIPT, ANY_STATE];

pub(super) const COMMANDS: &[FrontCommand] = &[
    FrontCommand::new("config|get", AtLeast(3), Plain(get))
        .flags(FLAGS)
        .doc("pattern...", "Reads the directives that match any of the globs."),
    FrontCommand::new("config|resetstat", Exactly(2), Plain(resetstat))
        .flags(FLAGS)
        .doc("", "Restarts the counters of INFO. Those of Prometheus go on."),
    FrontCommand::new("config|rewrite", Exactly(2), Plain(rewrite))
        .flags(FLAGS)
        .doc("", "Writes the current settings into the configuration file."),
    FrontCommand::new("config|set", AtLeast(4), Holding(set))
        .flags(FLAGS)
        .doc("<directive value>...", "Changes directives, all or none, on every shard at once."),
];

fn get(context: &mut Context<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    let found = matching_settings(&context.server.config(), args.from(2));
    out.map(found.len());
    found.iter().flat_map(|(name, value)| [name, value]).for_each(|word| out.bulk(word));
    Ok(())
}

/// Names, and their values.
pub(crate) fn matching_settings(config: &Config, patterns: Args<'_>) -> Vec<(Vec<u8>, Vec<u8>)> {
    let patterns: Vec<_> =
        patterns.iter().map(|given| (given, given.to_ascii_lowercase())).collect();
    let matching = |(name, value): (&str, _)| {
        let name = name.as_bytes();
        let (given, lower) =
            patterns.iter().find(|(_, lower)| Pattern::new(lower).matches(name))?;
        // A name that was asked for in full comes back as it was spelled.
        Some((if lower == name { given } else { name }.to_vec(), value))
    };
    config.entries().into_iter().filter_map(matching).collect()
}

fn set(context: &mut Context<'_>, held: &mut Held<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    if !args.len().is_multiple_of(2) {
        return Err(CommandError::SYNTAX);
    }
    let peer = if context.session.client.endpoints.is_local { Peer::Local } else { Peer::Remote };
    let changes: Vec<_> = args.from(2).pairs().collect();
    let loaded =
        context.server.config().with_changes(&changes, peer).map_err(CommandError::other)?;
    let settings = context.server.replace_config(loaded.config, changes.iter().map(|it| it.0));
    let settings =
        settings.map_err(|it| CommandError::config_not_applied(it.directive, &it.reason))?;
    held.keyspaces().iter_mut().for_each(|keyspace| keyspace.configure(settings));
    loaded.notices.iter().for_each(|notice| info!("{notice}"));
    ok(out)
}

fn rewrite(context: &mut Context<'_>, _: Args<'_>, out: &mut Reply) -> Outcome {
    // Otherwise the older of two settings could be the last to reach the file.
    static ONE_AT_A_TIME: Mutex<()> = Mutex::new(());
    let _turn = ONE_AT_A_TIME.lock();
    let mut config = Config::clone(&context.server.config());
    config.users = context.server.users.lines(&config);
    config
        .rewrite()
        .inspect_err(|error| warn!(%error, "CONFIG REWRITE failed"))
        .map_err(CommandError::other)?;
    info!("rewrote the configuration file");
    ok(out)
}

fn resetstat(context: &mut Context<'_>, _: Args<'_>, out: &mut Reply) -> Outcome {
    context.server.reset_totals();
    ok(out)
}
