//! Most entries get the next id of millisecond 7, so that few are refused as too small.

use super::Family;
use super::Frequency::*;

pub const LINES: Family = &[
    (Often, "XADD <stream> 7-* (<member> <member>)..."),
    (Often, "XADD <stream> [NOMKSTREAM] (7-* | 7-* | <id>) a <member> b <member>"),
    (
        Usual,
        "XADD <stream> (MAXLEN [= | ~] <length> | MINID [= | ~] <id>) [LIMIT <count>] 7-* a <value>",
    ),
    (Seldom, "XTRIM <stream> (MAXLEN [= | ~] <length> | MINID [= | ~] <id>) [LIMIT <count>]"),
    (Usual, "XDEL <stream> <id>..."),
    (Seldom, "XLEN <stream>"),
    (Usual, "XRANGE <stream> <first_id> <last_id> [COUNT <count>]"),
    (Usual, "XREVRANGE <stream> <last_id> <first_id> [COUNT <count>]"),
    (Usual, "XREAD [COUNT <count>] STREAMS <stream>*N (<id> | <id> | 0 | $)*N"),
    (Seldom, "XREAD BLOCK <brief_millis> STREAMS <stream>*N (<id> | 0)*N"),
    (Seldom, "XSETID <stream> <id> [ENTRIESADDED <length>] [MAXDELETEDID <id>]"),
    (Often, "XGROUP CREATE <stream> <group> (0 | $ | <id>) [MKSTREAM] [ENTRIESREAD <integer>]"),
    (Usual, "XGROUP SETID <stream> <group> (0 | $ | <id>) [ENTRIESREAD <integer>]"),
    (Usual, "XGROUP (CREATECONSUMER | DELCONSUMER) <stream> <group> <consumer>"),
    (Seldom, "XGROUP DESTROY <stream> <group>"),
    (Rare, "XGROUP HELP"),
    (Often, "XREADGROUP GROUP <group> <consumer> [COUNT <count>] [NOACK] STREAMS <stream> >"),
    (Usual, "XREADGROUP GROUP <group> <consumer> STREAMS <stream>*N (> | 0 | <id>)*N"),
    (Seldom, "XREADGROUP GROUP <group> <consumer> BLOCK <brief_millis> STREAMS <stream> (> | 0)"),
    (Usual, "XACK <stream> <group> <id>..."),
    (
        Usual,
        "XPENDING <stream> <group> [[IDLE <min_idle>] <first_id> <last_id> <count> [<consumer>]]",
    ),
    (
        Often,
        "XCLAIM <stream> <group> <consumer> <min_idle> <id>... [IDLE <idle> | TIME <count>] [RETRYCOUNT <count>] [FORCE] [JUSTID] [LASTID <id>]",
    ),
    (
        Usual,
        "XAUTOCLAIM <stream> <group> <consumer> <min_idle> <first_id> [COUNT <count>] [JUSTID]",
    ),
    (Usual, "XINFO STREAM <stream> [FULL [COUNT <count>]]"),
    (Usual, "XINFO (GROUPS <stream> | CONSUMERS <stream> <group>)"),
    (Rare, "XINFO HELP"),
    (Seldom, "COPY <stream> <stream> [DB <db>] REPLACE"),
];
