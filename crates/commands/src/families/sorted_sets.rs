//! Sorted sets.

mod add;
mod algebra;
mod interval;
mod listing;
mod pop;
mod ranges;

use fastrand::Rng;
use keyspace::{Scored, SortedSet};
use resp::format_double;

use self::listing::Order;
use super::prelude::*;
use super::random::{Population, random_elements};
use super::scan::scan_collection;
use crate::blocking::blocking;

pub(super) const COMMANDS: &[Command] = &[
    blocking!("bzmpop", AtLeast(5), pop::bzmpop)
        .flags(&[WRITE])
        .keys(Keys::CountedAt(2), KeyUse::RW_ACCESS_DELETE)
        .doc(
            "seconds numkeys key... <MIN | MAX> [COUNT count]",
            "Like `ZMPOP`, but waits for a member.",
        ),
    blocking!("bzpopmax", AtLeast(3), pop::bzpopmax)
        .flags(&[WRITE, NOSCRIPT, FAST])
        .keys(Keys::AllButLastFrom(1), KeyUse::RW_ACCESS_DELETE)
        .doc(
            "key... seconds",
            "Takes the highest member of the first set that has one, or waits for it.",
        ),
    blocking!("bzpopmin", AtLeast(3), pop::bzpopmin)
        .flags(&[WRITE, NOSCRIPT, FAST])
        .keys(Keys::AllButLastFrom(1), KeyUse::RW_ACCESS_DELETE)
        .doc(
            "key... seconds",
            "Takes the lowest member of the first set that has one, or waits for it.",
        ),
    Command::new("zadd", AtLeast(4), add::zadd)
        .flags(&[WRITE, DENYOOM, FAST])
        .key(KeyUse::RW_UPDATE)
        .doc(
            "key [NX | XX] [GT | LT] [CH] [INCR] <score member>...",
            "Adds members to a sorted set, or changes their scores.",
        ),
    Command::new("zcard", Exactly(2), zcard)
        .flags(&[READONLY, FAST])
        .key(KeyUse::RO)
        .doc("key", "Counts the members of a sorted set."),
    Command::new("zcount", Exactly(4), ranges::zcount)
        .flags(&[READONLY, FAST])
        .key(KeyUse::RO_ACCESS)
        .doc("key min max", "Counts the members in a range of scores."),
    Command::new("zdiff", AtLeast(3), algebra::zdiff)
        .flags(&[READONLY])
        .keys(Keys::CountedAt(1), KeyUse::RO_ACCESS)
        .doc(
            "numkeys key... [WITHSCORES]",
            "Lists the members of the first set that are in no other.",
        ),
    Command::new("zdiffstore", AtLeast(4), algebra::zdiffstore)
        .flags(&[WRITE, DENYOOM])
        .key(KeyUse::OW_UPDATE)
        .keys(Keys::CountedAt(2), KeyUse::RO_ACCESS)
        .doc(
            "destination numkeys key...",
            "Stores the members of the first set that are in no other.",
        ),
    Command::new("zincrby", Exactly(4), add::zincrby)
        .flags(&[WRITE, DENYOOM, FAST])
        .key(KeyUse::RW_ACCESS_UPDATE)
        .doc("key increment member", "Adds to a member's score."),
    Command::new("zinter", AtLeast(3), algebra::zinter)
        .flags(&[READONLY])
        .keys(Keys::CountedAt(1), KeyUse::RO_ACCESS)
        .doc(
            "numkeys key... [WEIGHTS weight...] [AGGREGATE <SUM | MIN | MAX>] [WITHSCORES]",
            "Lists the members that are in every set.",
        ),
    Command::new("zintercard", AtLeast(3), algebra::zintercard)
        .flags(&[READONLY])
        .keys(Keys::CountedAt(1), KeyUse::RO_ACCESS)
        .doc("numkeys key... [LIMIT limit]", "Counts the members that are in every set."),
    Command::new("zinterstore", AtLeast(4), algebra::zinterstore)
        .flags(&[WRITE, DENYOOM])
        .key(KeyUse::OW_UPDATE)
        .keys(Keys::CountedAt(2), KeyUse::RO_ACCESS)
        .doc(
            "destination numkeys key... [WEIGHTS weight...] [AGGREGATE <SUM | MIN | MAX>]",
            "Stores the members that are in every set.",
        ),
    Command::new("zlexcount", Exactly(4), ranges::zlexcount)
        .flags(&[READONLY, FAST])
        .key(KeyUse::RO_ACCESS)
        .doc("key min max", "Counts the members between two strings, when all scores are equal."),
    Command::new("zmpop", AtLeast(4), pop::zmpop)
        .flags(&[WRITE])
        .keys(Keys::CountedAt(1), KeyUse::RW_ACCESS_DELETE)
        .doc(
            "numkeys key... <MIN | MAX> [COUNT count]",
            "Takes members from one end of the first sorted set that exists.",
        ),
    Command::new("zmscore", AtLeast(3), zmscore)
        .flags(&[READONLY, FAST])
        .key(KeyUse::RO_ACCESS)
        .doc("key member...", "Reads the scores of several members."),
    Command::new("zpopmax", AtLeast(2), pop::zpopmax)
        .flags(&[WRITE, FAST])
        .key(KeyUse::RW_ACCESS_DELETE)
        .doc("key [count]", "Takes the members with the highest scores."),
    Command::new("zpopmin", AtLeast(2), pop::zpopmin)
        .flags(&[WRITE, FAST])
        .key(KeyUse::RW_ACCESS_DELETE)
        .doc("key [count]", "Takes the members with the lowest scores."),
    Command::new("zrandmember", AtLeast(2), random_elements::<SortedSet>)
        .flags(&[READONLY])
        .key(KeyUse::RO_ACCESS)
        .doc(
            "key [count [WITHSCORES]]",
            "Picks members at random. A negative count allows repeats.",
        ),
    Command::new("zrange", AtLeast(4), ranges::zrange)
        .flags(&[READONLY])
        .key(KeyUse::RO_ACCESS)
        .doc(
            "key start stop [BYSCORE | BYLEX] [REV] [LIMIT offset count] [WITHSCORES]",
            "Lists the members in a range of ranks, scores or strings.",
        ),
    Command::new("zrangebylex", AtLeast(4), ranges::zrangebylex)
        .flags(&[READONLY])
        .key(KeyUse::RO_ACCESS)
        .doc("key min max [LIMIT offset count]", "An old form of ZRANGE with BYLEX."),
    Command::new("zrangebyscore", AtLeast(4), ranges::zrangebyscore)
        .flags(&[READONLY])
        .key(KeyUse::RO_ACCESS)
        .doc(
            "key min max [WITHSCORES] [LIMIT offset count]",
            "An old form of ZRANGE with BYSCORE.",
        ),
    Command::new("zrangestore", AtLeast(5), ranges::zrangestore)
        .flags(&[WRITE, DENYOOM])
        .key(KeyUse::OW_UPDATE)
        .keys(Keys::At(2), KeyUse::RO_ACCESS)
        .doc(
            "destination source start stop [BYSCORE | BYLEX] [REV] [LIMIT offset count]",
            "Stores the members in a range of ranks, scores or strings.",
        ),
    Command::new("zrank", Exactly(3), zrank)
        .flags(&[READONLY, FAST])
        .key(KeyUse::RO_ACCESS)
        .doc("key member", "Finds a member's position, counting from the lowest score."),
    Command::new("zrem", AtLeast(3), zrem)
        .flags(&[WRITE, FAST])
        .key(KeyUse::RW_DELETE)
        .doc("key member...", "Removes members from a sorted set."),
    Command::new("zremrangebylex", Exactly(4), ranges::zremrangebylex)
        .flags(&[WRITE])
        .key(KeyUse::RW_DELETE)
        .doc("key min max", "Removes the members between two strings, when all scores are equal."),
    Command::new("zremrangebyrank", Exactly(4), ranges::zremrangebyrank)
        .flags(&[WRITE])
        .key(KeyUse::RW_DELETE)
        .doc("key start stop", "Removes the members in a range of ranks."),
    Command::new("zremrangebyscore", Exactly(4), ranges::zremrangebyscore)
        .flags(&[WRITE])
        .key(KeyUse::RW_DELETE)
        .doc("key min max", "Removes the members in a range of scores."),
    Command::new("zrevrange", AtLeast(4), ranges::zrevrange)
        .flags(&[READONLY])
        .key(KeyUse::RO_ACCESS)
        .doc("key start stop [WITHSCORES]", "An old form of ZRANGE with REV."),
    Command::new("zrevrangebylex", AtLeast(4), ranges::zrevrangebylex)
        .flags(&[READONLY])
        .key(KeyUse::RO_ACCESS)
        .doc("key max min [LIMIT offset count]", "An old form of ZRANGE with BYLEX and REV."),
    Command::new("zrevrangebyscore", AtLeast(4), ranges::zrevrangebyscore)
        .flags(&[READONLY])
        .key(KeyUse::RO_ACCESS)
        .doc(
            "key max min [WITHSCORES] [LIMIT offset count]",
            "An old form of ZRANGE with BYSCORE and REV.",
        ),
    Command::new("zrevrank", Exactly(3), zrevrank)
        .flags(&[READONLY, FAST])
        .key(KeyUse::RO_ACCESS)
        .doc("key member", "Finds a member's position, counting from the highest score."),
    Command::new("zscan", AtLeast(3), zscan).flags(&[READONLY]).key(KeyUse::RO_ACCESS).doc(
        "key cursor [MATCH pattern] [COUNT count]",
        "Walks the members and scores of a sorted set, a few at a time.",
    ),
    Command::new("zscore", Exactly(3), zscore)
        .flags(&[READONLY, FAST])
        .key(KeyUse::RO_ACCESS)
        .doc("key member", "Reads a member's score."),
    Command::new("zunion", AtLeast(3), algebra::zunion)
        .flags(&[READONLY])
        .keys(Keys::CountedAt(1), KeyUse::RO_ACCESS)
        .doc(
            "numkeys key... [WEIGHTS weight...] [AGGREGATE <SUM | MIN | MAX>] [WITHSCORES]",
            "Lists the members that are in any of the sets.",
        ),
    Command::new("zunionstore", AtLeast(4), algebra::zunionstore)
        .flags(&[WRITE, DENYOOM])
        .key(KeyUse::OW_UPDATE)
        .keys(Keys::CountedAt(2), KeyUse::RO_ACCESS)
        .doc(
            "destination numkeys key... [WEIGHTS weight...] [AGGREGATE <SUM | MIN | MAX>]",
            "Stores the members that are in any of the sets.",
        ),
];

