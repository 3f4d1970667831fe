//! The spikes of latency, by event: the worst of each second in which there was one.

use std::collections::{BTreeMap, VecDeque};

const SAMPLES_MAX: usize = 160;

#[derive(Default)]
pub(crate) struct Spikes {
    /// Unix seconds and milliseconds, oldest first. There is at least one.
    pub(crate) samples: VecDeque<(i64, u64)>,
    pub(crate) worst_millis: u64,
}

#[derive(Default)]
pub(crate) struct Latency {
    pub(crate) events: BTreeMap<&'static str, Spikes>,
}

impl Latency {
    pub(super) fn add(&mut self, event: &'static str, unix_seconds: i64, millis: u64) {
        let Spikes { samples, worst_millis } = self.events.entry(event).or_default();
        *worst_millis = millis.max(*worst_millis);
        let earlier = samples.pop_back_if(|(second, _)| *second == unix_seconds);
        samples.push_back((unix_seconds, earlier.map_or(millis, |(_, it)| it.max(millis))));
        if samples.len() > SAMPLES_MAX {
            samples.pop_front();
        }
    }

    pub(crate) fn of(&self, event: &[u8]) -> Option<&Spikes> {
        self.events.get(str::from_utf8(event).ok()?)
    }
}
