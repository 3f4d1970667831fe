//! Errors for clients, in Redis 7.0's words. Programs match on these texts, so they are kept here;
//! a family with many of its own has them in its `errors` module.

use std::borrow::Cow;

use keyspace::{Fault, WrongType};
use resp::{Args, ProtocolError};

/// Redis quotes no more than this of a client's text.
const QUOTED_BYTES_MAX: usize = 128;

/// An error reply, starting with its code.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct CommandError(Cow<'static, [u8]>);

/// Declares errors as constants of [`CommandError`].
macro_rules! errors {
    ($($name:ident = $text:literal;)+) => {
        impl $crate::CommandError {
            $(pub const $name: Self = Self::fixed($text);)+
        }
    };
}

errors! {
    WRONG_TYPE = "WRONGTYPE Operation against a key holding the wrong kind of value";
    SYNTAX = "ERR syntax error";
    NO_SUCH_KEY = "ERR no such key";

    // Numbers
    NOT_AN_INTEGER = "ERR value is not an integer or out of range";
    NOT_A_FLOAT = "ERR value is not a valid float";
    OUT_OF_RANGE = "ERR value is out of range";
    NOT_POSITIVE = "ERR value is out of range, must be positive";
    OVERFLOW = "ERR increment or decrement would overflow";
    DECREMENT_OVERFLOW = "ERR decrement would overflow";
    SUM_NOT_FINITE = "ERR increment would produce NaN or Infinity";
    NUMKEYS_NOT_POSITIVE = "ERR numkeys should be greater than 0";
    NUMKEYS_TOO_LARGE = "ERR Number of keys can't be greater than number of args";
    COUNT_NOT_POSITIVE = "ERR count should be greater than 0";
    LIMIT_NEGATIVE = "ERR LIMIT can't be negative";
    INVALID_CURSOR = "ERR invalid cursor";

    // Timeouts
    TIMEOUT_NOT_A_FLOAT = "ERR timeout is not a float or out of range";
    TIMEOUT_NOT_AN_INTEGER = "ERR timeout is not an integer or out of range";
    TIMEOUT_NEGATIVE = "ERR timeout is negative";

    // Strings
    OFFSET_OUT_OF_RANGE = "ERR offset is out of range";
    STRING_TOO_LONG = "ERR string exceeds maximum allowed size (proto-max-bulk-len)";
    LCS_NOT_STRINGS = "ERR The specified keys must contain string values";
    LCS_LEN_AND_IDX = "ERR If you want both the length and indexes, please just use IDX.";
    LCS_TOO_LARGE = "ERR Insufficient memory, transient memory for LCS exceeds proto-max-bulk-len";

    // Hashes
    FIELD_NOT_AN_INTEGER = "ERR hash value is not an integer";
    FIELD_NOT_A_FLOAT = "ERR hash value is not a float";
    INCREMENT_NOT_FINITE = "ERR value is NaN or Infinity";

    // Lists
    INDEX_OUT_OF_RANGE = "ERR index out of range";
    COUNT_NEGATIVE = "ERR COUNT can't be negative";
    MAXLEN_NEGATIVE = "ERR MAXLEN can't be negative";
    RANK_ZERO = "ERR RANK can't be zero: use 1 to start from the first match, 2 from the second ... \
        or use negative to start from the end of the list";

    // Sorted sets
    ZADD_NX_AND_XX = "ERR XX and NX options at the same time are not compatible";
    ZADD_GT_LT_NX = "ERR GT, LT, and/or NX options at the same time are not compatible";
    ZADD_INCR_PAIRS = "ERR INCR option supports a single increment-element pair";
    SCORE_IS_NAN = "ERR resulting score is not a number (NaN)";
    INVALID_SCORE_RANGE = "ERR min or max is not a float";
    INVALID_LEX_RANGE = "ERR min or max not valid string range item";
    INVALID_WEIGHT = "ERR weight value is not a float";
    LIMIT_NEEDS_BY =
        "ERR syntax error, LIMIT is only supported in combination with either BYSCORE or BYLEX";
    WITHSCORES_AND_BYLEX = "ERR syntax error, WITHSCORES not supported in combination with BYLEX";

    // Keys and databases
    SAME_OBJECT = "ERR source and destination objects are the same";
    NO_SUCH_DB = "ERR DB index is out of range";
    INVALID_FIRST_DB = "ERR invalid first DB index";
    INVALID_SECOND_DB = "ERR invalid second DB index";
    EXPIRE_NX_AND_OTHER = "ERR NX and XX, GT or LT options at the same time are not compatible";
    EXPIRE_GT_AND_LT = "ERR GT and LT options at the same time are not compatible";
    SORT_NOT_NUMBERS = "ERR One or more scores can't be converted into double";
    SORT_STORE_TOO_LARGE = "ERR Insufficient memory, the result of SORT exceeds proto-max-bulk-len";
    FREQUENCY_NOT_TRACKED = "ERR An LFU maxmemory policy is not selected, access frequency not \
        tracked. Please note that when switching between policies at runtime LRU and LFU data will \
        take some time to adjust.";
    IDLE_TIME_NOT_TRACKED = "ERR An LFU maxmemory policy is selected, idle time not tracked. Please \
        note that when switching between policies at runtime LRU and LFU data will take some time \
        to adjust.";

    // Serialized values
    KEY_EXISTS = "BUSYKEY Target key name already exists.";
    INVALID_TTL = "ERR Invalid TTL value, must be >= 0";
    INVALID_IDLE_TIME = "ERR Invalid IDLETIME value, must be >= 0";
    INVALID_FREQUENCY = "ERR Invalid FREQ value, must be >= 0 and <= 255";
    PAYLOAD_VERSION_OR_CHECKSUM = "ERR DUMP payload version or checksum are wrong";
    PAYLOAD_MALFORMED = "ERR Bad data format";
    PAYLOAD_TOO_LARGE = "ERR Insufficient memory, the expanded payload exceeds proto-max-bulk-len";

    // Transactions
    NESTED_MULTI = "ERR MULTI calls can not be nested";
    EXEC_WITHOUT_MULTI = "ERR EXEC without MULTI";
    DISCARD_WITHOUT_MULTI = "ERR DISCARD without MULTI";
    WATCH_IN_MULTI = "ERR WATCH inside MULTI is not allowed";
    NOT_IN_MULTI = "ERR Command not allowed inside a transaction";
    EXEC_ABORTED = "EXECABORT Transaction discarded because of previous errors.";
    TRANSACTION_TOO_LARGE = "ERR queued commands and watched keys exceed client-query-buffer-limit";

    // Connections
    TOO_MANY_CLIENTS = "ERR max number of clients reached";
    PROTECTED_MODE = "DENIED Ringkeep is running in protected mode: it has no password, so it \
        serves only loopback and Unix-socket clients. Set 'requirepass', or 'protected-mode no' if \
        the network is trusted, in the configuration or with CONFIG SET from the server's machine.";
    NO_AUTH = "NOAUTH Authentication required.";
    HELLO_NO_AUTH = "NOAUTH HELLO must be called with the client already authenticated, otherwise \
        the HELLO AUTH <user> <pass> option can be used to authenticate the client and select the \
        RESP protocol version at the same time";
    WRONG_PASSWORD = "WRONGPASS invalid username-password pair or user is disabled.";
    NO_PASSWORD_SET = "ERR AUTH <password> called without any password configured for the default \
        user. Are you sure your configuration is correct?";
    PROTOCOL_NOT_AN_INTEGER = "ERR Protocol version is not an integer or out of range";
    UNSUPPORTED_PROTOCOL = "NOPROTO unsupported protocol version";
    INVALID_CLIENT_NAME = "ERR Client names cannot contain spaces, newlines or special characters.";
    LABEL_TOO_LONG = "ERR A client's name or library cannot be longer than 64 KB.";
    INVALID_CLIENT_ID = "ERR Invalid client ID";
    CLIENT_ID_NOT_POSITIVE = "ERR client-id should be greater than 0";
    NO_SUCH_CLIENT = "ERR No such client";

    // Subscriptions
    SSUBSCRIBE_IN_MULTI = "ERR SSUBSCRIBE isn't allowed for a DENY BLOCKING client";
    TOO_MANY_SUBSCRIPTIONS = "ERR subscriptions exceed client-query-buffer-limit";

    // The server
    OUT_OF_MEMORY = "OOM command not allowed when used memory > 'maxmemory'.";
    OUTGROWS_MEMORY = "OOM the command would add more than 'maxmemory' at once";
    INVALID_COMMAND = "ERR Invalid command specified";
    COMMAND_HAS_NO_KEYS = "ERR The command has no key arguments";
    INVALID_COMMAND_ARITY = "ERR Invalid number of arguments specified for command";
    INVALID_COMMAND_ARGUMENTS = "ERR Invalid arguments specified for command";
    NO_SHUTDOWN_TO_ABORT = "ERR No shutdown in progress.";

    // Persistence
    LOADING = "LOADING Redis is loading the dataset in memory";
    SAVE_IN_PROGRESS = "ERR Background save already in progress";
    SHUTDOWN_FAILED = "ERR Errors trying to SHUTDOWN. Check logs.";
    SAVES_ARE_FAILING = "MISCONF Redis is configured to save RDB snapshots, but it's currently unable \
        to persist to disk. Commands that may modify the data set are disabled, because this \
        instance is configured to report errors during writes if RDB snapshotting fails \
        (stop-writes-on-bgsave-error option). Please check the Redis logs for details about the RDB \
        error.";
    NDS_IS_OFF = "ERR NDS is not enabled. Start the server with 'nds yes'.";

    // Replicas and migration
    READ_ONLY = "READONLY You can't write against a read only replica.";
    PRIMARY_IS_DOWN =
        "MASTERDOWN Link with MASTER is down and replica-serve-stale-data is set to 'no'.";
    INVALID_PRIMARY_PORT = "ERR Invalid master port";
    INVALID_PRIMARY_HOST = "ERR Invalid master host";
    MIGRATE_KEY_AND_KEYS =
        "ERR When using MIGRATE KEYS option, the key argument must be set to the empty string";
    MIGRATE_CANNOT_CONNECT = "IOERR error or timeout connecting to the client";
    MIGRATE_CANNOT_WRITE = "IOERR error or timeout writing to target instance";
    MIGRATE_CANNOT_READ = "IOERR error or timeout reading to target instance";
}

