//! Publish and subscribe, across workers.
//!
//! A publisher, on any thread, looks up which *workers* have subscribers, encodes the message once,
//! and posts a reference to it in the [mailbox] of each. That worker's [station] later copies it to
//! its own subscribers, many messages at a time. So a publisher's cost does not grow with the
//! audience, and a mailbox keeps everything in the order it was published.
//!
//! A station never waits for a subscriber: one that does not read is closed at its output limit. If
//! a whole worker falls behind, its mailbox fills, and clients [pause](Hub::relief) until it has
//! caught up.

mod events;
mod mailbox;
mod message;
mod station;

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::task::Waker;
use std::time::Duration;

use dashmap::DashMap;
pub use events::EventFilter;
use events::Listeners;
use keyspace::Pattern;
use mailbox::{Congestion, Mailbox};
use message::Message;
use parking_lot::{Mutex, RwLock};
use resp::{Protocol, Reply};
pub use station::Subscriptions;
use station::{Change, Station};

/// Each subscriber costs a write, however many messages that has. So for one tick of the timer after the
/// writes to a crowd, messages gather and share the next.
const CROWD: u32 = 64;
const GATHER_TIME: Duration = Duration::from_micros(500);

type Name = Arc<[u8]>;

/// What can be subscribed to. Each is a namespace of its own.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Topic {
    Channel,
    Pattern,
    /// For `SSUBSCRIBE` and `SPUBLISH`.
    ShardChannel,
}

/// A client's place on its worker's station, from [`Hub::join`] until [`Hub::leave`].
#[derive(Clone, Copy, Debug)]
pub struct Subscriber {
    worker: usize,
    slot: usize,
}

/// The workers that have been posted to and not yet woken. A publisher collects them over a batch,
/// so that its messages are delivered together.
#[derive(Clone, Copy, Debug, Default)]
pub struct Doorbells(u128);

impl Doorbells {
    fn workers(mut self) -> impl Iterator<Item = usize> {
        std::iter::from_fn(move || {
            let worker = (self.0 != 0).then(|| self.0.trailing_zeros() as usize)?;
            self.0 &= self.0 - 1;
            Some(worker)
        })
    }
}

/// Who listens to one name.
#[derive(Clone, Copy, Default)]
struct Audience {
    subscribers: usize,
    workers: Doorbells,
}

impl Audience {
    fn add(&mut self, other: Self) {
        self.subscribers += other.subscribers;
        self.workers.0 |= other.workers.0;
    }

    /// Returns whether anyone is left.
    fn apply(&mut self, change: Change, worker: usize) -> bool {
        match change {
            Change::Joined => self.add(Self { subscribers: 1, workers: Doorbells(1 << worker) }),
            Change::Left { was_last_here } => {
                self.subscribers -= 1;
                self.workers.0 &= !(u128::from(was_last_here) << worker);
            }
        }
        self.subscribers > 0
    }
}

#[derive(Default)]
#[repr(align(128))]
struct Post {
    mailbox: Mailbox,
    /// Only its own worker locks this, unless a transaction subscribes from another thread.
    station: Mutex<Station>,
}

#[derive(Default)]
pub struct Hub {
    posts: Box<[Post]>,
    channels: DashMap<Name, Audience>,
    shard_channels: DashMap<Name, Audience>,
    patterns: RwLock<HashMap<Name, Audience>>,
    /// Spares publishers the lock while there are no patterns.
    pattern_count: AtomicUsize,
    listeners: Listeners,
    congestion: Congestion,
}

impl Hub {
    /// Each worker must then run [`Self::deliver`].
    pub fn new(workers: usize) -> Self {
        assert!(workers <= u128::BITS as usize);
        Self { posts: (0..workers).map(|_| Post::default()).collect(), ..Self::default() }
    }

