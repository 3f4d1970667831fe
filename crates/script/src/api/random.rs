//! `math.random`, with the generator of POSIX's `lrand48`, as in Redis.

use std::sync::atomic::{AtomicU64, Ordering};

use crate::vm::{Frame, Native, Return};

pub const FUNCTIONS: &[(&str, Native)] = &[("random", random), ("randomseed", randomseed)];

const SEED_LOW_BITS: u64 = 0x330e;

/// One sequence for the process. With one each, the engines would all deal the same numbers.
static SHARED: AtomicU64 = AtomicU64::new(0x1234_abcd << 16 | SEED_LOW_BITS);

/// A run that sets a seed has a sequence of its own from then on, which no other run disturbs.
#[derive(Default)]
pub struct Random {
    seeded: Option<u64>,
}

impl Random {
    /// A number from 0 up to, but not including, 1.
    fn next(&mut self) -> f64 {
        let advance =
            |state: u64| state.wrapping_mul(0x5_deec_e66d).wrapping_add(0xb) & ((1 << 48) - 1);
        let state = match self.seeded {
            Some(state) => *self.seeded.insert(advance(state)),
            None => advance(SHARED.update(Ordering::Relaxed, Ordering::Relaxed, advance)),
        };
        f64::from((state >> 17) as i32 % i32::MAX) / f64::from(i32::MAX)
    }
}

fn random(lua: &mut Frame<'_>) -> Return {
    let fraction = lua.session().random.next();
    let (low, high) = match lua.top() {
        0 => {
            lua.push(fraction);
            return Return::Values(1);
        }
        1 => (1, lua.check_integer(1) as i32),
        2 => (lua.check_integer(1) as i32, lua.check_integer(2) as i32),
        _ => lua.fail("wrong number of arguments"),
    };
    if low > high {
        lua.fail_argument(lua.top(), "interval is empty");
    }
    let width = high.wrapping_sub(low).wrapping_add(1);
    lua.push((fraction * f64::from(width)).floor() + f64::from(low));
    Return::Values(1)
}

fn randomseed(lua: &mut Frame<'_>) -> Return {
    let seed = lua.check_integer(1) as u32;
    lua.session().random.seeded = Some(u64::from(seed) << 16 | SEED_LOW_BITS);
    Return::Values(0)
}