impl CommandError {
    /// `text` starts with its code.
    pub const fn fixed(text: &'static str) -> Self {
        Self(Cow::Borrowed(text.as_bytes()))
    }

    /// `text` starts with its code.
    pub fn verbatim(text: impl Into<Vec<u8>>) -> Self {
        Self(text.into().into())
    }

    /// An `ERR` whose text is `parts`, joined.
    pub fn joined(parts: &[&[u8]]) -> Self {
        Self([b"ERR ", &*parts.concat()].concat().into())
    }

    /// An `ERR` with the text of `message`.
    pub fn other(message: impl std::fmt::Display) -> Self {
        Self(format!("ERR {message}").into_bytes().into())
    }

    pub fn protocol(error: &ProtocolError) -> Self {
        // Each character stands for one byte, which may be any that the client sent.
        let text: Vec<u8> = error.to_string().chars().map(|byte| byte as u8).collect();
        Self::joined(&[b"Protocol error: ", &text])
    }

    pub fn invalid_label(attribute: &[u8]) -> Self {
        Self::joined(&[attribute, b" cannot contain spaces, newlines or special characters."])
    }

    pub fn config_not_applied(directive: &str, reason: &str) -> Self {
        Self::other(format_args!(
            "CONFIG SET failed (possibly related to argument '{directive}') - {reason}"
        ))
    }

