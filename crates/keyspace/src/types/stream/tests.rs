use std::collections::BTreeMap;

use fastrand::Rng;

use super::*;
use crate::stored::{decode_image, encode_image};
use crate::{KeyHasher, Kind, PackLimits, Packing, UnixMillis, Value, ValueRef};

fn packing(stream_node_entries: usize, stream_node_bytes: usize) -> Packing {
    let limits = PackLimits { stream_node_entries, stream_node_bytes, ..PackLimits::default() };
    Packing::new(limits, KeyHasher::new(1))
}

fn image(stream: &Stream) -> Vec<u8> {
    let mut image = Vec::new();
    encode_image(ValueRef::Stream(stream), &mut image);
    image
}

/// With other limits than any stream was built with, since they must not matter.
fn decode(image: &[u8], changes: &[u8]) -> Option<Stream> {
    match decode_image(Kind::Stream, image.into(), changes, &packing(1, 1)) {
        Ok(Value::Stream(stream)) => Some(stream),
        _ => None,
    }
}

fn words(entry: StreamEntry<'_>) -> Vec<Vec<u8>> {
    entry.fields().flat_map(|(name, value)| [name.to_vec(), value.to_vec()]).collect()
}

const GROUP: &[u8] = b"group";

#[derive(Default)]
struct Model {
    entries: BTreeMap<StreamId, Vec<Vec<u8>>>,
    pending: BTreeMap<StreamId, (Vec<u8>, Delivery)>,
}

impl Model {
    /// Makes one random change to both.
    fn step(&mut self, stream: &mut Edit<'_, Stream>, rng: &mut Rng) {
        let (id, consumer) = (some_id(stream, rng), [rng.u8(b'a'..b'e')]);
        match rng.u8(..32) {
            0..16 => {
                let last = stream.history().last_id;
                let id = last.next_at(UnixMillis(last.millis as i64 + rng.i64(0..2))).unwrap();
                let field = |_| [["a", "a", "a", "7"][rng.usize(..4)].into(), some_value(rng)];
                let words: Vec<Vec<u8>> = (0..1 + id.millis % 7 / 6).flat_map(field).collect();
                stream.append(id, words.iter().map(Vec::as_slice));
                self.entries.insert(id, words);
            }
            16..21 => assert_eq!(stream.delete(id), self.entries.remove(&id).is_some()),
            21 => self.trim(stream, id, rng),
            22 => {
                let history = StreamHistory { last_id: id, ..stream.history() };
                let is_above_all = self.entries.keys().all(|&other| other <= id);
                assert_eq!(stream.set_history(history), is_above_all);
            }
            23..28 => {
                let delivery = Delivery { id, at: UnixMillis(rng.i64(..)), count: rng.u64(..) };
                let entries_read = rng.bool().then(|| rng.u64(..));
                stream.set_group(GROUP, GroupProgress { last_delivered: id, entries_read });
                assert!(stream.see_consumer(GROUP, &consumer, delivery.at));
                assert!(stream.assign(GROUP, &consumer, &[delivery]));
                self.pending.insert(id, (consumer.into(), delivery));
            }
            28..31 => {
                let expected = usize::from(self.pending.remove(&id).is_some());
                assert_eq!(stream.acknowledge(GROUP, vec![id, id]), expected);
            }
            _ if rng.u8(..8) == 0 => {
                stream.remove_group(GROUP);
                self.pending.clear();
            }
            _ => {
                let owned = self.pending.extract_if(.., |_, (owner, _)| *owner == consumer).count();
                assert_eq!(stream.remove_consumer(GROUP, &consumer).unwrap_or(0), owned);
            }
        }
    }

    fn trim(&mut self, stream: &mut Edit<'_, Stream>, id: StreamId, rng: &mut Rng) {
        let len = rng.usize(..=2 * stream.len());
        let (to, excess) = match rng.bool() {
            true => (TrimTo::Len(len), self.entries.len().saturating_sub(len)),
            false => (TrimTo::Id(id), self.entries.range(..id).count()),
        };
        let exact = stream.plan_trim(to, TrimPrecision::Exact);
        let rough = stream.plan_trim(to, TrimPrecision::Nodes { entries_max: 10 });
        assert_eq!(exact.entries(), excess);
        assert!(rough.entries() <= excess.min(10));
        let plan = if rng.bool() { exact } else { rough };
        assert!(stream.trim(plan));
        (0..plan.entries()).for_each(|_| _ = self.entries.pop_first());
    }