    /// Posts a message to a channel or a shard channel, and returns how many subscriptions it
    /// matched. Nobody is woken until the `doorbells` are [rung](Self::ring).
    pub fn publish(
        &self,
        topic: Topic,
        channel: &[u8],
        payload: &[u8],
        doorbells: &mut Doorbells,
    ) -> usize {
        // The guards are held until the message is posted: see `Self::change`.
        let direct = self.registry(topic).and_then(|registry| registry.get(channel));
        let has_patterns =
            topic == Topic::Channel && self.pattern_count.load(Ordering::Acquire) > 0;
        let patterns = has_patterns.then(|| self.patterns.read());

        let (mut audience, mut matched) =
            (direct.as_deref().copied().unwrap_or_default(), Vec::new());
        for (pattern, listeners) in patterns.iter().flat_map(|patterns| patterns.iter()) {
            if Pattern::new(pattern).matches_channel(channel) {
                audience.add(*listeners);
                matched.push(pattern.clone());
            }
        }
        if audience.subscribers > 0 {
            let message = Message::new(direct.as_ref().map(|_| topic), channel, payload, matched);
            self.post(message, audience, doorbells);
        }
        audience.subscribers
    }

    /// Posts a message that another server has already matched with the subscription `name`.
    pub fn pass_on(
        &self,
        (topic, name): (Topic, &[u8]),
        channel: &[u8],
        payload: &[u8],
        doorbells: &mut Doorbells,
    ) {
        match self.registry(topic) {
            Some(registry) if let Some(audience) = registry.get(name) => {
                self.post(
                    Message::new(Some(topic), channel, payload, Vec::new()),
                    *audience,
                    doorbells,
                );
            }
            None if let Some((pattern, audience)) = self.patterns.read().get_key_value(name) => {
                let message = Message::new(None, channel, payload, vec![pattern.clone()]);
                self.post(message, *audience, doorbells);
            }
            _ => {}
        }
    }

    fn post(&self, message: Message, audience: Audience, doorbells: &mut Doorbells) {
        let message = Arc::new(message);
        for worker in audience.workers.workers() {
            self.posts[worker].mailbox.post(message.clone(), &self.congestion);
        }
        doorbells.0 |= audience.workers.0;
    }

    /// Returns whether there was anyone to wake.
    #[inline]
    pub fn ring(&self, doorbells: &mut Doorbells) -> bool {
        let doorbells = std::mem::take(doorbells);
        doorbells.workers().for_each(|worker| self.posts[worker].mailbox.ring());
        doorbells.0 != 0
    }

    /// Whether some worker's mailbox is full. A client that has published should then wait for
    /// [`Self::relief`] before it goes on.
    #[inline]
    pub fn is_congested(&self) -> bool {
        self.congestion.is_on()
    }

    pub async fn relief(&self) {
        self.congestion.end().await;
    }

    /// Serves the subscribers of `worker`, for ever. It runs on that worker's thread.
    pub async fn deliver(&self, worker: usize) {
        let Post { mailbox, station } = &self.posts[worker];
        loop {
            mailbox.doorbell().await;
            self.catch_up(worker).await;
            if station.lock().take_woken() >= CROWD {
                // They write meanwhile.
                tokio::task::yield_now().await;
                tokio::time::sleep(GATHER_TIME).await;
            }
        }
    }

    /// Delivers everything that has been posted to `worker` so far, a slice at a time.
    pub async fn catch_up(&self, worker: usize) {
        let Post { mailbox, station } = &self.posts[worker];
        let posted = mailbox.posted();
        while station.lock().deliver_some(mailbox, &self.congestion, posted) < posted {
            // Subscribers write between slices, so a healthy one never builds up a backlog.
            tokio::task::yield_now().await;
        }
    }

    /// `waker` is woken when the subscriber has messages to [take](Self::take).
    pub fn join(&self, worker: usize, waker: Waker, protocol: Protocol) -> Subscriber {
        Subscriber { worker, slot: self.posts[worker].station.lock().join(waker, protocol) }
    }

    /// Ends every subscription. The messages that were still owed are appended to `out`.
    pub fn leave(&self, subscriber: Subscriber, out: &mut Reply) {
        for topic in [Topic::Channel, Topic::Pattern, Topic::ShardChannel] {
            for name in self.names(subscriber, topic) {
                self.unsubscribe(subscriber, topic, &name, out);
            }
        }
        self.posts[subscriber.worker].station.lock().leave(subscriber.slot);
    }

    /// The messages that come before the confirmation are appended to `out`.
    pub fn subscribe(
        &self,
        subscriber: Subscriber,
        topic: Topic,
        name: &[u8],
        out: &mut Reply,
    ) -> Subscriptions {
        self.change(subscriber, topic, name, out, |change| matches!(change, Change::Joined))
    }

