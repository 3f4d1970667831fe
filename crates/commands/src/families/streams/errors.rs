//! The errors of streams, in Redis 7.0's words.

use crate::CommandError;
use crate::error::quoted;

errors! {
    // Ids
    INVALID_STREAM_ID = "ERR Invalid stream ID specified as stream command argument";
    INVALID_INTERVAL_START = "ERR invalid start ID for the interval";
    INVALID_INTERVAL_END = "ERR invalid end ID for the interval";

    // Entries
    XADD_ID_ZERO = "ERR The ID specified in XADD must be greater than 0-0";
    XADD_ID_TOO_SMALL =
        "ERR The ID specified in XADD is equal or smaller than the target stream top item";
    XADD_IDS_EXHAUSTED =
        "ERR The stream has exhausted the last possible ID, unable to add more items";
    XADD_TOO_LARGE = "ERR Elements are too large to be stored";
    XSETID_ADDED_NEGATIVE = "ERR entries_added must be positive";
    XSETID_BELOW_DELETED =
        "ERR The ID specified in XSETID is smaller than the provided max_deleted_entry_id";
    XSETID_BELOW_TOP = "ERR The ID specified in XSETID is smaller than the target stream top item";
    XSETID_ADDED_TOO_FEW =
        "ERR The entries_added specified in XSETID is smaller than the target stream length";

    // Trimming
    TRIM_TWO_THRESHOLDS =
        "ERR syntax error, MAXLEN and MINID options at the same time are not compatible";
    TRIM_MAXLEN_NEGATIVE = "ERR The MAXLEN argument must be >= 0.";
    TRIM_LIMIT_NEGATIVE = "ERR The LIMIT argument must be >= 0.";
    TRIM_LIMIT_NEEDS_THRESHOLD =
        "ERR syntax error, LIMIT cannot be used without specifying a trimming strategy";
    TRIM_LIMIT_NEEDS_TILDE = "ERR syntax error, LIMIT cannot be used without the special ~ option";
    XTRIM_NEEDS_THRESHOLD = "ERR syntax error, XTRIM must be called with a trimming strategy";

    // Reading
    XREAD_UNBALANCED =
        "ERR Unbalanced XREAD list of streams: for each stream key an ID or '$' must be specified.";
    XREAD_WITH_GROUP =
        "ERR The GROUP option is only supported by XREADGROUP. You called XREAD instead.";
    XREAD_WITH_NOACK =
        "ERR The NOACK option is only supported by XREADGROUP. You called XREAD instead.";
    XREAD_UNDELIVERED = "ERR The > ID can be specified only when calling XREADGROUP using the GROUP \
        <group> <consumer> option.";
    XREADGROUP_NEEDS_GROUP = "ERR Missing GROUP option for XREADGROUP";
    XREADGROUP_LAST_ID = "ERR The $ ID is meaningless in the context of XREADGROUP: you want to read \
        the history of this consumer by specifying a proper ID, or use the > ID to get new \
        messages. The $ ID would just return an empty result set.";
    AWAITED_STREAM_GONE = "UNBLOCKED the stream key no longer exists";
    AWAITED_GROUP_GONE = "NOGROUP the consumer group this client was blocked on no longer exists";

    // Groups
    GROUP_EXISTS = "BUSYGROUP Consumer Group name already exists";
    XGROUP_NEEDS_KEY = "ERR The XGROUP subcommand requires the key to exist. Note that for CREATE \
        you may want to use the MKSTREAM option to create an empty stream automatically.";
    INVALID_ENTRIES_READ = "ERR value for ENTRIESREAD must be positive or -1";
    XCLAIM_INVALID_MIN_IDLE = "ERR Invalid min-idle-time argument for XCLAIM";
    XCLAIM_INVALID_IDLE = "ERR Invalid IDLE option argument for XCLAIM";
    XCLAIM_INVALID_TIME = "ERR Invalid TIME option argument for XCLAIM";
    XCLAIM_INVALID_RETRYCOUNT = "ERR Invalid RETRYCOUNT option argument for XCLAIM";
    XAUTOCLAIM_INVALID_MIN_IDLE = "ERR Invalid min-idle-time argument for XAUTOCLAIM";
    XAUTOCLAIM_INVALID_COUNT = "ERR COUNT must be > 0";
}

impl CommandError {
    pub(super) fn no_such_group(key: &[u8], group: &[u8]) -> Self {
        Self::no_group(("No such consumer group", group), ("for key name", key), "")
    }

    pub(super) fn no_such_key_or_group(key: &[u8], group: &[u8]) -> Self {
        Self::no_group(("No such key", key), ("or consumer group", group), "")
    }

    pub(super) fn no_group_to_read(key: &[u8], group: &[u8]) -> Self {
        let ending = " in XREADGROUP with GROUP option";
        Self::no_group(("No such key", key), ("or consumer group", group), ending)
    }

    fn no_group(first: (&str, &[u8]), second: (&str, &[u8]), ending: &str) -> Self {
        let [first, second] = [first, second].map(|(words, name)| {
            [words.as_bytes(), b" '", quoted(name, usize::MAX), b"'"].concat()
        });
        Self::verbatim([b"NOGROUP ", &*first, b" ", &second, ending.as_bytes()].concat())
    }
}
