use super::Family;
use super::Frequency::*;

pub const LINES: Family = &[
    (Usual, "DEL <key>..."),
    (Usual, "UNLINK <key>..."),
    (Usual, "EXISTS <key>..."),
    (Usual, "TOUCH <key>..."),
    (Usual, "TYPE <key>"),
    (Usual, "KEYS <glob>"),
    (Usual, "RANDOMKEY"),
    (Usual, "SCAN 0 [MATCH <glob>] [COUNT <count>] [TYPE (string | hash | list | set | ZSET | x)]"),
    (Usual, "RENAME (<string> <string> | <hash> <hash> | <set> <set> | <key> <key>)"),
    (Seldom, "RENAMENX (<list> <list> | <zset> <zset> | <key> <key>)"),
    (Usual, "COPY (<hash> <hash> | <list> <list> | <zset> <zset>) [DB <db>] [REPLACE]"),
    (Seldom, "COPY (<set> <set> | <key> <key>) [DB <db>] [REPLACE]"),
    (Seldom, "MOVE <key> <db>"),
    (Usual, "DUMP <key>"),
    (
        Usual,
        "RESTORE (<string> (0 | <millis>) <string_payload> | <hash> 0 <hash_payload> | <list> 0 <list_payload> | <set> 0 <set_payload> | <zset> 0 <zset_payload>) [REPLACE] [IDLETIME <integer> | FREQ <count>]",
    ),
    (Seldom, "RESTORE <key> <unix_millis> (<string_payload> | <set_payload>) ABSTTL [REPLACE]"),
    (Usual, "OBJECT (ENCODING | ENCODING | REFCOUNT | IDLETIME | FREQ) <key>"),
    (Rare, "OBJECT HELP"),
    (Usual, "SORT (<number_list> | <number_set>) [LIMIT <start> <limit>] [DESC] [STORE <list>]"),
    (
        Often,
        "SORT (<list> | <set> | <zset>) [BY (<sort_pattern> | nosort)] [LIMIT <start> <limit>] [(GET (<sort_pattern> | #))...] [ASC | DESC] [ALPHA] [STORE <list>]",
    ),
    (
        Usual,
        "SORT_RO (<list> | <set> | <zset>) [ALPHA] [ASC | DESC] [GET <sort_pattern>] [LIMIT <start> <limit>] [BY (<sort_pattern> | nosort)]",
    ),
];
