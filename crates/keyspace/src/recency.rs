//! The stamp that each use leaves in an entry, from which eviction tells cold keys from hot ones.
//!
//! Under an LFU policy it is Redis's logarithmic counter, with the minute of the last use above it.
//! Otherwise it is the time of the last use. After a switch between the two, a key's stamp means
//! nothing until the key is used again.

use fastrand::Rng;

use crate::entry::ACCESS_MASK;
use crate::{Eviction, Order, UnixMillis};

/// Twenty times finer than Redis's clock, which lets a cache that turns over in seconds still tell
/// its keys apart. It wraps after 155 days.
const TICK_MILLIS: u64 = 50;

/// A job carries the time of its submission, so a stamp can be slightly in its future.
const FUTURE_TICKS_MAX: u32 = 60_000 / TICK_MILLIS as u32;

/// A new key starts here, so that it is not the first to go before it had a chance to be used.
const FREQUENCY_OF_NEW: u8 = 5;

/// A key that comes from elsewhere counts as idle for no longer than this, which is some days short
/// of where the clock wraps.
const IDLE_SECONDS_MAX: u64 = 150 * 24 * 60 * 60;

/// How a key was used before it came here.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Recency {
    IdleSeconds(u64),
    Frequency(u8),
}

impl Eviction {
    #[inline]
    pub fn tracks_frequency(&self) -> bool {
        self.policy.is_some_and(|policy| policy.order == Order::LeastFrequent)
    }

    #[inline]
    pub(crate) fn first_stamp(&self, now: UnixMillis) -> u32 {
        if self.tracks_frequency() { frequency_stamp(FREQUENCY_OF_NEW, now) } else { ticks(now) }
    }

    /// A key counts as new unless `recency` is of the kind that the policy tracks.
    pub(crate) fn stamp_for(&self, recency: Option<Recency>, now: UnixMillis) -> u32 {
        match (recency, self.tracks_frequency()) {
            (Some(Recency::Frequency(frequency)), true) => frequency_stamp(frequency, now),
            (Some(Recency::IdleSeconds(seconds)), false) => {
                let idle_ticks = seconds.min(IDLE_SECONDS_MAX) * 1000 / TICK_MILLIS;
                ticks(now).wrapping_sub(idle_ticks as u32) & ACCESS_MASK
            }
            _ => self.first_stamp(now),
        }
    }

    #[inline]
    pub(crate) fn next_stamp(&self, stamp: u32, now: UnixMillis, rng: &mut Rng) -> u32 {
        if !self.tracks_frequency() {
            return ticks(now);
        }
        let frequency = self.frequency(stamp, now);
        let odds =
            u64::from(frequency.saturating_sub(FREQUENCY_OF_NEW)) * u64::from(self.lfu_log_factor);
        frequency_stamp(frequency.saturating_add((rng.u64(..=odds) == 0).into()), now)
    }

    /// Whether the key was used in the last second, or as near to that as its stamp can tell.
    pub(crate) fn is_in_use(&self, stamp: u32, now: UnixMillis) -> bool {
        match self.tracks_frequency() {
            true => elapsed(stamp >> 8, minutes(now), ACCESS_MASK >> 8, 1) <= 1,
            false => idle_millis(stamp, now) <= 1000,
        }
    }

    /// The counter, less one for each `lfu-decay-time` since the last use.
    pub(crate) fn frequency(&self, stamp: u32, now: UnixMillis) -> u8 {
        let idle_minutes = elapsed(stamp >> 8, minutes(now), ACCESS_MASK >> 8, 1);
        let decay = idle_minutes.checked_div(self.lfu_decay_minutes).unwrap_or(0);
        (stamp & 0xff).saturating_sub(decay) as u8
    }
}

pub(crate) fn idle_millis(stamp: u32, now: UnixMillis) -> u64 {
    u64::from(elapsed(stamp, ticks(now), ACCESS_MASK, FUTURE_TICKS_MAX)) * TICK_MILLIS
}

/// The distance on a clock that wraps at `mask`, or zero if `then` is just ahead of `now`.
fn elapsed(then: u32, now: u32, mask: u32, ahead_max: u32) -> u32 {
    if then.wrapping_sub(now) & mask <= ahead_max { 0 } else { now.wrapping_sub(then) & mask }
}

#[inline]
fn ticks(now: UnixMillis) -> u32 {
    (now.0 as u64 / TICK_MILLIS) as u32 & ACCESS_MASK
}

fn minutes(now: UnixMillis) -> u32 {
    (now.0 as u64 / 60_000) as u32
}

fn frequency_stamp(frequency: u8, now: UnixMillis) -> u32 {
    (minutes(now) << 8 | u32::from(frequency)) & ACCESS_MASK
}
