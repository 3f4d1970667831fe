//! What rules allow, on each path that a command can take.

use std::collections::BTreeSet;

use ringkeep_integration::{Client, Command, NIL, Server, Value, error_starting, list, wait_until};

use super::{log_in_new, on_both, play_alike};
use crate::nds::rig::{Tiered, chill};
use crate::support::{assert_contains, expect_alike, fill, key_on_each_shard};

/// Plays a transcript as a user with these rules, and compares what it leaves in `ACL LOG` too.
#[track_caller]
fn play_as(rules: &str, transcript: &[&str]) {
    let servers = [Server::start(), Server::redis().start()];
    let [mut ours, mut redis] = servers.each_ref().map(|it| log_in_new(it, "alice", rules));
    expect_alike(&mut ours, &mut redis, transcript);
    let [ours, redis] = servers.each_ref().map(|server| refusals(&mut server.client()));
    assert_eq!(ours, redis);
}

/// `ACL LOG`, without the fields that differ from run to run.
fn refusals(admin: &mut Client) -> Vec<[Value; 5]> {
    let names = ["count", "reason", "context", "object", "username"];
    let log = admin.call("ACL LOG 100");
    log.items().iter().map(|entry| names.map(|name| entry.field(name).unwrap().clone())).collect()
}

#[test]
fn every_command_is_in_the_categories_that_redis_has_it_in() {
    let servers = [Server::start(), Server::redis().start()];
    let [mut ours, mut redis] = servers.each_ref().map(Server::client);
    let names = |client: &mut Client, line: &str| BTreeSet::from_iter(client.call(line).texts());
    let shared = &names(&mut ours, "COMMAND LIST") & &names(&mut redis, "COMMAND LIST");
    ours.expect("ACL CAT", redis.call("ACL CAT"));
    for category in redis.call("ACL CAT").texts() {
        let line = format!("ACL CAT {category}");
        let (ours, redis) = (names(&mut ours, &line), names(&mut redis, &line));
        assert_eq!(&ours & &shared, &redis & &shared, "@{category}");
    }
}

#[test]
fn command_rules_apply_in_order() {
    play_as(
        "~* +@all -@write +@list -lpop -@admin +config|get -client +client|getname -select +select|1",
        &[
            "GET k",
            "SET k v",
            "SET k w",
            "RPUSH l a",
            "LPOP l",
            "RPOP l",
            "FLUSHALL",
            "CONFIG GET maxmemory",
            "CONFIG SET maxmemory 1",
            "CLIENT GETNAME",
            "CLIENT SETNAME a",
            "SELECT 1",
            "SELECT 0",
            "ACL WHOAMI",
            "ACL SETUSER alice +@all",
            "SET k",
            "NOSUCH",
        ],
    );
}

#[test]
fn keys_can_be_for_reading_or_for_writing() {
    play_as(
        "+@all ~both* %R~read* %W~write*",
        &[
            "GET read",
            "GET write",
            "GET other",
            "SET read 1",
            "SET write 1",
            "SET write 2 GET",
            "INCR write",
            "STRLEN write",
            "EXISTS write read",
            "EXISTS other",
            "COPY read write2",
            "COPY write both",
            "RENAME write both",
            "LPUSH write:list a",
            "LPOP write:list",
            "BITFIELD read GET u8 0",
            "BITFIELD read SET u8 0 1",
            "SUNIONSTORE write:set read both",
            "ZUNIONSTORE write:z 2 read other",
            "GEORADIUS read 0 0 1 m STORE other",
            "XREAD STREAMS read other 0 0",
            "OBJECT ENCODING other",
            "MEMORY USAGE other",
            "WATCH other",
            "DEL write read",
            "DEL write",
        ],
    );
}

#[test]
fn one_selector_must_allow_the_whole_request() {
    play_as(
        "+get ~a* (+mget +set ~b*) (+mget ~c*) (+publish &news)",
        &[
            "GET a",
            "GET b",
            "SET b 1",
            "SET a 1",
            "MGET b b2",
            "MGET c c2",
            "MGET b c",
            "MGET a",
            "PUBLISH news 1",
            "PUBLISH sport 1",
            "DEL a",
        ],
    );
}

