use super::Family;
use super::Frequency::*;

pub const LINES: Family = &[
    (Usual, "SELECT 0"),
    (Rare, "SELECT <db>"),
    (Seldom, "DBSIZE"),
    (Rare, "SWAPDB <db> <db>"),
    (Rare, "FLUSHDB [ASYNC | SYNC]"),
    (Rare, "FLUSHALL [ASYNC | SYNC]"),
];
