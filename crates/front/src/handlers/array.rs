//! `ARRAY`: shows where keys live, as phpredis's RedisArray does for its hosts. These handlers are about
//! shards; a proxy has [its own](crate::proxy).

use commands::Categories;

use super::prelude::*;

const CHANGING: &[Flags] = &[ADMIN, NOSCRIPT, Flags::NO_MULTI];

pub(super) const COMMANDS: &[FrontCommand] = &[
    FrontCommand::new("array|add", AtLeast(3), Plain(not_a_proxy)).flags(CHANGING).doc(
        "address [name] [AND address [name]]... [FORCE]",
        "Adds nodes to a proxy's ring. FORCE takes one that has keys.",
    ),
    FrontCommand::new("array|continuum", Exactly(2), Plain(continuum)).flags(&[ANY_STATE]).doc(
        "",
        "Lists the points of the ring in ascending order, each as a position and a shard or node.",
    ),
    FrontCommand::new("array|function", Exactly(2), Plain(function))
        .flags(&[ANY_STATE, FAST])
        .doc("", "Tells which part of a key is hashed, as `array-function` does."),
    FrontCommand::new("array|hosts", Exactly(2), Plain(hosts))
        .flags(&[ANY_STATE, FAST])
        .doc("", "Names the shards or nodes on the ring."),
    FrontCommand::new("array|instance", AtLeast(4), Plain(not_a_proxy))
        .flags(&[ADMIN, NOSCRIPT, Flags::SKIP_SLOWLOG, Flags::NO_MULTI])
        .doc("node command [argument...]", "Runs any command on one of a proxy's nodes."),
    FrontCommand::new("array|keys", Exactly(3), Plain(not_a_proxy))
        .flags(&[Flags::READONLY, NOSCRIPT])
        .category(Categories::KEYSPACE.union(Categories::DANGEROUS))
        .doc("pattern", "Lists the keys that match a glob, for each of a proxy's nodes."),
    FrontCommand::new("array|rehash", AtLeast(2), Plain(not_a_proxy))
        .flags(CHANGING)
        .doc("[STOP]", "Starts or stops moving all keys from a proxy's previous ring."),
    FrontCommand::new("array|remove", AtLeast(3), Plain(not_a_proxy)).flags(CHANGING).doc(
        "node... [FORCE]",
        "Takes nodes off a proxy's ring. FORCE gives up their keys instead of moving them.",
    ),
    FrontCommand::new("array|target", Exactly(3), Plain(target))
        .flags(&[ANY_STATE, FAST])
        .doc("key", "Names the shard or node that owns a key, whether or not the key exists."),
];

fn not_a_proxy(_: &mut Context<'_>, _: Args<'_>, _: &mut Reply) -> Outcome {
    Err(errors::NOT_A_PROXY)
}

fn function(_: &mut Context<'_>, _: Args<'_>, out: &mut Reply) -> Outcome {
    out.bulk("tag");
    Ok(())
}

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