#[test]
fn a_subscription_by_pattern_needs_that_very_pattern() {
    play_as(
        "+@all &news:* &exact",
        &[
            "PUBLISH news:1 m",
            "PUBLISH other m",
            "SPUBLISH other m",
            "SUBSCRIBE exact other",
            "SSUBSCRIBE other",
            "PSUBSCRIBE news:1*",
            "PSUBSCRIBE *",
            "PSUBSCRIBE news:*",
            "SUBSCRIBE news:1",
            "UNSUBSCRIBE other",
        ],
    );
}

#[test]
fn a_refusal_dooms_a_transaction_and_stops_a_script() {
    play_as(
        "+@all -incr ~a* &c",
        &[
            "MULTI",
            "SET a 1",
            "SET b 1",
            "INCR a",
            "EXEC",
            "GET a",
            "EVAL 'return 1' 1 b",
            r#"EVAL "return redis.call('set', 'a', 1)" 0"#,
            r#"EVAL "return redis.pcall('get', 'b')" 0"#,
            r#"EVAL "return redis.pcall('incr', 'a')" 0"#,
            r#"EVAL "return redis.pcall('publish', 'd', 1)" 0"#,
            r#"EVAL "redis.call('mset', 'a', 2, 'b', 2) redis.call('del', 'a')" 0"#,
            r#"EVAL "return {redis.acl_check_cmd('get', 'a'), redis.acl_check_cmd('get', 'b')}" 0"#,
            r##"FUNCTION LOAD "#!lua name=l\nredis.register_function('f', function() return redis.pcall('get', 'b') end)""##,
            "FCALL f 0",
            "GET a",
            "BLPOP a:list b 0",
            "BLMOVE a:list b LEFT LEFT 0",
            "BZMPOP 0 2 a:z b MIN",
            "XREAD BLOCK 0 STREAMS b $",
        ],
    );
}

#[test]
fn sort_reads_by_pattern_only_for_a_user_who_may_read_every_key() {
    play_alike(&[
        "RPUSH a 2 1",
        "MSET hidden1 9 hidden2 8",
        "ACL SETUSER some on nopass +@all ~a*",
        "ACL SETUSER reader on nopass +@all %R~* ~a*",
        "AUTH some x",
        "SORT a",
        "SORT a BY nosort",
        "SORT a BY hidden*",
        "SORT a GET hidden*",
        "SORT_RO a BY nosort GET hidden*",
        "SORT a STORE b",
        "SORT a STORE a2 STORE b",
        "SORT a STORE a2",
        "AUTH reader x",
        "SORT a BY hidden* GET hidden*",
    ]);
}

#[test]
fn migrate_needs_only_the_keys_that_it_moves() {
    on_both(|server| {
        let target = Server::redis().start();
        let mut alice = log_in_new(server, "alice", "+@all ~a* %R~b");
        let migrate = |rest: &str| format!("MIGRATE 127.0.0.1 {} {rest}", target.port());
        server.client().expect("MSET a1 1 a2 2 b 3", "OK");
        alice.expect(migrate("b 0 60000"), error_starting("NOPERM"));
        alice.expect(migrate("'' 0 60000 KEYS a1 b"), error_starting("NOPERM"));
        target.client().expect("DBSIZE", 0);
        alice.expect(migrate("a1 0 60000"), "OK");
        alice.expect(migrate("'' 0 60000 KEYS a2"), "OK");
        target.client().expect("MGET a1 a2 b", list!["1", "2", NIL]);
    });
}

#[test]
fn a_refused_command_in_a_pipeline_touches_no_shard() {
    let server = Tiered::start();
    let mut admin = server.client();
    let keys = key_on_each_shard(&mut admin);
    fill(&mut admin, &keys);
    let [a, b, c, forbidden] = &keys;
    let mut alice = log_in_new(&server, "alice", &format!("+@all ~{a} ~{b} ~{c}"));
    for is_cold in [false, true] {
        if is_cold {
            chill(&mut admin);
        }
        alice.send_all([
            format!("GET {a}"),
            format!("MSET {a} x {b} x {forbidden} x"),
            format!("MGET {forbidden} {c}"),
            format!("DEL {c} {forbidden}"),
            format!("MGET {a} {b} {c}"),
        ]);
        alice.expect_reply(a);
        (0..3).for_each(|_| alice.expect_reply(error_starting("NOPERM")));
        alice.expect_reply([a, b, c]);
        admin.expect(Command::from("MGET").args(&keys), keys.to_vec());
    }
}

