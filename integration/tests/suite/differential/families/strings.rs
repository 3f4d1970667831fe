use super::Family;
use super::Frequency::*;

pub const LINES: Family = &[
    (
        Often,
        "SET <string> <value> [NX | XX] [GET] [EX <seconds> | PX <millis> | EXAT <unix_seconds> | PXAT <unix_millis> | KEEPTTL]",
    ),
    (Usual, "SET <counter> <integer>"),
    (Usual, "SETNX <string> <value>"),
    (Usual, "SETEX <string> <seconds> <value>"),
    (Usual, "PSETEX <string> <millis> <value>"),
    (Usual, "MSET (<string> <text>)..."),
    (Usual, "MSETNX (<string> <value>)..."),
    (Usual, "GET <string>"),
    (Usual, "MGET (<string> | <key>)..."),
    (Usual, "GETSET <string> <value>"),
    (Usual, "GETDEL <string>"),
    (
        Usual,
        "GETEX <string> [EX <seconds> | PX <millis> | EXAT <unix_seconds> | PXAT <unix_millis> | PERSIST]",
    ),
    (Usual, "STRLEN <string>"),
    (Usual, "APPEND <string> <value>"),
    (Usual, "SETRANGE <string> <offset> <value>"),
    (Usual, "GETRANGE <string> <start> <stop>"),
    (Usual, "SUBSTR <string> <start> <stop>"),
    (Usual, "INCR <counter>"),
    (Usual, "DECR <counter>"),
    (Usual, "INCRBY <counter> <integer>"),
    (Usual, "DECRBY <counter> <integer>"),
    (Usual, "INCRBYFLOAT <counter> <float>"),
    (Usual, "LCS <string> <string> [LEN]"),
    (Usual, "LCS <string> <string> IDX [MINMATCHLEN <index>] [WITHMATCHLEN]"),
];
