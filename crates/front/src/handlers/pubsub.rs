//! Publishing and subscribing.

use commands::{KeyUse, Keys};
use keyspace::Pattern;
use notify::{Subscriptions, Topic};

use super::prelude::*;

const SUBSCRIBING: &[Flags] = &[Flags::PUBSUB, NOSCRIPT, ANY_STATE];
const PUBLISHING: &[Flags] = &[Flags::PUBSUB, ANY_STATE, FAST, Flags::MAY_REPLICATE];
const ASKING: &[Flags] = &[Flags::PUBSUB, ANY_STATE];

/// Gives a handler the topic that its row is about.
macro_rules! on {
    ($topic:ident, $handler:ident) => {
        Plain(|context, args, out| $handler(context, Topic::$topic, args, out))
    };
}

pub(super) const COMMANDS: &[FrontCommand] = &[
    FrontCommand::new("psubscribe", AtLeast(2), on!(Pattern, subscribe))
        .flags(SUBSCRIBING)
        .doc("pattern...", "Listens to every channel that matches a glob."),
    FrontCommand::new("publish", Exactly(3), on!(Channel, publish))
        .flags(PUBLISHING)
        .doc("channel message", "Sends a message to a channel's subscribers, and counts them."),
    FrontCommand::new("pubsub|channels", AtLeast(2), on!(Channel, channels))
        .flags(ASKING)
        .doc("[pattern]", "Lists the channels that have subscribers."),
    FrontCommand::new("pubsub|numpat", Exactly(2), Plain(numpat))
        .flags(ASKING)
        .doc("", "Counts the patterns that have subscribers."),
    FrontCommand::new("pubsub|numsub", AtLeast(2), on!(Channel, numsub))
        .flags(ASKING)
        .doc("[channel...]", "Counts the subscribers of each channel."),
    FrontCommand::new("pubsub|shardchannels", AtLeast(2), on!(ShardChannel, channels))
        .flags(ASKING)
        .doc("[pattern]", "Lists the shard channels that have subscribers."),
    FrontCommand::new("pubsub|shardnumsub", AtLeast(2), on!(ShardChannel, numsub))
        .flags(ASKING)
        .doc("[channel...]", "Counts the subscribers of each shard channel."),
    FrontCommand::new("punsubscribe", AtLeast(1), on!(Pattern, unsubscribe))
        .flags(SUBSCRIBING)
        .doc("[pattern...]", "Stops listening to some patterns, or to all."),
    FrontCommand::new("spublish", Exactly(3), on!(ShardChannel, publish))
        .flags(PUBLISHING)
        .key(KeyUse::NOT_KEY)
        .doc(
            "channel message",
            "Sends a message to a shard channel's subscribers, and counts them.",
        ),
    FrontCommand::new("ssubscribe", AtLeast(2), on!(ShardChannel, subscribe))
        .flags(SUBSCRIBING)
        .keys(Keys::From(1), KeyUse::NOT_KEY)
        .doc("channel...", "Listens to shard channels, which are a namespace of their own."),
    FrontCommand::new("subscribe", AtLeast(2), on!(Channel, subscribe))
        .flags(SUBSCRIBING)
        .doc("channel...", "Listens to channels."),
    FrontCommand::new("sunsubscribe", AtLeast(1), on!(ShardChannel, unsubscribe))
        .flags(SUBSCRIBING)
        .keys(Keys::From(1), KeyUse::NOT_KEY)
        .doc("[channel...]", "Stops listening to some shard channels, or to all."),
    FrontCommand::new("unsubscribe", AtLeast(1), on!(Channel, unsubscribe))
        .flags(SUBSCRIBING)
        .doc("[channel...]", "Stops listening to some channels, or to all."),
];

/// Whether a command starts or ends subscriptions.
pub(crate) fn changes_subscriptions(flags: Flags) -> bool {
    flags.contains(Flags::PUBSUB | NOSCRIPT)
}

