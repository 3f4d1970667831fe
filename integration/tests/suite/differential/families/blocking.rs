//! Nobody feeds these while they wait, so they time out. [`waiters`](super::super::waiters) has the
//! rest.

use super::Family;
use super::Frequency::*;

pub const LINES: Family = &[
    (Seldom, "BLPOP <list>... <brief_seconds>"),
    (Seldom, "BRPOP <list>... <brief_seconds>"),
    (Seldom, "BLMOVE <list> <list> (LEFT | RIGHT) (LEFT | RIGHT) <brief_seconds>"),
    (Seldom, "BRPOPLPUSH <list> <list> <brief_seconds>"),
    (Seldom, "BLMPOP <brief_seconds> <n> <list>*N (LEFT | RIGHT) [COUNT <count>]"),
    (Seldom, "BZPOPMIN <zset>... <brief_seconds>"),
    (Seldom, "BZPOPMAX <zset>... <brief_seconds>"),
    (Seldom, "BZMPOP <brief_seconds> <n> <zset>*N (MIN | MAX) [COUNT <count>]"),
];