fn zcard(db: &mut Db<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    out.count(db.read(&args[1]).get()?.map_or(0, SortedSet::len));
    Ok(())
}

fn zscore(db: &mut Db<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    let set = db.read(&args[1]).get::<SortedSet>()?;
    score_or_null(set.and_then(|set| set.score(&args[2])), out);
    Ok(())
}

fn zmscore(db: &mut Db<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    let set = db.read(&args[1]).get::<SortedSet>()?;
    out.array(args.len() - 2);
    for member in args.from(2).iter() {
        score_or_null(set.and_then(|set| set.score(member)), out);
    }
    Ok(())
}

fn score_or_null(score: Option<f64>, out: &mut Reply) {
    match score {
        Some(score) => out.double(score),
        None => out.null(),
    }
}

fn zrank(db: &mut Db<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    rank(db, args, out, Order::Ascending)
}

fn zrevrank(db: &mut Db<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    rank(db, args, out, Order::Descending)
}

fn rank(db: &mut Db<'_>, args: Args<'_>, out: &mut Reply, order: Order) -> Outcome {
    let set = db.read(&args[1]).get::<SortedSet>()?;
    match (set.and_then(|set| Some((set.rank(&args[2])?, set.len()))), order) {
        (Some((rank, _)), Order::Ascending) => out.count(rank),
        (Some((rank, len)), Order::Descending) => out.count(len - 1 - rank),
        (None, _) => out.null(),
    }
    Ok(())
}

