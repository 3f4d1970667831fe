use super::Family;
use super::Frequency::*;

pub const LINES: Family = &[
    (Often, "HSET <hash> (<member> <value>)..."),
    (Seldom, "HSET <hash> (<serial_name> <integer>)*BULK"),
    (Usual, "HMSET <hash> (<member> <value>)..."),
    (Usual, "HSETNX <hash> <member> <value>"),
    (Usual, "HGET <hash> <member>"),
    (Usual, "HMGET <hash> <member>..."),
    (Usual, "HDEL <hash> <member>..."),
    (Seldom, "HDEL <hash> (<serial_name> | <member>)*BULK"),
    (Usual, "HEXISTS <hash> <member>"),
    (Usual, "HLEN <hash>"),
    (Usual, "HSTRLEN <hash> <member>"),
    (Usual, "HKEYS <hash>"),
    (Usual, "HVALS <hash>"),
    (Usual, "HGETALL <hash>"),
    (Usual, "HINCRBY <hash> <member> <integer>"),
    (Usual, "HINCRBYFLOAT <hash> <member> <float>"),
    (Usual, "HRANDFIELD <hash> [<signed_count> | <signed_count> WITHVALUES]"),
    (Usual, "HSCAN <hash> 0 [MATCH <glob>] [COUNT <count>]"),
];
