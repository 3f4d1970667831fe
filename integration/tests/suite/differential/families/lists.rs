use super::Family;
use super::Frequency::*;

pub const LINES: Family = &[
    (Often, "LPUSH <list> <member>..."),
    (Often, "RPUSH <list> <member>..."),
    (Usual, "RPUSH <number_list> <float>..."),
    (Seldom, "RPUSH <list> (<member> | <serial>)*BULK"),
    (Rare, "LPUSH <list> (<page> | <member>)..."),
    (Usual, "LPUSHX <list> <member>..."),
    (Usual, "RPUSHX <list> <member>..."),
    (Usual, "LPOP <list> [<count>]"),
    (Usual, "RPOP <list> [<count>]"),
    (Usual, "LMPOP <n> <list>*N (LEFT | RIGHT) [COUNT <count>]"),
    (Usual, "LLEN <list>"),
    (Usual, "LINDEX <list> <index>"),
    (Usual, "LRANGE <list> <start> <stop>"),
    (Usual, "LPOS <list> <member> [RANK <index>] [COUNT <count>] [MAXLEN <count>]"),
    (Usual, "LSET <list> <index> <member>"),
    (Rare, "LSET <list> <index> <page>"),
    (Usual, "LINSERT <list> (BEFORE | AFTER) <member> <member>"),
    (Rare, "LINSERT <list> (BEFORE | AFTER) <member> <page>"),
    (Usual, "LREM <list> <index> <member>"),
    (Seldom, "LTRIM <list> <start> <stop>"),
    (Usual, "LMOVE <list> <list> (LEFT | RIGHT) (LEFT | RIGHT)"),
    (Usual, "RPOPLPUSH <list> <list>"),
];