    /// The command did not run.
    pub fn cannot_write(cause: &Fault) -> Self {
        Self(
            format!("MISCONF NDS cannot write to disk, and refuses writes until it can: {cause}")
                .into_bytes()
                .into(),
        )
    }

    /// The command has run.
    pub fn not_durable(cause: &Fault) -> Self {
        let text = "MISCONF NDS cannot write to disk. The command ran, but is not durable yet";
        Self(format!("{text}: {cause}").into_bytes().into())
    }

    pub fn not_while_subscribed(command: &str) -> Self {
        Self::other(format_args!(
            "Can't execute '{command}': only (P|S)SUBSCRIBE / (P|S)UNSUBSCRIBE / PING / QUIT / RESET \
             are allowed in this context"
        ))
    }

    pub fn wrong_arity(command: &str) -> Self {
        Self::other(format_args!("wrong number of arguments for '{command}' command"))
    }

    pub fn invalid_expire_time(command: &[u8]) -> Self {
        Self::joined(&[b"invalid expire time in '", &command.to_ascii_lowercase(), b"' command"])
    }

    pub fn no_input_keys(command: &[u8]) -> Self {
        let command = command.to_ascii_lowercase();
        Self::joined(&[b"at least 1 input key is needed for '", &command, b"' command"])
    }

