//! Consumer groups. An entry that was delivered and not yet acknowledged is *pending*: its group
//! keeps the details, and its consumer the id. It stays pending if the entry itself is deleted.

use std::sync::Arc;

use super::ordered::{Keyed, Ordered};
use super::{GroupProgress, Stream, StreamId};
use crate::memory::block_size;
use crate::stored::StreamChange;
use crate::{Edit, UnixMillis};

#[derive(Clone)]
pub struct ConsumerGroup {
    name: Box<[u8]>,
    progress: GroupProgress,
    pending: Ordered<Pending>,
    consumers: Ordered<Consumer>,
}

#[derive(Clone)]
pub struct Consumer {
    /// Shared with its pending entries.
    name: Arc<[u8]>,
    seen_at: UnixMillis,
    pending: Ordered<StreamId>,
}

#[derive(Clone)]
pub struct Pending {
    pub delivery: Delivery,
    consumer: Arc<[u8]>,
}

/// The latest delivery of an entry.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Delivery {
    pub id: StreamId,
    pub at: UnixMillis,
    /// How many there have been.
    pub count: u64,
}

impl Stream {
    pub fn group(&self, name: &[u8]) -> Option<&ConsumerGroup> {
        self.0.groups.get(name)
    }

    pub fn group_count(&self) -> usize {
        self.0.groups.len()
    }

    /// In the order of their names.
    pub fn groups(&self) -> impl Iterator<Item = &ConsumerGroup> {
        self.0.groups.iter()
    }
}

impl ConsumerGroup {
    pub fn name(&self) -> &[u8] {
        &self.name
    }

    pub fn progress(&self) -> GroupProgress {
        self.progress
    }

    pub fn consumer(&self, name: &[u8]) -> Option<&Consumer> {
        self.consumers.get(name)
    }

    pub fn consumer_count(&self) -> usize {
        self.consumers.len()
    }

    /// In the order of their names.
    pub fn consumers(&self) -> impl Iterator<Item = &Consumer> {
        self.consumers.iter()
    }

    pub fn pending(&self, id: StreamId) -> Option<&Pending> {
        self.pending.get(&id)
    }

    pub fn pending_count(&self) -> usize {
        self.pending.len()
    }

    /// The pending entries from `start` on.
    pub fn pending_from(&self, start: StreamId) -> impl Iterator<Item = &Pending> {
        self.pending.up_from(&start)
    }

    pub fn last_pending(&self) -> Option<&Pending> {
        self.pending.last()
    }

    /// Like [`Self::pending_from`], for one of the group's consumers.
    pub fn pending_of<'a>(
        &'a self,
        consumer: &'a Consumer,
        start: StreamId,
    ) -> impl Iterator<Item = &'a Pending> {
        consumer.pending.up_from(&start).filter_map(|&id| self.pending(id))
    }

    fn assign(&mut self, consumer: &[u8], deliveries: &[Delivery]) -> Option<()> {
        let name = self.consumers.get(consumer)?.name.clone();
        for &delivery in deliveries {
            if let Some(old) = self.pending.insert(Pending { delivery, consumer: name.clone() }) {
                self.release(&old);
            }
        }
        self.consumers.edit(consumer, |consumer| {
            deliveries.iter().for_each(|delivery| _ = consumer.pending.insert(delivery.id));
        })
    }

    fn acknowledge(&mut self, id: StreamId) -> bool {
        self.pending.remove(&id).map(|pending| self.release(&pending)).is_some()
    }

    fn release(&mut self, Pending { delivery, consumer }: &Pending) {
        self.consumers.edit(consumer, |consumer| consumer.pending.remove(&delivery.id));
    }

    fn remove_consumer(&mut self, name: &[u8]) -> Option<usize> {
        let Consumer { pending, .. } = self.consumers.remove(name)?;
        pending.iter().for_each(|id| _ = self.pending.remove(id));
        Some(pending.len())
    }
}

impl Consumer {
    pub fn name(&self) -> &[u8] {
        &self.name
    }

    pub fn seen_at(&self) -> UnixMillis {
        self.seen_at
    }

