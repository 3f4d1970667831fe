use super::Family;
use super::Frequency::*;

pub const LINES: Family = &[
    (Often, "SADD <set> <member>..."),
    (Often, "SADD (<set> | <number_set>) <integer>..."),
    (Seldom, "SADD (<set> | <number_set>) <serial>*BULK"),
    (Usual, "SREM <set> <member>..."),
    (Seldom, "SREM <set> (<serial> | <member>)*BULK"),
    (Usual, "SCARD <set>"),
    (Usual, "SISMEMBER <set> <member>"),
    (Usual, "SMISMEMBER <set> <member>..."),
    (Usual, "SMEMBERS (<set> | <number_set>)"),
    (Usual, "SMOVE <set> <set> <member>"),
    (Usual, "SPOP <set> [<count>]"),
    (Usual, "SRANDMEMBER <set> [<signed_count>]"),
    (Usual, "SINTER <set>..."),
    (Usual, "SUNION <set>..."),
    (Usual, "SDIFF <set>..."),
    (Usual, "SINTERCARD <n> <set>*N [LIMIT <count>]"),
    (Seldom, "SINTERSTORE <set> <set>..."),
    (Usual, "SUNIONSTORE <set> <set>..."),
    (Seldom, "SDIFFSTORE <set> <set>..."),
    (Usual, "SSCAN <set> 0 [MATCH <glob>] [COUNT <count>]"),
];