fn publish(context: &mut Context<'_>, topic: Topic, args: Args<'_>, out: &mut Reply) -> Outcome {
    let hub = context.hub();
    let receivers = hub.publish(topic, &args[1], &args[2], &mut context.session.doorbells);
    context.server.feed_message(args);
    // As in Redis, a client that hears its own message does so before the reply.
    context.session.flush_messages(hub, out);
    out.count(receivers);
    Ok(())
}

fn subscribe(context: &mut Context<'_>, topic: Topic, args: Args<'_>, out: &mut Reply) -> Outcome {
    let (hub, session, names) = (context.hub(), &mut *context.session, args.from(1));
    if topic == Topic::ShardChannel && session.status.queued.is_some() {
        return Err(CommandError::SSUBSCRIBE_IN_MULTI);
    }
    let bytes =
        session.status.subscriptions.bytes + names.iter().map(Subscriptions::cost).sum::<usize>();
    if bytes > context.server.config().client_query_buffer_limit {
        return Err(CommandError::TOO_MANY_SUBSCRIPTIONS);
    }
    let join = || hub.join(session.client.worker, session.client.waker(), out.protocol());
    let subscriber = *session.subscriber.get_or_insert_with(join);
    for name in names.iter() {
        session.status.subscriptions = hub.subscribe(subscriber, topic, name, out);
        confirm(topic, "subscribe", Some(name), session.status.subscriptions, out);
    }
    Ok(())
}

fn unsubscribe(
    context: &mut Context<'_>,
    topic: Topic,
    args: Args<'_>,
    out: &mut Reply,
) -> Outcome {
    let (hub, session) = (context.hub(), &mut *context.session);
    let all = session
        .subscriber
        .filter(|_| args.len() == 1)
        .map(|it| hub.names(it, topic))
        .unwrap_or_default();
    if args.len() == 1 && all.is_empty() {
        confirm(topic, "unsubscribe", None, session.status.subscriptions, out);
    }
    for name in args.from(1).iter().chain(all.iter().map(|name| &**name)) {
        if let Some(subscriber) = session.subscriber {
            session.status.subscriptions = hub.unsubscribe(subscriber, topic, name, out);
        }
        confirm(topic, "unsubscribe", Some(name), session.status.subscriptions, out);
    }
    if session.status.subscriptions.is_empty() {
        session.stop_listening(hub, out);
    }
    Ok(())
}

fn confirm(topic: Topic, verb: &str, name: Option<&[u8]>, left: Subscriptions, out: &mut Reply) {
    let (prefix, count) = match topic {
        Topic::Channel => ("", left.channels + left.patterns),
        Topic::Pattern => ("p", left.channels + left.patterns),
        Topic::ShardChannel => ("s", left.shard_channels),
    };
    out.push(3);
    out.bulk([prefix, verb].concat());
    out.bulk_or_null(name);
    out.count(count);
}

fn channels(context: &mut Context<'_>, topic: Topic, args: Args<'_>, out: &mut Reply) -> Outcome {
    if args.len() > 3 {
        return Err(CommandError::subcommand_syntax(args));
    }
    let mut names = context.hub().active(topic);
    names.retain(|name| {
        args.get(2).is_none_or(|pattern| Pattern::new(pattern).matches_channel(name))
    });
    out.bulks(names.iter());
    Ok(())
}

fn numsub(context: &mut Context<'_>, topic: Topic, args: Args<'_>, out: &mut Reply) -> Outcome {
    out.array(2 * (args.len() - 2));
    for name in args.from(2).iter() {
        out.bulk(name);
        out.count(context.hub().subscribers(topic, name));
    }
    Ok(())
}

fn numpat(context: &mut Context<'_>, _: Args<'_>, out: &mut Reply) -> Outcome {
    out.count(context.hub().active_count(Topic::Pattern));
    Ok(())
}
