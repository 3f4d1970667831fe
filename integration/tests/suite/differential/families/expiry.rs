use super::Family;
use super::Frequency::*;

pub const LINES: Family = &[
    (Usual, "EXPIRE <key> <seconds> [NX | XX | GT | LT | XX GT | XX LT]"),
    (Usual, "PEXPIRE <key> <millis> [NX | XX | GT | LT | XX GT | XX LT]"),
    (Usual, "EXPIREAT <key> <unix_seconds> [NX | XX | GT | LT | XX GT | XX LT]"),
    (Usual, "PEXPIREAT <key> <unix_millis> [NX | XX | GT | LT | XX GT | XX LT]"),
    (Usual, "PERSIST <key>"),
    (Usual, "TTL <key>"),
    (Usual, "PTTL <key>"),
    (Usual, "EXPIRETIME <key>"),
    (Usual, "PEXPIRETIME <key>"),
];
