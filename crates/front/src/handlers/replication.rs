//! `REPLICAOF` and `ROLE`.

use commands::Categories;
use config::{Config, Primary};
use shard::Held;
use tracing::info;

use super::prelude::*;
use crate::replication::Stage;
use crate::restrictions::Restriction;

const REPLICAOF_FLAGS: &[Flags] = &[ADMIN, NOSCRIPT, Flags::STALE, Flags::NO_ASYNC_LOADING];

pub(super) const COMMANDS: &[FrontCommand] = &[
    FrontCommand::new("replicaof", Exactly(3), Holding(replicaof))
        .flags(REPLICAOF_FLAGS)
        .doc("host port", "Replaces all data with another server's, and follows it. NO ONE ends that."),
    FrontCommand::new("role", Exactly(1), Plain(role))
        .flags(&[NOSCRIPT, ANY_STATE, FAST])
        .category(Categories::ADMIN.union(Categories::DANGEROUS))
        .doc("", "Tells whether the server is a primary or a replica, and how far its replication has got."),
    FrontCommand::new("slaveof", Exactly(3), Holding(replicaof))
        .flags(REPLICAOF_FLAGS)
        .doc("host port", "The older name of REPLICAOF."),
];

fn replicaof(
    context: &mut Context<'_>,
    held: &mut Held<'_>,
    args: Args<'_>,
    out: &mut Reply,
) -> Outcome {
    let (server, mut primary) = (context.server, None);
    if !(args.is(1, "no") && args.is(2, "one")) {
        let port =
            args.integer_within(2, 0..=65535).map_err(|_| CommandError::INVALID_PRIMARY_PORT)?;
        primary =
            Some(Primary::new(&args[1], port as u16).ok_or(CommandError::INVALID_PRIMARY_HOST)?);
    }
    // A load may have begun since the command was admitted.
    if server.restrictions.has(Restriction::Loading) {
        return Err(CommandError::LOADING);
    }
    let mut config = Config::clone(&server.config());
    if config.replicaof == primary {
        out.simple(if primary.is_some() {
            "OK Already connected to specified master"
        } else {
            "OK"
        });
        return Ok(());
    }
    if primary.is_none() {
        info!("no longer following a primary");
    }
    config.replicaof = primary;
    server
        .replace_config(config, std::iter::empty())
        .map_err(|it| CommandError::config_not_applied(it.directive, &it.reason))?;
    server.take_role(held);
    ok(out)
}

fn role(context: &mut Context<'_>, _: Args<'_>, out: &mut Reply) -> Outcome {
    let report = context.server.replication_report();
    let Some(Primary { host, port }) = &context.server.config().replicaof else {
        out.array(3);
        out.bulk("master");
        out.integer(report.offset as i64);
        let online = || report.replicas.iter().filter(|replica| replica.is_online);
        out.array(online().count());
        for it in online() {
            out.bulks([&it.host, &it.port.to_string(), &it.acknowledged.to_string()].iter());
        }
        return Ok(());
    };
    let state = context.server.replication.state.lock();
    out.array(5);
    out.bulk("slave");
    out.bulk(host);
    out.integer((*port).into());
    out.bulk(state.stage.name());
    out.integer(if state.stage == Stage::Following { report.offset as i64 } else { -1 });
    Ok(())
}