#[test]
fn rules_and_users_change_in_the_middle_of_a_pipeline() {
    on_both(|server| {
        let mut client = log_in_new(server, "alice", "+@all ~*");
        client.send_all(["INCR n", "ACL SETUSER alice -incr", "INCR n", "RESET", "INCR n"]);
        client.send_all(["AUTH alice secret", "INCR n", "GET n"]);
        client.expect_reply(1);
        client.expect_reply("OK");
        client.expect_reply(error_starting("NOPERM"));
        client.expect_reply("RESET");
        client.expect_reply(2);
        client.expect_reply("OK");
        client.expect_reply(error_starting("NOPERM"));
        client.expect_reply("2");
    });
}

#[test]
fn exec_checks_its_commands_again() {
    let outcomes = [Server::start(), Server::redis().start()].map(|server| {
        let (mut alice, mut admin) = (log_in_new(&server, "alice", "+@all ~* &*"), server.client());
        let mut replies = Vec::new();
        for (rule, command) in
            [("-incr", "INCR b"), ("resetkeys ~a", "SET b 1"), ("resetchannels", "PUBLISH c m")]
        {
            let queued = alice.pipeline(["MULTI", "APPEND a x", command]);
            assert_eq!(queued[2].text(), "QUEUED");
            admin.expect(format!("ACL SETUSER alice {rule}"), "OK");
            replies.push(alice.call("EXEC"));
        }
        admin.expect("MGET a b", list!["xxx", NIL]);
        (replies, refusals(&mut admin))
    });
    assert_eq!(outcomes[0], outcomes[1]);
}

#[test]
fn a_waiting_command_obeys_the_rules_of_when_it_runs() {
    on_both(|server| {
        let (mut alice, mut admin) = (log_in_new(server, "alice", "+@all ~*"), server.client());
        admin.expect("CLIENT PAUSE 600000 WRITE", "OK");
        alice.send("SET k v");
        wait_until("the write waits", || admin.info_number("blocked_clients") == 1);
        admin.expect("ACL SETUSER alice -set", "OK");
        admin.expect("CLIENT UNPAUSE", "OK");
        alice.expect_reply(error_starting("NOPERM"));
    });
}

#[test]
fn dryrun_explains_and_runs_nothing() {
    play_alike(&[
        "ACL SETUSER u +@all -del -config|set ~a* %R~r &c",
        "ACL DRYRUN u SET a 1",
        "ACL DRYRUN u SET r 1",
        "ACL DRYRUN u MGET a r b",
        "ACL DRYRUN u DEL a",
        "ACL DRYRUN u CONFIG SET a b",
        "ACL DRYRUN u PUBLISH d m",
        "ACL DRYRUN u GET",
        "ACL DRYRUN u NOSUCH",
        "ACL DRYRUN nobody GET a",
        "EXISTS a",
        "ACL LOG",
    ]);
}

#[test]
fn the_log_is_bounded_and_names_the_client() {
    on_both(|server| {
        let (mut alice, mut admin) = (log_in_new(server, "alice", "+@all"), server.client());
        admin.expect("CONFIG SET acllog-max-len 3", "OK");
        alice.expect("CLIENT SETNAME worker", "OK");
        alice.pipeline(["GET a", "GET b", "GET c", "GET d", "GET c"]);
        let objects: Vec<_> =
            refusals(&mut admin).iter().map(|it| (it[3].text(), it[0].integer())).collect();
        assert_eq!(objects, [("c".into(), 2), ("d".into(), 1), ("b".into(), 1)]);
        let client = admin.call("ACL LOG 1").items()[0].field("client-info").unwrap().text();
        assert_contains(&client, &["name=worker", "user=alice", "cmd=get"]);
        admin.expect("ACL LOG RESET", "OK");
        assert!(refusals(&mut admin).is_empty());
    });
}
