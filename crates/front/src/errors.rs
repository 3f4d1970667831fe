//! The errors of scripts, users, waiting, replication, tracking and arrays, in Redis 7.0's words where it has any.

use commands::CommandError;

macro_rules! errors {
    ($($name:ident = $text:literal;)+) => {
        $(pub(crate) const $name: CommandError = CommandError::fixed($text);)+
    };
}

errors! {
    // Scripts
    NO_SCRIPT = "NOSCRIPT No matching script. Please use EVAL.";
    NO_FUNCTION = "ERR Function not found";
    NO_LIBRARY = "ERR Library not found";
    KEY_COUNT_NEGATIVE = "ERR Number of keys can't be negative";
    KEY_COUNT_BAD = "ERR Bad number of keys provided";
    BUSY_WITH_SCRIPT =
        "BUSY Redis is busy running a script. You can only call SCRIPT KILL or SHUTDOWN NOSAVE.";
    BUSY_WITH_FUNCTION =
        "BUSY Redis is busy running a script. You can only call FUNCTION KILL or SHUTDOWN NOSAVE.";
    NOT_BUSY = "NOTBUSY No scripts in execution right now.";
    UNKILLABLE = "UNKILLABLE Sorry the script already executed write commands against the dataset. \
        You can either wait the script termination or kill the server in a hard way using the \
        SHUTDOWN NOSAVE command.";
    KILLED = "ERR Script killed by user with SCRIPT KILL...";
    WRITING_SCRIPT_AS_READ_ONLY = "ERR Can not execute a script with write flag using *_ro command.";
    SCRIPT_FLUSH_OPTION = "ERR SCRIPT FLUSH only support SYNC|ASYNC option";
    FUNCTION_FLUSH_OPTION = "ERR FUNCTION FLUSH only supports SYNC|ASYNC option";
    NO_LIBRARY_NAME = "ERR library name argument was not given";
    RESTORE_POLICY =
        "ERR Wrong restore policy given, value should be either FLUSH, APPEND or REPLACE.";
    NOT_A_FUNCTION = "ERR given type is not a function";
    NO_DEBUGGER = "ERR Ringkeep has no Lua debugger";

    // Commands from a script
    UNKNOWN_IN_SCRIPT = "ERR Unknown Redis command called from script";
    ARITY_IN_SCRIPT = "ERR Wrong number of args calling Redis command from script";
    NOT_IN_SCRIPT = "ERR This Redis command is not allowed from script";
    WRITE_IN_READ_ONLY_SCRIPT = "ERR Write commands are not allowed from read-only scripts.";
    STALE_IN_SCRIPT = "ERR Can not execute the command on a stale replica";
    UNKNOWN_IN_ACL_CHECK = "ERR Invalid command passed to redis.acl_check_cmd()";
    UNDECLARED_KEY =
        "ERR Script attempted to access a key that is not in KEYS, and script-keys is 'declared'";
    UNDECLARED_KEYS =
        "ERR Script attempted a command that needs every key, and script-keys is 'declared'";

    // Users
    USER_NAME = "ERR Usernames can't contain spaces or null characters";
    EMPTY_USER_NAME = "ERR Usernames can't be empty";
    DEFAULT_USER_STAYS = "ERR The 'default' user cannot be removed";
    NO_ACL_FILE = "ERR This Redis instance is not configured to use an ACL file. You may want to \
        specify users via the ACL SETUSER command and then issue a CONFIG REWRITE (assuming you have \
        a Redis configuration file set) in order to store users in the Redis configuration.";
    PASSWORD_BITS = "ERR ACL GENPASS argument must be the number of bits for the output password, a \
        positive number up to 4096";

    // Waiting
    UNBLOCKED = "UNBLOCKED client unblocked via CLIENT UNBLOCK";
    UNBLOCKED_BY_ROLE =
        "UNBLOCKED force unblock from blocking operation, instance state changed (master -> replica?)";
    UNBLOCK_REASON = "ERR CLIENT UNBLOCK reason should be TIMEOUT or ERROR";
    PAUSE_MODE = "ERR CLIENT PAUSE mode must be WRITE or ALL";

    // Replication
    TOO_FEW_REPLICAS = "NOREPLICAS Not enough good replicas to write.";
    NO_LINK_TO_SYNC = "NOMASTERLINK Can't SYNC while not connected with my master";
    FILTER_NEEDS_MARK = "ERR Filtered replica requires EOF capability";
    NO_FAILOVER = "ERR Ringkeep has no FAILOVER. Use Sentinel, or REPLICAOF NO ONE";
    REPLICA_HOST = "ERR REPLCONF ip-address must be a host name or an address, of under 256 bytes";
    WAIT_ON_REPLICA = "ERR WAIT cannot be used with replica instances. Please also note that since \
        Redis 4.0 if a replica is configured to be writable (which is not the default) writes to \
        replicas are just local and are not propagated.";

    // Observing
    MONITOR_IN_MULTI = "ERR MONITOR isn't allowed for DENY BLOCKING client";
    MONITOR_USES_KEYS = "ERR Replica can't interact with the keyspace";
    SLOWLOG_COUNT = "ERR count should be greater than or equal to -1";
    NO_CLUSTER = "ERR This instance has cluster support disabled";

    // Arrays
    CROSS_NODE = "CROSSSLOT Keys in request don't hash to the same node";
    CROSS_NODE_PATTERN = "CROSSSLOT A pattern of SORT must have the hash tag of its key before its '*'";
    NODE_REPLY = "ERR A node answered with a reply of another shape than Redis's";
    NOT_A_PROXY = "ERR This server is not a proxy: it has no 'array-node' lines";
    SCRIPT_OUTGROWS_RULES = "NOPERM a proxy cannot apply this user's rules inside a script. The user needs \
        every key, channel and command that a script could use, unless 'array-trust-scripts' is yes";
    FOR_ONE_NODE = "ERR This command is about one node. Send it with ARRAY INSTANCE";
    NO_TRACKING_IN_PROXY = "ERR A proxy does not support CLIENT TRACKING";
    SWAPDB_WHILE_RESHARDING = "ERR SWAPDB is not possible until ARRAY REHASH has finished";
    FLUSH_WHILE_RESHARDING =
        "ERR Proxies that share a ring cannot flush until ARRAY REHASH has finished";
    REHASH_OPTION = "ERR ARRAY REHASH takes nothing, or STOP";

    // Tracking
    TWO_REDIRECTS = "ERR A client can only redirect to a single other client";
    NO_REDIRECT_TARGET = "ERR The client ID you want redirect to does not exist";
    PREFIX_WITHOUT_BCAST = "ERR PREFIX option requires BCAST mode to be enabled";
    TOO_MANY_PREFIXES = "ERR A client can follow at most 1024 prefixes, of up to 4 KB each";
    BCAST_SWITCHED = "ERR You can't switch BCAST mode on/off before disabling tracking for this \
        client, and then re-enabling it with a different mode.";
    BCAST_WITH_OPTING = "ERR OPTIN and OPTOUT are not compatible with BCAST";
    OPTIN_AND_OPTOUT = "ERR You can't specify both OPTIN mode and OPTOUT mode";
    OPTING_SWITCHED = "ERR You can't switch OPTIN/OPTOUT mode before disabling tracking for this \
        client, and then re-enabling it with a different mode.";
    CACHING_WITHOUT_TRACKING = "ERR CLIENT CACHING can be called only when the client is in tracking \
        mode with OPTIN or OPTOUT mode enabled";
    CACHING_YES = "ERR CLIENT CACHING YES is only valid when tracking is enabled in OPTIN mode.";
    CACHING_NO = "ERR CLIENT CACHING NO is only valid when tracking is enabled in OPTOUT mode.";
}
