use super::Family;
use super::Frequency::*;

pub const LINES: Family = &[
    (Seldom, "PING [<value>]"),
    (Seldom, "ECHO <value>"),
    (Seldom, "CLIENT SETNAME <member>"),
    (Seldom, "CLIENT GETNAME"),
    (Rare, "RESET"),
    // The workload writes whole transactions itself. These turn up where they do not belong.
    (Seldom, "WATCH <key>..."),
    (Seldom, "UNWATCH"),
    (Rare, "EXEC"),
    (Rare, "DISCARD"),
];
