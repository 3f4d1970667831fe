//! Keyspace events: which ones anybody could hear, and their channels.
//!
//! A shard records an event only if its class is enabled *and* some subscription could match its
//! channel, so `notify-keyspace-events` costs nothing until there is a listener.

use std::sync::atomic::{AtomicU8, AtomicU16, Ordering};

use keyspace::{EventClasses, Notification};
use parking_lot::Mutex;

use super::station::Change;
use super::{Doorbells, Hub, Topic};

/// `__keyspace@0__:key` carries the event's name, and `__keyevent@0__:name` carries the key.
const PREFIXES: [&[u8]; 2] = [b"__keyspace@", b"__keyevent@"];

/// The setting of `notify-keyspace-events`.
#[derive(Clone, Copy, Debug, Default)]
pub struct EventFilter {
    pub classes: EventClasses,
    /// `K`
    pub by_key: bool,
    /// `E`
    pub by_event: bool,
}

#[derive(Default)]
#[repr(align(128))]
pub(super) struct Listeners {
    /// Empty unless a prefix is both enabled and listened to.
    classes: AtomicU16,
    /// A bit for each such prefix.
    prefixes: AtomicU8,
    inputs: Mutex<Inputs>,
}

#[derive(Default)]
struct Inputs {
    filter: EventFilter,
    /// For each prefix, how many subscriptions could match a channel that has it.
    subscriptions: [usize; 2],
}

impl Listeners {
    pub(super) fn count(&self, topic: Topic, name: &[u8], change: Change) {
        let could_match = PREFIXES.map(|prefix| could_match(topic, name, prefix));
        if could_match == [false; 2] {
            return;
        }
        self.update(|inputs| {
            for (count, could_match) in inputs.subscriptions.iter_mut().zip(could_match) {
                match change {
                    Change::Joined => *count += usize::from(could_match),
                    Change::Left { .. } => *count -= usize::from(could_match),
                }
            }
        });
    }

    fn update(&self, change: impl FnOnce(&mut Inputs)) {
        let mut inputs = self.inputs.lock();
        change(&mut inputs);
        let Inputs { filter, subscriptions: [by_key, by_event] } = *inputs;
        let prefixes =
            u8::from(filter.by_key && by_key > 0) | u8::from(filter.by_event && by_event > 0) << 1;
        self.prefixes.store(prefixes, Ordering::Release);
        self.classes
            .store(if prefixes == 0 { 0 } else { filter.classes.bits() }, Ordering::Release);
    }
}

fn could_match(topic: Topic, name: &[u8], prefix: &[u8]) -> bool {
    match topic {
        Topic::Channel => name.starts_with(prefix),
        Topic::Pattern => {
            let literal = name.iter().take_while(|byte| !b"*?[\\".contains(byte));
            literal.zip(prefix).all(|(a, b)| a == b)
        }
        Topic::ShardChannel => false,
    }
}

impl Hub {
    pub fn set_event_filter(&self, filter: EventFilter) {
        self.listeners.update(|inputs| inputs.filter = filter);
    }

    /// The classes of events that are worth recording right now.
    #[inline]
    pub fn wanted_events(&self) -> EventClasses {
        EventClasses::from_bits_retain(self.listeners.classes.load(Ordering::Acquire))
    }

    /// Publishes events, in order. The holder of their shard calls this before letting go of it,
    /// which keeps each key's events in order whichever threads they come from.
    pub fn announce(&self, notifications: impl Iterator<Item = Notification>) {
        let prefixes = self.listeners.prefixes.load(Ordering::Acquire);
        let (mut channel, mut doorbells, mut digits) =
            (Vec::new(), Doorbells::default(), itoa::Buffer::new());
        for Notification { event, db, key, .. } in notifications {
            let (db, event) = (digits.format(db).as_bytes(), event.name().as_bytes());
            for (bit, (suffix, payload)) in [(&*key, event), (event, &*key)].into_iter().enumerate()
            {
                if prefixes >> bit & 1 == 1 {
                    channel.clear();
                    [PREFIXES[bit], db, b"__:", suffix]
                        .iter()
                        .for_each(|part| channel.extend_from_slice(part));
                    self.publish(Topic::Channel, &channel, payload, &mut doorbells);
                }
            }
        }
        self.ring(&mut doorbells);
    }
}
