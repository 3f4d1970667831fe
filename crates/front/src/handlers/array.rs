//! `ARRAY`: shows where keys live, as phpredis's RedisArray does for its hosts.

use super::prelude::*;

pub(super) const COMMANDS: &[FrontCommand] = &[
    FrontCommand::new("array|continuum", Exactly(2), Plain(continuum)).flags(&[ANY_STATE]).doc(
        "",
        "Lists the points of the ring in ascending order, each as a position and a shard.",
    ),
    FrontCommand::new("array|hosts", Exactly(2), Plain(hosts))
        .flags(&[ANY_STATE, FAST])
        .doc("", "Names the shards on the ring."),
    FrontCommand::new("array|target", Exactly(3), Plain(target))
        .flags(&[ANY_STATE, FAST])
        .doc("key", "Names the shard that owns a key, whether or not the key exists."),
];

fn hosts(context: &mut Context<'_>, _: Args<'_>, out: &mut Reply) -> Outcome {
    out.bulks(context.server.shards.ring().names().iter());
    Ok(())
}

fn target(context: &mut Context<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    let ring = context.server.shards.ring();
    out.bulk(&ring.names()[ring.owner_of(&args[2])]);
    Ok(())
}

fn continuum(context: &mut Context<'_>, _: Args<'_>, out: &mut Reply) -> Outcome {
    let ring = context.server.shards.ring();
    out.array(ring.points().len());
    for point in ring.points() {
        out.array(2);
        out.integer(point.position.into());
        out.bulk(&ring.names()[point.owner as usize]);
    }
    Ok(())
}
