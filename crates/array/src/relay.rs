//! Pub/sub through a proxy.
//!
//! Whatever any client of the array subscribes to, the proxy subscribes to once on *every* node. A
//! message or an event begins on one node, so it is heard once, wherever its key is and however the
//! ring changes. The hub then copies it to the clients.
//!
//! A move would raise events of its own. So each of its steps begins and ends by publishing the names of
//! its keys, and events about those are dropped in between.

use std::sync::Arc;
use std::time::Duration;

use hashbrown::{HashMap, HashSet};
use keyspace::Pattern;
use notify::{Doorbells, Topic};
use parking_lot::RwLock;
use resp::{Args, ReplyReader, write_request};
use tokio::sync::{mpsc, oneshot};

use crate::{Array, INDEX_KEY, Node, Parcel, Pool};

/// No subscriber of a proxy hears it.
pub(crate) const OWN_CHANNEL: &[u8] = b"__ringkeep__:moves";

/// How long a subscription that nobody has any more may stay on the nodes.
const SWEEP_PERIOD: Duration = Duration::from_millis(500);

#[derive(Default)]
pub(crate) struct Relay(RwLock<Subscriptions>);

#[derive(Default)]
struct Subscriptions {
    /// By [`Topic`]. Each name has the number of clients that are about to subscribe to it.
    names: [HashMap<Box<[u8]>, usize>; 3],
    /// By node. A client waits for its order, and the sweep is periodic, which bounds these queues.
    keepers: HashMap<u64, mpsc::UnboundedSender<Order>>,
}

const TOPICS: [(Topic, &str); 3] =
    [(Topic::Channel, ""), (Topic::Pattern, "P"), (Topic::ShardChannel, "S")];

/// Requests for a keeper to send, each with one reply. The last is a `PING`.
pub(crate) struct Order {
    pub(crate) requests: Arc<[u8]>,
    pub(crate) replies: usize,
    /// It is dropped once the node has answered, or has failed to.
    _done: Option<oneshot::Sender<()>>,
}

impl Order {
    pub(crate) fn ping() -> Self {
        Self::after(Parcel::default())
    }

    fn after(mut parcel: Parcel) -> Self {
        parcel.add("PING", &[]);
        Self { replies: parcel.count, requests: parcel.requests.into(), _done: None }
    }

    fn copy(&self, done: Option<oneshot::Sender<()>>) -> Self {
        Self { requests: self.requests.clone(), replies: self.replies, _done: done }
    }
}

impl Relay {
    /// The orders for a new connection. The first subscribes to all that there is.
    pub(crate) fn enlist(&self, node: &Node) -> mpsc::UnboundedReceiver<Order> {
        let (mut subscriptions, (sender, receiver)) = (self.0.write(), mpsc::unbounded_channel());
        let mut parcel = Parcel::of("SUBSCRIBE", &[OWN_CHANNEL]);
        for (topic, prefix) in TOPICS {
            for name in subscriptions.names[topic as usize].keys() {
                parcel.add(&format!("{prefix}SUBSCRIBE"), &[name]);
            }
        }
        _ = sender.send(Order::after(parcel));
        subscriptions.keepers.retain(|_, keeper| !keeper.is_closed());
        subscriptions.keepers.insert(node.id, sender);
        receiver
    }
}

impl Pool {
    /// Returns once every node that is up has these subscriptions. They stay for as long as the result
    /// does, and then for as long as the hub has a subscriber.
    pub async fn subscribe<'a>(&self, topic: Topic, names: Args<'a>) -> impl Drop + use<'a> {
        let (relay, nodes) = (&self.array.relay, self.pin().nodes().to_vec());
        nodes.iter().for_each(|node| node.wanted.cancel());
        for node in &nodes {
            _ = node.settled().await;
        }
        let mut confirmations = Vec::new();
        {
            let (mut subscriptions, mut parcel) = (relay.0.write(), Parcel::default());
            for name in names.iter() {
                *subscriptions.names[topic as usize].entry(name.into()).or_insert_with(|| {
                    parcel.add(&format!("{}SUBSCRIBE", TOPICS[topic as usize].1), &[name]);
                    0
                }) += 1;
            }
            // With nothing new, it still has to wait for the client that was first.
            let order = Order::after(parcel);
            for (id, keeper) in &subscriptions.keepers {
                let (done, confirmation) = oneshot::channel();
                _ = keeper.send(order.copy(Some(done)));
                if !nodes.iter().any(|node| node.id == *id && node.is_down()) {
                    confirmations.push(confirmation);
                }
            }
        }
        let hold = Hold { relay, topic, names };
        for confirmation in confirmations {
            _ = confirmation.await;
        }
        hold
    }
}

struct Hold<'a> {
    relay: &'static Relay,
    topic: Topic,
    names: Args<'a>,
}