    fn check(&self, stream: &Stream, rng: &mut Rng) {
        let (start, end) = (some_id(stream, rng), some_id(stream, rng));
        let within = self.entries.iter().filter(|(id, _)| (start..=end).contains(id));
        let expected = within.map(|(id, words)| (*id, words.clone()));
        let read = |entry: StreamEntry<'_>| (entry.id(), words(entry));
        assert!(stream.range(start..=end).map(read).eq(expected.clone()));
        assert!(stream.range_back(start..=end).map(read).eq(expected.rev()));
        assert_eq!(stream.get(start).map(words).as_ref(), self.entries.get(&start));
        assert!(stream.iter().map(|entry| entry.id()).eq(self.entries.keys().copied()));
        assert_eq!(stream.len(), self.entries.len());
        assert_eq!(stream.top_id(), self.entries.keys().next_back().copied().unwrap_or_default());

        let Some(group) = stream.group(GROUP) else { return assert!(self.pending.is_empty()) };
        let read = |it: &Pending| (it.consumer().to_vec(), it.delivery);
        assert!(group.pending_from(StreamId::ZERO).map(read).eq(self.pending.values().cloned()));
        for consumer in group.consumers() {
            let owned = self.pending.values().filter(|(owner, _)| owner == consumer.name());
            assert_eq!(consumer.pending_count(), owned.clone().count());
            assert!(group.pending_of(consumer, StreamId::ZERO).map(read).eq(owned.cloned()));
        }
    }
}

fn some_id(stream: &Stream, rng: &mut Rng) -> StreamId {
    let reach = if rng.bool() { 2 } else { 20 };
    StreamId::new(
        (stream.history().last_id.millis + 1).saturating_sub(rng.u64(..=reach)),
        rng.u64(..2),
    )
}

fn some_value(rng: &mut Rng) -> Vec<u8> {
    match rng.u8(..20) {
        0 => vec![rng.u8(..); rng.usize(..5000)],
        1..10 => (rng.i64(..) >> rng.u8(..64)).to_string().into(),
        _ => vec![rng.u8(..); rng.usize(..40)],
    }
}

#[test]
fn acts_like_its_model_and_comes_back_from_an_image_and_changes() {
    for (seed, packing) in [(1, packing(3, 0)), (2, packing(100, 300)), (3, packing(0, 0))] {
        let (mut stream, mut model, mut rng) =
            (Stream::default(), Model::default(), Rng::with_seed(seed));
        for _ in 0..60 {
            let (before, mut changes) = (image(&stream), Vec::new());
            for _ in 0..50 {
                model.step(&mut Edit::new(&mut stream, &packing, Some(&mut changes)), &mut rng);
                model.check(&stream, &mut rng);
            }
            let replayed = decode(&before, &changes).unwrap();
            assert!(image(&replayed) == image(&stream));
            model.check(&replayed, &mut rng);
            // A byte count that had drifted would underflow as the copy is edited.
            stream = if rng.bool() { replayed } else { stream.clone() };
        }
    }
}

#[test]
fn a_damaged_image_is_refused_or_makes_a_sound_stream() {
    let (packing, mut rng) = (packing(3, 0), Rng::with_seed(4));
    for _ in 0..40 {
        let (mut stream, mut model, mut changes) =
            (Stream::default(), Model::default(), Vec::new());
        let mut edit = Edit::new(&mut stream, &packing, Some(&mut changes));
        (0..30).for_each(|_| model.step(&mut edit, &mut rng));
        for _ in 0..100 {
            let mut damaged = changes.clone();
            damaged[rng.usize(..changes.len())] =
                if rng.bool() { rng.u8(..32) } else { rng.u8(..) };
            let Some(stream) = decode(&[], &damaged) else { continue };
            assert_eq!(stream.iter().count(), stream.len());
            assert!(stream.iter().all(|entry| stream.get(entry.id()).is_some()));
            assert!(image(&decode(&image(&stream), &[]).unwrap()) == image(&stream));
        }
    }
}

#[test]
fn an_emptied_node_takes_ids_below_its_base() {
    let id = |millis| StreamId::new(millis, 0);
    let stream = packing(3, 0).build::<Stream>(|stream| {
        let add = |stream: &mut Edit<'_, Stream>, millis| {
            stream.append(id(millis), [&b"f"[..], b"v"].into_iter());
        };
        [50, 60].into_iter().for_each(|millis| add(stream, millis));
        stream.delete(id(60));
        stream.trim(stream.plan_trim(TrimTo::Id(id(55)), TrimPrecision::Exact));
        stream.set_history(StreamHistory { last_id: id(1), ..stream.history() });
        [2, 3].into_iter().for_each(|millis| add(stream, millis));
    });
    for stream in [decode(&image(&stream), &[]).unwrap(), stream] {
        assert!(stream.nodes().map(StreamNode::floor).eq([id(2), id(3)]));
        assert!(stream.get(id(2)).is_some() && stream.get(id(3)).is_some());
    }
}

#[test]
fn a_short_entry_takes_a_few_bytes() {
    let stream = packing(100, 4096).build::<Stream>(|stream| {
        for number in 1..=10_000 {
            let (id, value) = (StreamId::new(1_700_000_000_000 + number, 0), number.to_string());
            stream.append(id, [b"temperature", value.as_bytes()].into_iter());
        }
    });
    assert_eq!(stream.node_count(), 100);
    // Redis takes 13.
    assert!(stream.heap_bytes() < 10 * stream.len(), "{}", stream.heap_bytes());
}
