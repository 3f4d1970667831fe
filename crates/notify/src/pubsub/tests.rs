use keyspace::{Event, EventClasses, Notification};

use super::*;

fn join(hub: &Hub, worker: usize, protocol: Protocol, topic: Topic, name: &str) -> Subscriber {
    let subscriber = hub.join(worker, Waker::noop().clone(), protocol);
    hub.subscribe(subscriber, topic, name.as_bytes(), &mut Reply::new(protocol));
    subscriber
}

fn publish(hub: &Hub, topic: Topic, channel: &str, payload: &[u8]) -> usize {
    hub.publish(topic, channel.as_bytes(), payload, &mut Doorbells::default())
}

fn catch_up(hub: &Hub, worker: usize) {
    tokio::runtime::Builder::new_current_thread().build().unwrap().block_on(hub.catch_up(worker));
}

/// The frames that are waiting, without the lengths of their strings.
fn heard(hub: &Hub, subscriber: Subscriber) -> String {
    catch_up(hub, subscriber.worker);
    let mut out = Reply::default();
    hub.take(subscriber, &mut out, usize::MAX);
    let text = String::from_utf8_lossy(out.as_bytes()).into_owned();
    text.lines().filter(|line| !line.starts_with('$')).collect::<Vec<_>>().join(" ")
}

#[test]
fn a_message_reaches_each_kind_of_subscription_on_any_worker() {
    let hub = Hub::new(3);
    let direct = join(&hub, 0, Protocol::Resp2, Topic::Channel, "news");
    let by_pattern = join(&hub, 1, Protocol::Resp3, Topic::Pattern, "n*");
    let sharded = join(&hub, 2, Protocol::Resp2, Topic::ShardChannel, "news");
    assert_eq!(publish(&hub, Topic::Channel, "news", b"a"), 2);
    assert_eq!(publish(&hub, Topic::Channel, "next", b"b"), 1);
    assert_eq!(publish(&hub, Topic::ShardChannel, "news", b"c"), 1);
    assert_eq!(heard(&hub, direct), "*3 message news a");
    assert_eq!(heard(&hub, by_pattern), ">4 pmessage n* news a >4 pmessage n* next b");
    assert_eq!(heard(&hub, sharded), "*3 smessage news c");
    assert_eq!(hub.delivered(), 4);
}

#[test]
fn the_registry_forgets_those_who_leave() {
    let hub = Hub::new(2);
    let members = [0, 0, 1].map(|worker| join(&hub, worker, Protocol::Resp2, Topic::Channel, "c"));
    assert_eq!(hub.subscribe(members[0], Topic::Channel, b"c", &mut Reply::default()).channels, 1);
    hub.subscribe(members[0], Topic::Pattern, b"*", &mut Reply::default());
    hub.leave(members[0], &mut Reply::default());
    assert!(hub.unsubscribe(members[2], Topic::Channel, b"c", &mut Reply::default()).is_empty());
    assert_eq!(publish(&hub, Topic::Channel, "c", b"x"), 1);
    assert_eq!([heard(&hub, members[1]), heard(&hub, members[2])], ["*3 message c x", ""]);
    hub.leave(members[1], &mut Reply::default());
    assert_eq!([Topic::Channel, Topic::Pattern].map(|topic| hub.active_count(topic)), [0, 0]);
}

#[test]
fn a_full_mailbox_congests_until_its_worker_catches_up() {
    let hub = Hub::new(1);
    let subscriber = join(&hub, 0, Protocol::Resp2, Topic::Channel, "c");
    let mut out = Reply::default();
    hub.take(subscriber, &mut out, 100_000);
    for _ in 0..200 {
        publish(&hub, Topic::Channel, "c", &[0; 10_000]);
    }
    assert!(hub.is_congested());
    catch_up(&hub, 0);
    assert!(!hub.is_congested());
    hub.take(subscriber, &mut out, 100_000);
    assert!(out.overflowed(), "a subscriber that took nothing is over its limit");
}

#[test]
fn events_are_wanted_only_while_enabled_and_listened_to() {
    let hub = Hub::new(1);
    let classes = EventClasses::EXPIRED;
    hub.set_event_filter(EventFilter { classes, by_key: false, by_event: true });
    for (topic, name) in [(Topic::Pattern, "news.*"), (Topic::Channel, "__keyspace@0__:k")] {
        join(&hub, 0, Protocol::Resp2, topic, name);
    }
    assert!(hub.wanted_events().is_empty());

    let listener = join(&hub, 0, Protocol::Resp2, Topic::Pattern, "__key*");
    assert_eq!(hub.wanted_events(), classes);
    hub.announce(
        [Notification { event: Event::Expired, db: 3, key: (*b"k").into(), order: 0 }].into_iter(),
    );
    assert_eq!(heard(&hub, listener), "*4 pmessage __key* __keyevent@3__:expired k");
    hub.leave(listener, &mut Reply::default());
    assert!(hub.wanted_events().is_empty());
}
