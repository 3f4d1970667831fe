//! One worker's subscribers, and the copying of messages to them.

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;
use std::task::Waker;

use resp::{Protocol, Reply};
use slab::Slab;

use super::mailbox::{Congestion, Mailbox};
use super::message::Message;
use super::{Name, Topic};

/// A slice of delivery ends after this much for one subscriber, or this much for all together.
const SLICE_MESSAGE_BYTES: usize = 64 * 1024;
const SLICE_COPIED_BYTES: usize = 4 << 20;

/// What a subscription costs in the station and in the registry, besides its name.
const SUBSCRIPTION_OVERHEAD_BYTES: usize = 160;

/// What one client is subscribed to.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Subscriptions {
    pub channels: usize,
    pub patterns: usize,
    pub shard_channels: usize,
    pub bytes: usize,
}

impl Subscriptions {
    pub fn is_empty(self) -> bool {
        self.bytes == 0
    }

    /// The memory that subscribing to `name` takes.
    pub fn cost(name: &[u8]) -> usize {
        name.len() + SUBSCRIPTION_OVERHEAD_BYTES
    }
}

#[derive(Clone, Copy)]
pub(super) enum Change {
    Joined,
    Left { was_last_here: bool },
}

struct Member {
    /// By [`Topic`] and name, its place in [`Station::listening`].
    names: [HashMap<Name, usize>; 3],
    name_bytes: usize,
    waiting: Reply,
    waker: Waker,
}

#[derive(Default)]
pub(super) struct Station {
    members: Slab<Member>,
    /// By [`Topic`] and name, the slots of the members that listen.
    listening: [HashMap<Name, Vec<usize>>; 3],
    collected: VecDeque<Arc<Message>>,
    /// How many messages have been dealt with, ever.
    handled: u64,
    woken: u32,
}

impl Station {
    pub(super) fn join(&mut self, waker: Waker, protocol: Protocol) -> usize {
        let waiting = Reply::new(protocol);
        self.members.insert(Member { names: Default::default(), name_bytes: 0, waiting, waker })
    }

    /// How many members have been woken since the last call.
    pub(super) fn take_woken(&mut self) -> u32 {
        std::mem::take(&mut self.woken)
    }

    pub(super) fn leave(&mut self, slot: usize) {
        self.members.remove(slot);
    }

    /// What [`Self::toggle`] would do.
    pub(super) fn possible_change(&self, slot: usize, topic: Topic, name: &[u8]) -> Change {
        if !self.members[slot].names[topic as usize].contains_key(name) {
            return Change::Joined;
        }
        Change::Left { was_last_here: self.listening[topic as usize][name].len() == 1 }
    }

    /// Starts a subscription, or ends it if it exists.
    pub(super) fn toggle(&mut self, slot: usize, topic: Topic, name: Name) {
        let (member, listening) = (&mut self.members[slot], &mut self.listening[topic as usize]);
        let slots = listening.entry(name.clone()).or_default();
        let Some(index) = member.names[topic as usize].remove(&name) else {
            member.name_bytes += Subscriptions::cost(&name);
            member.names[topic as usize].insert(name, slots.len());
            return slots.push(slot);
        };
        member.name_bytes -= Subscriptions::cost(&name);
        slots.swap_remove(index);
        if let Some(&moved) = slots.get(index) {
            self.members[moved].names[topic as usize].insert(name, index);
        } else if slots.is_empty() {
            listening.remove(&name);
        }
    }

    pub(super) fn names(&self, slot: usize, topic: Topic) -> Vec<Name> {
        self.members[slot].names[topic as usize].keys().cloned().collect()
    }

    pub(super) fn subscriptions(&self, slot: usize) -> Subscriptions {
        let member = &self.members[slot];
        let [channels, patterns, shard_channels] = member.names.each_ref().map(HashMap::len);
        Subscriptions { channels, patterns, shard_channels, bytes: member.name_bytes }
    }

    pub(super) fn take(&mut self, slot: usize, out: &mut Reply) {
        let waiting = &mut self.members[slot].waiting;
        if waiting.overflowed() {
            out.overflow();
        } else if !waiting.is_empty() {
            out.raw(waiting.as_bytes());
            // Enough for another burst like the last, so a quiet subscriber holds little.
            waiting.clear((2 * waiting.len()).clamp(1024, 2 * SLICE_MESSAGE_BYTES));
        }
        waiting.set_protocol(out.protocol());
    }

    pub(super) fn limit(&mut self, slot: usize, bytes_max: usize) {
        self.members[slot].waiting.set_limit(bytes_max);
    }

    pub(super) fn deliver_until(&mut self, mailbox: &Mailbox, congestion: &Congestion, end: u64) {
        while self.deliver_some(mailbox, congestion, end) < end {}
    }

    /// Delivers one slice of the first `end` messages ever posted. Returns how many are done.
    pub(super) fn deliver_some(
        &mut self,
        mailbox: &Mailbox,
        congestion: &Congestion,
        end: u64,
    ) -> u64 {
        if self.collected.is_empty() && self.handled < end {
            self.collected.shrink_to(1024);
            mailbox.collect(&mut self.collected, congestion);
        }
        let (mut message_bytes, mut copied_bytes, mut deliveries) = (0, 0, 0);
        while self.handled < end
            && message_bytes < SLICE_MESSAGE_BYTES
            && copied_bytes < SLICE_COPIED_BYTES
            && let Some(message) = self.collected.pop_front()
        {
            let copy_direct = |topic| self.copy(topic, message.channel(), |out| message.write(out));
            let mut copies = message.topic.map_or(0, copy_direct);
            for pattern in &message.patterns {
                copies +=
                    self.copy(Topic::Pattern, pattern, |out| message.write_matched(pattern, out));
            }
            message_bytes += message.heap_bytes();
            copied_bytes += copies * message.heap_bytes();
            deliveries += copies as u64;
            self.handled += 1;
        }
        mailbox.count_deliveries(deliveries);
        self.handled
    }

    /// Returns how many members listen to `name`.
    fn copy(&mut self, topic: Topic, name: &[u8], write: impl Fn(&mut Reply)) -> usize {
        let Some(slots) = self.listening[topic as usize].get(name) else { return 0 };
        for &slot in slots {
            let member = &mut self.members[slot];
            if member.waiting.is_empty() {
                member.waker.wake_by_ref();
                self.woken = self.woken.saturating_add(1);
            }
            write(&mut member.waiting);
        }
        slots.len()
    }
}