fn zrem(db: &mut Db<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    let removed = db.write(&args[1]).update::<SortedSet, _>(Event::ZRem, |set| {
        args.from(2).iter().filter(|member| set.remove(member)).count()
    })?;
    out.count(removed.unwrap_or(0));
    Ok(())
}

fn zscan(db: &mut Db<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    // Redis shows a packed score as it keeps it, which is as an integer up to here.
    const PACKED_INTEGER_MAX: f64 = (1u64 << 62) as f64;
    scan_collection::<SortedSet>(db, args, out, |set, cursor, options, out| {
        let mut written = 0;
        let next = set.scan(cursor, options.count, |(member, score)| {
            if options.matches(&member) {
                out.bulk(member);
                if set.is_packed() && score.fract() == 0.0 && score.abs() <= PACKED_INTEGER_MAX {
                    out.bulk_integer(score as i64);
                } else {
                    out.bulk(format_double(score, &mut [0; 32]));
                }
                written += 2;
            }
        });
        (next, written)
    })
}

impl Population for SortedSet {
    type Element<'a> = Scored<'a>;

    fn len(&self) -> usize {
        self.len()
    }

    /// Redis lists a whole set from the highest score down.
    fn iter(&self) -> impl Iterator<Item = Scored<'_>> {
        self.iter().rev()
    }

    fn random(&self, rng: &mut Rng) -> Option<Scored<'_>> {
        self.random(rng)
    }
}

#[cfg(test)]
mod tests;