impl Drop for Hold<'_> {
    fn drop(&mut self) {
        let counts = &mut self.relay.0.write().names[self.topic as usize];
        self.names.iter().for_each(|name| counts.get_mut(name).into_iter().for_each(|it| *it -= 1));
    }
}

impl Array {
    /// What to add to a node's reply to `PUBLISH`, which counts each subscription of ours as one client.
    pub fn uncounted_receivers(&self, topic: Topic, channel: &[u8]) -> i64 {
        let names = &self.relay.0.read().names;
        let surplus = |topic, name: &[u8]| self.hub.subscribers(topic, name) as i64 - 1;
        let patterns = names[Topic::Pattern as usize].keys().filter(|_| topic == Topic::Channel);
        let patterns = patterns.filter(|pattern| Pattern::new(pattern).matches_channel(channel));
        let direct = names[topic as usize].contains_key(channel).then(|| surplus(topic, channel));
        patterns.map(|pattern| surplus(Topic::Pattern, pattern)).chain(direct).sum()
    }

    pub(crate) async fn sweep_subscriptions(&self) {
        loop {
            tokio::time::sleep(SWEEP_PERIOD).await;
            let (mut subscriptions, mut parcel) = (self.relay.0.write(), Parcel::default());
            for (topic, prefix) in TOPICS {
                subscriptions.names[topic as usize].retain(|name, holds| {
                    let is_wanted = *holds > 0 || self.hub.subscribers(topic, name) > 0;
                    if !is_wanted && (topic, &**name) != (Topic::Channel, OWN_CHANNEL) {
                        parcel.add(&format!("{prefix}UNSUBSCRIBE"), &[name]);
                    }
                    is_wanted
                });
            }
            if !parcel.is_empty() {
                let order = Order::after(parcel);
                subscriptions.keepers.values().for_each(|keeper| _ = keeper.send(order.copy(None)));
            }
        }
    }
}

/// Adds the requests of `fill`, between two of its own, so that no subscriber of a proxy hears of `keys`.
pub(crate) fn quietly(
    mut parcel: Parcel,
    keys: &[&[u8]],
    fill: impl FnOnce(&mut Parcel),
) -> Parcel {
    let mut marker = b"+".to_vec();
    write_request(&mut marker, keys.iter());
    parcel.add("PUBLISH", &[OWN_CHANNEL, &marker]);
    fill(&mut parcel);
    marker[0] = b'-';
    parcel.add("PUBLISH", &[OWN_CHANNEL, &marker]);
    parcel
}

/// Passes on what one node sends to its keeper.
pub(crate) struct Ear<'a> {
    array: &'a Array,
    moving: HashSet<Box<[u8]>>,
}

impl<'a> Ear<'a> {
    pub(crate) fn new(array: &'a Array) -> Self {
        Self { array, moving: HashSet::new() }
    }

    /// Returns whether it was a message.
    pub(crate) async fn hear(&mut self, reply: &[u8]) -> bool {
        let (subscription, channel, payload) = match ReplyReader::new(reply).bulks().as_deref() {
            Some(&[b"message", channel, payload]) => ((Topic::Channel, channel), channel, payload),
            Some(&[b"smessage", channel, payload]) => {
                ((Topic::ShardChannel, channel), channel, payload)
            }
            Some(&[b"pmessage", pattern, channel, payload]) => {
                ((Topic::Pattern, pattern), channel, payload)
            }
            _ => return false,
        };
        if subscription == (Topic::Channel, OWN_CHANNEL) {
            self.note_move(payload);
        } else if channel != OWN_CHANNEL && !self.is_hushed(channel, payload) {
            let (hub, mut doorbells) = (&self.array.hub, Doorbells::default());
            hub.pass_on(subscription, channel, payload, &mut doorbells);
            hub.ring(&mut doorbells);
            hub.relief().await;
        }
        true
    }

    fn note_move(&mut self, marker: &[u8]) {
        let Some((&sign, keys)) = marker.split_first() else { return };
        for key in ReplyReader::new(keys).bulks().unwrap_or_default() {
            _ = if sign == b'+' { self.moving.insert(key.into()) } else { self.moving.remove(key) };
        }
    }

    fn is_hushed(&self, channel: &[u8], payload: &[u8]) -> bool {
        let suffix = || channel.splitn(2, |&byte| byte == b':').nth(1).unwrap_or_default();
        let (key, event) = match channel {
            _ if channel.starts_with(b"__keyspace@") => (suffix(), payload),
            _ if channel.starts_with(b"__keyevent@") => (payload, suffix()),
            _ => return false,
        };
        // A move may well be the first to notice that its key is due.
        key == INDEX_KEY || self.moving.contains(key) && !matches!(event, b"expired" | b"evicted")
    }
}
