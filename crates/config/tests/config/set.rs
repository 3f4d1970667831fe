//! Texts and formats here were compared with the replies of Redis 7.0.15.

use ringkeep_config::{Config, Peer};

use crate::{Folder, get, set, set_as};

fn error(pairs: &[(&str, &str)]) -> String {
    set_as(Peer::Local, &Config::default(), pairs).unwrap_err()
}

fn failed(name: &str, reason: &str) -> String {
    format!("CONFIG SET failed (possibly related to argument '{name}') - {reason}")
}

#[test]
fn values_are_shown_as_redis_shows_them() {
    for (name, value, shown) in [
        ("protected-mode", "NO", "no"),
        ("loglevel", "Debug", "debug"),
        ("proto-max-bulk-len", "2MB", "2097152"),
        ("hash-max-ziplist-value", "3k", "3000"),
        ("list-max-ziplist-size", "-3", "-3"),
        ("hz", "1001", "500"),
        ("latency-tracking-info-percentiles", "50.0 99.50", "50 99.5"),
        ("save", "", ""),
        ("maxmemory", "1gb", "1073741824"),
        ("maxmemory-policy", "ALLKEYS-LFU", "allkeys-lfu"),
        ("notify-keyspace-events", "EKxgx", "gxKE"),
        ("notify-keyspace-events", "mnKA", "AKm"),
        (
            "client-output-buffer-limit",
            "normal 0 0 0 replica 1mb 2k 3",
            "normal 0 0 0 slave 1048576 2000 3 pubsub 33554432 8388608 60",
        ),
    ] {
        assert_eq!(get(&set(&Config::default(), &[(name, value)]), name), shown);
    }
}

#[test]
fn bad_values_get_the_errors_of_redis() {
    let limit = "client-output-buffer-limit";
    for (name, value, reason) in [
        ("protected-mode", "true", "argument must be 'yes' or 'no'"),
        ("timeout", "+5", "argument couldn't be parsed into an integer"),
        ("timeout", "-1", "argument must be between 0 and 2147483647 inclusive"),
        ("maxclients", "0", "argument must be between 1 and 4294967295 inclusive"),
        ("maxmemory", "1.5gb", "argument must be a memory value"),
        ("maxmemory-clients", "200%", "percentage argument must be less or equal to 100"),
        (
            "loglevel",
            "",
            "argument(s) must be one of the following: debug, verbose, notice, warning",
        ),
        ("save", "abc", "Invalid save parameters"),
        ("notify-keyspace-events", "abc", "Invalid event class character. Use 'Ag$lshzxeKEtmdn'."),
        (limit, "normal", "Wrong number of arguments in buffer limit configuration."),
        (limit, "master 0 0 0", "Invalid client class specified in buffer limit configuration."),
        ("databases", "1", "can't set immutable config"),
        ("slaveof", "no one", "can't set immutable config"),
        ("dir", "/", "can't set protected config"),
    ] {
        assert_eq!(error(&[(name, value)]), failed(name, reason));
    }
}

#[test]
fn names_are_checked_before_values() {
    let unknown = |name| format!("Unknown option or number of arguments for CONFIG SET - '{name}'");
    assert_eq!(error(&[("hz", "x"), ("Nope", "1")]), unknown("Nope"));
    assert_eq!(error(&[("include", "x")]), unknown("include"));
    assert_eq!(error(&[("hz", "x"), ("HZ", "2")]), failed("HZ", "duplicate parameter"));
    assert_eq!(error(&[("HZ", "x")]), failed("hz", "argument couldn't be parsed into an integer"));
}

#[test]
fn an_alias_is_the_same_setting_but_not_a_duplicate() {
    let pairs = [("hash-max-listpack-value", "1"), ("hash-max-ziplist-value", "2")];
    assert_eq!(get(&set(&Config::default(), &pairs), "hash-max-listpack-value"), "2");
}

#[test]
fn what_cannot_be_honoured_is_refused_and_tuning_is_noted() {
    let refusal = error(&[("timeout", "5"), ("appendonly", "yes")]);
    assert!(refusal.starts_with(&failed("appendonly", "only 'appendonly no' is supported. ")));
    let loaded = set_as(Peer::Remote, &Config::default(), &[("hz", "50")]).unwrap();
    assert_eq!(loaded.notices, ["'hz' has no effect. Ringkeep paces its own background work."]);
}

#[test]
fn a_huge_value_is_refused() {
    let reason = "argument must be at most 65536 bytes long";
    assert_eq!(error(&[("save", &" ".repeat(65537))]), failed("save", reason));
}

#[test]
fn protected_directives_need_permission() {
    for (access, local, remote) in
        [("no", false, false), ("local", true, false), ("yes", true, true)]
    {
        let config = Folder::with(format!("enable-protected-configs {access}")).config();
        let allowed = |peer| set_as(peer, &config, &[("dbfilename", "a.rdb")]).is_ok();
        assert_eq!((allowed(Peer::Local), allowed(Peer::Remote)), (local, remote), "{access}");
    }
}

#[test]
fn dir_must_exist_and_is_shown_absolute() {
    let folder = Folder::with("enable-protected-configs yes");
    folder.write("data/file", "");
    let config = set(&folder.config(), &[("dir", folder.path("data").to_str().unwrap())]);
    assert_eq!(folder.shorten(get(&set(&config, &[("dir", "../data/.")]), "dir")), "DIR/data");
    for (dir, reason) in [("", "No such file or directory"), ("file", "Not a directory")] {
        assert_eq!(
            set_as(Peer::Local, &config, &[("dir", dir)]).unwrap_err(),
            failed("dir", reason)
        );
    }
}
