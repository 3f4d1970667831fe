use crate::CommandError;
use crate::testing::TestShard;

#[test]
fn expire_compares_with_the_current_deadline() {
    let mut shard = TestShard::new();
    shard.expect("EXPIRE k 10", 0);
    shard.expect("SET k v", "OK");
    shard.expect("EXPIRE k 10 GT", 0);
    shard.expect("EXPIRE k 10 LT", 1);
    shard.expect("EXPIRE k 20 NX", 0);
    shard.expect("EXPIRE k 20 XX GT", 1);
    shard.expect("EXPIRE k 20 GT LT", CommandError::EXPIRE_GT_AND_LT);
    shard.expect("EXPIRE k 20 soon", "ERR Unsupported option soon");
    shard.expect("PEXPIRE k 9223372036854775807", "ERR invalid expire time in 'pexpire' command");
    shard.advance_ms(1500);
    shard.expect("TTL k", 19);
    shard.advance_ms(18_501);
    shard.expect("TTL k", -2);
}

#[test]
fn a_deadline_in_the_past_deletes() {
    let mut shard = TestShard::new();
    shard.expect("SET k v", "OK");
    shard.expect("EXPIRE k -1", 1);
    shard.expect_events("new k, set k, del k");
}

#[test]
fn rename_copy_and_move_carry_the_deadline() {
    let mut shard = TestShard::new();
    shard.expect("MSET a 1 b 2", "OK");
    shard.expect("PEXPIRE a 500", 1);
    shard.expect_events("new a, set a, new b, set b, expire a");
    shard.expect("RENAMENX a b", 0);
    shard.expect("RENAME a a", "OK");
    shard.expect("RENAME a b", "OK");
    shard.expect_events("new b, rename_from a, rename_to b");
    shard.expect("RENAME a b", CommandError::NO_SUCH_KEY);
    shard.expect("COPY b b", CommandError::SAME_OBJECT);
    shard.expect("COPY b c", 1);
    shard.expect("MOVE c 16", CommandError::NO_SUCH_DB);
    shard.expect("MOVE c 3", 1);
    shard.expect("SWAPDB 0 3", "OK");
    shard.expect("KEYS *", "[c]");
    shard.expect("PTTL c", 500);
}

#[test]
fn flushdb_leaves_other_databases() {
    let mut shard = TestShard::new();
    shard.expect("MSET a 1 b 2", "OK");
    shard.expect("MOVE a 1", 1);
    shard.expect("FLUSHDB ASYNC", "OK");
    shard.expect("SWAPDB 1 0", "OK");
    shard.expect("DBSIZE", 1);
    shard.expect("FLUSHALL", "OK");
    shard.expect("RANDOMKEY", "nil");
}

#[test]
fn only_a_real_use_resets_the_idle_time() {
    let mut shard = TestShard::new();
    shard.expect("SET k 12", "OK");
    shard.advance_ms(5000);
    shard.expect("TYPE k", "string");
    shard.expect("OBJECT ENCODING k", "int");
    shard.expect("OBJECT IDLETIME k", 5);
    shard.expect("TOUCH k k absent", 2);
    shard.expect("OBJECT IDLETIME k", 0);
}

#[test]
fn scan_filters_and_checks_its_cursor() {
    let mut shard = TestShard::new();
    shard.expect("MSET apple 1 pear 2", "OK");
    shard.expect("SCAN 0 MATCH a* TYPE STRING", "[0, [apple]]");
    shard.expect("SCAN 0 TYPE list", "[0, []]");
    shard.expect("SCAN -1", "[0, []]");
    shard.expect("SCAN 0 COUNT 0", CommandError::SYNTAX);
    for cursor in ["x", "' 1'", "-", "++1", "18446744073709551616"] {
        shard.expect(&format!("SCAN {cursor}"), CommandError::INVALID_CURSOR);
    }
}

/// What Redis 7.0 dumps for the string `v`.
const PAYLOAD: &str = r#""\x00\x01\x76\x0a\x00\x91\x08\xce\xb2\x19\x38\x8a\xce""#;

#[test]
fn restore_replaces_only_when_told_to() {
    let mut shard = TestShard::new();
    shard.expect(&format!("RESTORE k 500 {PAYLOAD}"), "OK");
    shard.expect("PTTL k", 500);
    shard.expect("RESTORE k -1 nonsense", CommandError::KEY_EXISTS);
    shard.expect("RESTORE k -1 nonsense REPLACE", CommandError::INVALID_TTL);
    shard.expect("RESTORE k 0 nonsense REPLACE", CommandError::PAYLOAD_VERSION_OR_CHECKSUM);
    let overflowing = format!("RESTORE k {} {PAYLOAD} REPLACE", i64::MAX);
    shard.expect(&overflowing, "ERR invalid expire time in 'restore' command");
    shard.expect("GET k", "v");
    shard.expect(&format!("RESTORE k 0 {PAYLOAD} REPLACE"), "OK");
    shard.expect("PTTL k", -1);
    shard.expect(&format!("RESTORE k 1 {PAYLOAD} ABSTTL REPLACE"), "OK");
    shard.expect(&format!("RESTORE k 1 {PAYLOAD} ABSTTL"), "OK");
    shard.expect("DUMP k", "nil");
    shard.expect_events("new k, restore k, new k, restore k, del k");
}

#[test]
fn a_restored_key_is_as_idle_as_it_was() {
    let mut shard = TestShard::new();
    for (option, idle) in
        [("IDLETIME 1000", 1002), ("FREQ 9", 2), ("IDLETIME 9223372036854775807", 12_960_002)]
    {
        shard.expect(&format!("RESTORE k 0 {PAYLOAD} REPLACE {option}"), "OK");
        shard.advance_ms(2000);
        shard.expect("OBJECT IDLETIME k", idle);
    }
}