    pub fn pending_count(&self) -> usize {
        self.pending.len()
    }
}

impl Pending {
    pub fn consumer(&self) -> &[u8] {
        &self.consumer
    }
}

/// Each of these does nothing if a group or a consumer that it needs is absent, and says so.
impl Edit<'_, Stream> {
    /// Creates the group if it is new.
    pub fn set_group(&mut self, name: &[u8], progress: GroupProgress) {
        self.record_with(|log| StreamChange::SetGroup(name, progress).encode(log));
        let groups = &mut self.collection.0.groups;
        if groups.edit(name, |group| group.progress = progress).is_none() {
            let (pending, consumers) = Default::default();
            groups.insert(ConsumerGroup { name: name.into(), progress, pending, consumers });
        }
    }

    pub fn remove_group(&mut self, name: &[u8]) -> bool {
        let removed = self.collection.0.groups.remove(name);
        self.record_if(removed.is_some(), &StreamChange::RemoveGroup(name))
    }

    /// Notes when a consumer was last active, and creates it if it is new.
    pub fn see_consumer(&mut self, group: &[u8], name: &[u8], seen_at: UnixMillis) -> bool {
        let seen = self.collection.0.groups.edit(group, |ConsumerGroup { consumers, .. }| {
            if consumers.edit(name, |consumer| consumer.seen_at = seen_at).is_none() {
                consumers.insert(Consumer {
                    name: name.into(),
                    seen_at,
                    pending: Ordered::default(),
                });
            }
        });
        self.record_if(seen.is_some(), &StreamChange::SeeConsumer(group, name, seen_at))
    }

    /// Its pending entries go with it. Returns how many they were.
    pub fn remove_consumer(&mut self, group: &[u8], name: &[u8]) -> Option<usize> {
        let pending = self.collection.0.groups.edit(group, |it| it.remove_consumer(name))??;
        self.record_with(|log| StreamChange::RemoveConsumer(group, name).encode(log));
        Some(pending)
    }

    /// Makes entries pending for a consumer, whoever had them.
    pub fn assign(&mut self, group: &[u8], consumer: &[u8], deliveries: &[Delivery]) -> bool {
        let assigned = self.collection.0.groups.edit(group, |it| it.assign(consumer, deliveries));
        let is_known = assigned.flatten().is_some();
        let change = StreamChange::Assign(group, consumer, deliveries.into());
        self.record_if(is_known && !deliveries.is_empty(), &change);
        is_known
    }

    /// Ends the wait for some entries, and returns how many of them were pending.
    pub fn acknowledge(&mut self, group: &[u8], mut ids: Vec<StreamId>) -> usize {
        let groups = &mut self.collection.0.groups;
        let is_known = groups.edit(group, |it| ids.retain(|&id| it.acknowledge(id))).is_some();
        let count = if is_known { ids.len() } else { 0 };
        self.record_if(count > 0, &StreamChange::Acknowledge(group, ids.into()));
        count
    }

    /// Passes on whether the change was made.
    fn record_if(&mut self, was_made: bool, change: &StreamChange<'_>) -> bool {
        if was_made {
            self.record_with(|log| change.encode(log));
        }
        was_made
    }
}

impl Keyed for ConsumerGroup {
    type Key = [u8];

    fn key(&self) -> &[u8] {
        &self.name
    }

    fn heap_bytes(&self) -> usize {
        block_size(self.name.len()) + self.pending.heap_bytes() + self.consumers.heap_bytes()
    }
}

impl Keyed for Consumer {
    type Key = [u8];

    fn key(&self) -> &[u8] {
        &self.name
    }

    fn heap_bytes(&self) -> usize {
        const ARC_COUNTS_BYTES: usize = 2 * size_of::<usize>();
        block_size(ARC_COUNTS_BYTES + self.name.len()) + self.pending.heap_bytes()
    }
}

impl Keyed for Pending {
    type Key = StreamId;

    fn key(&self) -> &StreamId {
        &self.delivery.id
    }
}

impl Keyed for StreamId {
    type Key = Self;

    fn key(&self) -> &Self {
        self
    }
}