    pub fn not_between(min: i64, max: i64) -> Self {
        Self::other(format_args!("value is out of range, value must between {min} and {max}"))
    }

    /// An `ERR` that ends in a client's text, from which Redis trims any line ends.
    pub fn ending_in(problem: &str, text: &[u8]) -> Self {
        let text = quoted(text, usize::MAX);
        let end = text.iter().rposition(|byte| !b"\r\n".contains(byte)).map_or(0, |last| last + 1);
        Self::joined(&[problem.as_bytes(), b" ", &text[..end]])
    }

    /// Like [`Self::ending_in`], where Redis leaves them.
    pub fn untrimmed(problem: &str, text: &[u8]) -> Self {
        Self::joined(&[problem.as_bytes(), b" ", quoted(text, usize::MAX)])
    }

    pub fn unsupported_option(option: &[u8]) -> Self {
        Self::ending_in("Unsupported option", option)
    }

    pub fn unsupported_payload(content: rdb::Unsupported) -> Self {
        Self::other(format_args!("Bad data format: {content} is not supported"))
    }

    /// An `ERR` such as `No such user 'name'`.
    pub fn quoting(problem: &str, text: &[u8]) -> Self {
        Self::joined(&[problem.as_bytes(), b" '", quoted(text, usize::MAX), b"'"])
    }

    /// What `EXEC` answers when it is refused for this reason.
    pub fn aborting_exec(&self) -> Self {
        let reason = self.0.strip_prefix(b"ERR ").unwrap_or(&self.0);
        Self([b"EXECABORT Transaction discarded because of: ", reason].concat().into())
    }

    #[cold]
    pub fn unknown_command(args: Args<'_>) -> Self {
        let mut rest = Vec::new();
        for arg in args.from(1).iter() {
            let Some(room @ 1..) = QUOTED_BYTES_MAX.checked_sub(rest.len()) else { break };
            rest.extend([b"'", quoted(arg, room), b"' "].concat());
        }
        let name = quoted(&args[0], QUOTED_BYTES_MAX);
        Self::joined(&[b"unknown command '", name, b"', with args beginning with: ", &rest])
    }

    #[cold]
    pub fn unknown_subcommand(args: Args<'_>) -> Self {
        Self::about_subcommand("unknown subcommand", args)
    }

    pub fn subcommand_syntax(args: Args<'_>) -> Self {
        Self::about_subcommand("unknown subcommand or wrong number of arguments for", args)
    }

    fn about_subcommand(problem: &str, args: Args<'_>) -> Self {
        let (container, name) = (args[0].to_ascii_uppercase(), quoted(&args[1], QUOTED_BYTES_MAX));
        Self::joined(&[problem.as_bytes(), b" '", name, b"'. Try ", &container, b" HELP."])
    }

    /// The whole text.
    pub fn message(&self) -> &[u8] {
        &self.0
    }

    /// The first word, such as `ERR` or `WRONGTYPE`.
    pub fn code(&self) -> &[u8] {
        self.0.split(|&byte| byte == b' ').next().unwrap_or_default()
    }
}

impl From<Fault> for CommandError {
    fn from(cause: Fault) -> Self {
        Self(format!("IOERR NDS cannot read from disk: {cause}").into_bytes().into())
    }
}

impl From<WrongType> for CommandError {
    fn from(_: WrongType) -> Self {
        Self::WRONG_TYPE
    }
}

/// A client's text as Redis quotes it: up to the first NUL, and at most `bytes_max` long.
pub(crate) fn quoted(text: &[u8], bytes_max: usize) -> &[u8] {
    let text = &text[..text.len().min(bytes_max)];
    text.split(|&byte| byte == 0).next().unwrap_or_default()
}
