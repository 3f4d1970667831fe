//! A whole stream, as the changes that build it. Deleted entries are among them, because they count
//! towards the limits of their nodes.

use super::stream_change::decode_words;
use super::{Decoder, Malformed, StreamChange, encode_words};
use crate::{Edit, Stream, StreamId};

pub(super) fn encode(stream: &Stream, out: &mut Vec<u8>) {
    for node in stream.nodes() {
        StreamChange::OpenNode(node.base()).encode(out);
        encode_words(node.names(), out);
        for entry in node.entries() {
            StreamChange::Push(entry.head()).encode(out);
            encode_words(entry.words(), out);
        }
    }
    StreamChange::SetHistory(stream.history()).encode(out);
    for group in stream.groups() {
        StreamChange::SetGroup(group.name(), group.progress()).encode(out);
        for consumer in group.consumers() {
            StreamChange::SeeConsumer(group.name(), consumer.name(), consumer.seen_at())
                .encode(out);
            if consumer.pending_count() > 0 {
                let deliveries = group.pending_of(consumer, StreamId::ZERO).map(|it| it.delivery);
                StreamChange::Assign(group.name(), consumer.name(), deliveries.collect())
                    .encode(out);
            }
        }
    }
}

/// Only changes that did something are recorded, so one that cannot be made is damage.
pub(super) fn replay(stream: &mut Edit<'_, Stream>, changes: &[u8]) -> Result<(), Malformed> {
    let (mut input, mut words) = (Decoder(changes), Vec::new());
    while !input.is_empty() {
        let was_made = match StreamChange::decode(&mut input)? {
            StreamChange::OpenNode(base) => {
                decode_words(&mut input, &mut words)?;
                stream.open_node(base, words.iter().copied())
            }
            StreamChange::Push(head) => {
                decode_words(&mut input, &mut words)?;
                stream.push(head, words.iter().copied())
            }
            StreamChange::Delete(id) => stream.delete(id),
            StreamChange::Trim(plan) => stream.trim(plan),
            StreamChange::SetHistory(history) => stream.set_history(history),
            StreamChange::SetGroup(group, progress) => {
                stream.set_group(group, progress);
                true
            }
            StreamChange::RemoveGroup(group) => stream.remove_group(group),
            StreamChange::SeeConsumer(group, name, at) => stream.see_consumer(group, name, at),
            StreamChange::RemoveConsumer(group, name) => {
                stream.remove_consumer(group, name).is_some()
            }
            StreamChange::Assign(group, name, deliveries) => {
                stream.assign(group, name, &deliveries)
            }
            StreamChange::Acknowledge(group, ids) => stream.acknowledge(group, ids.into()) > 0,
        };
        if !was_made {
            return Err(Malformed);
        }
    }
    Ok(())
}
