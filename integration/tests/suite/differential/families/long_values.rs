//! Values that the disk tier stores in each of its ways: in a record, in a value file, and as an image
//! with edits. Only the runs with NDS mix these in. The strings have keys of their own, out of the
//! reach of LCS.

use super::Family;
use super::Frequency::*;

pub const LINES: Family = &[
    (Often, "SET <long_string> <long> [NX | XX] [GET] [PXAT <unix_millis> | KEEPTTL]"),
    (Usual, "MSET (<long_string> <long>)..."),
    (Often, "APPEND <long_string> (<value> | <value> | <value> | <long>)"),
    (Often, "SETRANGE <long_string> (<offset> | <count>) (<value> | <value> | <long>)"),
    (Usual, "(GET | STRLEN | TYPE | EXISTS | PEXPIRETIME | PERSIST | DUMP) <long_string>"),
    (Usual, "GETRANGE <long_string> <start> <stop>"),
    (Usual, "MGET <long_string>..."),
    (Usual, "(PEXPIREAT <long_string> <unix_millis> | GETEX <long_string> PXAT <unix_millis>)"),
    (Seldom, "(DEL | GETDEL) <long_string>"),
    (Usual, "(RENAME | RENAMENX) <long_string> <long_string>"),
    (Usual, "COPY <long_string> <long_string> [DB <db>] [REPLACE]"),
    (Seldom, "MOVE <long_string> <db>"),
    (Usual, "(LPUSH | RPUSH) <list> <long>"),
    (Usual, "HSET <hash> <member> <long>"),
    (Usual, "SADD <set> <long>"),
    (Usual, "ZADD <zset> <integer> <long>"),
];
