use super::Family;
use super::Frequency::*;

pub const LINES: Family = &[
    (Often, "ZADD <zset> (<float> <member>)..."),
    (Often, "ZADD <zset> [NX | XX] [GT | LT] [CH] (<float> <member>)..."),
    (Usual, "ZADD <zset> [NX | XX] [GT | LT] [CH] INCR <float> <member>"),
    (Seldom, "ZADD <zset> (<float> <serial_name>)*BULK"),
    (Usual, "ZINCRBY <zset> <float> <member>"),
    (Usual, "ZREM <zset> <member>..."),
    (Seldom, "ZREM <zset> (<serial_name> | <member>)*BULK"),
    (Usual, "ZCARD <zset>"),
    (Usual, "ZSCORE <zset> <member>"),
    (Usual, "ZMSCORE <zset> <member>..."),
    (Usual, "ZRANK <zset> <member>"),
    (Usual, "ZREVRANK <zset> <member>"),
    (Usual, "ZCOUNT <zset> <min> <max>"),
    (Usual, "ZRANDMEMBER <zset> [<signed_count> | <signed_count> WITHSCORES]"),
    (Usual, "ZSCAN <zset> 0 [MATCH <glob>] [COUNT <count>]"),
    (Usual, "ZPOPMIN <zset> [<count>]"),
    (Usual, "ZPOPMAX <zset> [<count>]"),
    (Usual, "ZMPOP <n> <zset>*N (MIN | MAX) [COUNT <count>]"),
    // Ranges by rank and by score.
    (Usual, "ZRANGE <zset> <start> <stop> [REV] [WITHSCORES]"),
    (
        Usual,
        "ZRANGE <zset> (<min> <max> | <max> <min> REV) BYSCORE [LIMIT <start> <limit>] [WITHSCORES]",
    ),
    (Usual, "ZREVRANGE <zset> <start> <stop> [WITHSCORES]"),
    (Usual, "ZRANGEBYSCORE <zset> <min> <max> [WITHSCORES] [LIMIT <start> <limit>]"),
    (Usual, "ZREVRANGEBYSCORE <zset> <max> <min> [LIMIT <start> <limit>] [WITHSCORES]"),
    (Seldom, "ZRANGESTORE <zset> <zset> <start> <stop> [REV]"),
    (
        Seldom,
        "ZRANGESTORE <zset> <zset> (<min> <max> | <max> <min> REV) BYSCORE [LIMIT <start> <limit>]",
    ),
    (Seldom, "ZREMRANGEBYRANK <zset> <start> <stop>"),
    (Seldom, "ZREMRANGEBYSCORE <zset> <min> <max>"),
    // Ranges by name, on keys whose scores are all equal.
    (Often, "ZADD <lex_zset> (0 <member>)..."),
    (Rare, "ZADD <lex_zset> (0 <serial_name>)*BULK"),
    (Seldom, "SET <lex_string> <value>"),
    (Usual, "ZLEXCOUNT <lex_key> <lex_min> <lex_max>"),
    (
        Usual,
        "ZRANGE <lex_key> (<lex_min> <lex_max> | <lex_max> <lex_min> REV) BYLEX [LIMIT <start> <limit>]",
    ),
    (Usual, "ZRANGEBYLEX <lex_key> <lex_min> <lex_max> [LIMIT <start> <limit>]"),
    (Usual, "ZREVRANGEBYLEX <lex_key> <lex_max> <lex_min> [LIMIT <start> <limit>]"),
    (
        Seldom,
        "ZRANGESTORE <zset> <lex_key> (<lex_min> <lex_max> | <lex_max> <lex_min> REV) BYLEX [LIMIT <start> <limit>]",
    ),
    (Seldom, "ZREMRANGEBYLEX <lex_key> <lex_min> <lex_max>"),
    // Algebra.
    (
        Usual,
        "ZUNION <n> <zset_or_set>*N [WEIGHTS <float>*N] [AGGREGATE (SUM | MIN | MAX)] [WITHSCORES]",
    ),
    (
        Usual,
        "ZINTER <n> <zset_or_set>*N [WITHSCORES] [AGGREGATE (SUM | MIN | MAX)] [WEIGHTS <float>*N]",
    ),
    (Usual, "ZDIFF <n> <zset_or_set>*N [WITHSCORES]"),
    (Usual, "ZINTERCARD <n> <zset_or_set>*N [LIMIT <count>]"),
    (
        Usual,
        "ZUNIONSTORE <zset> <n> <zset_or_set>*N [WEIGHTS <float>*N] [AGGREGATE (SUM | MIN | MAX)]",
    ),
    (
        Seldom,
        "ZINTERSTORE <zset> <n> <zset_or_set>*N [WEIGHTS <float>*N] [AGGREGATE (SUM | MIN | MAX)]",
    ),
    (Seldom, "ZDIFFSTORE <zset> <n> <zset_or_set>*N"),
];
