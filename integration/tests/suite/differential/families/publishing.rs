use super::Family;
use super::Frequency::*;

pub const LINES: Family = &[
    (Usual, "PUBLISH <channel> <value>"),
    (Seldom, "SPUBLISH <channel> <value>"),
    (Seldom, "PUBSUB (CHANNELS | SHARDCHANNELS) [<glob>]"),
    (Seldom, "PUBSUB (NUMSUB | SHARDNUMSUB) [<channel>...]"),
    (Rare, "PUBSUB (NUMPAT | HELP)"),
];