    /// The messages that come before the confirmation are appended to `out`.
    pub fn unsubscribe(
        &self,
        subscriber: Subscriber,
        topic: Topic,
        name: &[u8],
        out: &mut Reply,
    ) -> Subscriptions {
        self.change(subscriber, topic, name, out, |change| matches!(change, Change::Left { .. }))
    }

    pub fn names(&self, subscriber: Subscriber, topic: Topic) -> Vec<Arc<[u8]>> {
        self.posts[subscriber.worker].station.lock().names(subscriber.slot, topic)
    }

    /// Appends the subscriber's waiting messages to `out`. Later ones are encoded in the protocol
    /// of `out`, and may pile up to `bytes_max`; past that, the next call overflows `out`.
    pub fn take(&self, subscriber: Subscriber, out: &mut Reply, bytes_max: usize) {
        let mut station = self.posts[subscriber.worker].station.lock();
        station.take(subscriber.slot, out);
        station.limit(subscriber.slot, bytes_max);
    }

    /// Like [`Self::take`], but with every message published so far, so that a reply written next
    /// follows them. Calling [`Self::catch_up`] first keeps this short.
    pub fn flush(&self, subscriber: Subscriber, out: &mut Reply) {
        let Post { mailbox, station } = &self.posts[subscriber.worker];
        let mut station = station.lock();
        station.deliver_until(mailbox, &self.congestion, mailbox.posted());
        station.take(subscriber.slot, out);
    }

    pub fn subscribers(&self, topic: Topic, name: &[u8]) -> usize {
        let audience = match self.registry(topic) {
            Some(registry) => registry.get(name).as_deref().copied(),
            None => self.patterns.read().get(name).copied(),
        };
        audience.map_or(0, |it| it.subscribers)
    }

    /// The names that have a subscriber.
    pub fn active(&self, topic: Topic) -> Vec<Arc<[u8]>> {
        match self.registry(topic) {
            Some(registry) => registry.iter().map(|entry| entry.key().clone()).collect(),
            None => self.patterns.read().keys().cloned().collect(),
        }
    }

    pub fn active_count(&self, topic: Topic) -> usize {
        self.registry(topic)
            .map_or_else(|| self.pattern_count.load(Ordering::Acquire), DashMap::len)
    }

    /// Messages that have been copied to a subscriber.
    pub fn delivered(&self) -> u64 {
        self.posts.iter().map(|post| post.mailbox.deliveries()).sum()
    }

    fn registry(&self, topic: Topic) -> Option<&DashMap<Name, Audience>> {
        match topic {
            Topic::Channel => Some(&self.channels),
            Topic::ShardChannel => Some(&self.shard_channels),
            Topic::Pattern => None,
        }
    }

    /// Subscribes or unsubscribes, if `is_wanted` agrees with the change that is possible.
    ///
    /// Publishers count by the registry and the station delivers by its own table, so the two must
    /// change at the same point in the mailbox. While the registry is locked here, every message
    /// that counted the old audience has been posted, and none that counts the new. The station
    /// delivers exactly that far before it changes too.
    fn change(
        &self,
        Subscriber { worker, slot }: Subscriber,
        topic: Topic,
        name: &[u8],
        out: &mut Reply,
        is_wanted: fn(Change) -> bool,
    ) -> Subscriptions {
        let (Post { mailbox, station }, name) = (&self.posts[worker], Name::from(name));
        let mut station = station.lock();
        let change = station.possible_change(slot, topic, &name);
        if is_wanted(change) {
            let posted;
            if let Some(registry) = self.registry(topic) {
                let mut audience = registry.entry(name.clone()).or_default();
                audience.apply(change, worker);
                posted = mailbox.posted();
                drop(audience);
                registry.remove_if(&name, |_, audience| audience.subscribers == 0);
            } else {
                let mut patterns = self.patterns.write();
                if !patterns.entry(name.clone()).or_default().apply(change, worker) {
                    patterns.remove(&name);
                }
                self.pattern_count.store(patterns.len(), Ordering::Release);
                posted = mailbox.posted();
            }
            self.listeners.count(topic, &name, change);
            station.deliver_until(mailbox, &self.congestion, posted);
            station.toggle(slot, topic, name);
        }
        station.take(slot, out);
        station.subscriptions(slot)
    }
}

#[cfg(test)]
mod tests;
