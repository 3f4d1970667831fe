//! What one client may take: places, time, input and output.

use std::time::{Duration, Instant};

use ringkeep_integration::{Client, Command, NIL, Server, error, error_starting, wait_until};

use crate::support::{Backlog, MB, describe, key_on_each_shard, numbered, set_megabyte};

const OUTPUT_CLOSURES: &str = "client_output_buffer_limit_disconnections";

fn with(directive: &str, value: &str) -> Server {
    Server::ringkeep().threads(4).set(directive, value).start()
}

fn wait_for_clients(client: &mut Client, count: u64) {
    wait_until("the others have left", || client.info_number("connected_clients") == count);
}

#[test]
fn maxclients_refuses_one_more_until_there_is_room() {
    let server = with("maxclients", "3");
    let mut first = server.client();
    wait_for_clients(&mut first, 1);
    let [mut second, _third, mut refused] = [(); 3].map(|()| server.client());
    refused.expect_reply(error("ERR max number of clients reached"));
    refused.expect_closed();
    assert_eq!(first.info_number("rejected_connections"), 1);

    second.expect("QUIT", "OK");
    second.expect_closed();
    let mut replacement = server.client();
    replacement.expect("CONFIG SET maxclients 4", "OK");
    server.client().expect("PING", "PONG");
}

#[test]
fn timeout_closes_idle_clients_and_spares_active_ones() {
    let server = with("timeout", "2");
    let (mut active, mut idle, start) = (server.client(), server.client(), Instant::now());
    let id = idle.call("CLIENT ID").integer();
    wait_until("the idle client is gone", || describe(&mut active, id).is_empty());
    idle.expect_closed();
    assert!(start.elapsed() >= Duration::from_secs(2));
    active.expect("PING", "PONG");
}

#[test]
fn proto_max_bulk_len_bounds_arguments_and_values() {
    let server = with("proto-max-bulk-len", "1mb");
    let mut client = server.client();
    for key in key_on_each_shard(&mut client) {
        set_megabyte(&mut client, &key);
        client.expect(["APPEND", &key, "x"], error_starting("ERR string exceeds maximum"));
    }
    client.send_raw(format!("*2\r\n$4\r\nECHO\r\n${}\r\n", MB + 1));
    client.expect_reply(error("ERR Protocol error: invalid bulk length"));
    client.expect_closed();

    let mut client = server.client();
    client.expect("CONFIG SET proto-max-bulk-len 2mb", "OK");
    for key in key_on_each_shard(&mut client) {
        client.expect(Command::from(["APPEND", &key]).arg(vec![0; MB]), 2 * MB);
    }
}

#[test]
fn the_query_limit_bounds_a_request_and_not_a_pipeline() {
    let server = with("client-query-buffer-limit", "1mb");
    let (mut client, half) = (server.client(), vec![b'x'; MB / 2]);
    client.send_all(vec![Command::from("SET k").arg(&half); 8]);
    client.expect_raw("+OK\r\n".repeat(8));
    let wide = Command::from("DEL k").args([&half; 3]);
    let long = Command::from("DEL k").args(vec![""; MB / 4]);
    for request in [wide, long] {
        let mut client = server.client();
        client.expect(
            request,
            error("ERR Protocol error: request exceeds client-query-buffer-limit"),
        );
        client.expect_closed();
    }
    client.expect("EXISTS k", 1);
    assert_eq!(client.info_number("client_query_buffer_limit_disconnections"), 2);
}

#[test]
fn the_query_limit_bounds_a_transaction() {
    let server = with("client-query-buffer-limit", "1mb");
    let mut client = server.client();
    let set = Command::from("SET k").arg(vec![b'x'; 400_000]);
    client.expect("MULTI", "OK");
    client.expect(&set, "QUEUED");
    client.expect(&set, "QUEUED");
    client.expect(&set, error_starting("ERR queued commands and watched keys exceed"));
    client.expect("EXEC", error_starting("EXECABORT"));
    client.expect("DBSIZE", 0);
}

#[test]
fn a_watch_that_was_refused_does_not_leave_its_transaction_unguarded() {
    let server = with("client-query-buffer-limit", "1mb");
    let (mut client, mut rival) = (server.client(), server.client());
    let watch = Command::from("WATCH").args(numbered("k", 10_000));
    client.expect(watch, error_starting("ERR queued commands and watched keys exceed"));
    rival.expect("SET k0 theirs", "OK");
    // A client that pipelines has sent these before it sees the refusal.
    client.pipeline(["MULTI", "SET k0 mine", "EXEC"]);
    client.expect("GET k0", "theirs");
}

#[test]
fn the_hard_output_limit_closes_a_client_that_does_not_read() {
    let server = with("client-output-buffer-limit", "normal 4mb 0 0");
    let (mut observer, mut client) = (server.client(), server.client());
    let value = set_megabyte(&mut observer, "large");
    (0..10).for_each(|_| client.expect("GET large", value.clone()));

    client.socket().set_recv_buffer_size(MB / 4).unwrap();
    wait_until("the client is closed", || {
        _ = client.try_send_all(["GET large"]);
        observer.info_number(OUTPUT_CLOSURES) == 1
    });
    wait_for_clients(&mut observer, 1);
    assert!(server.log().contains("client-output-buffer-limit"));
}

#[test]
fn a_small_request_for_a_huge_reply_is_cut_short() {
    let server = with("client-output-buffer-limit", "normal 4mb 0 0");
    let mut observer = server.client();
    let keys = key_on_each_shard(&mut observer);
    keys.iter().for_each(|key| _ = set_megabyte(&mut observer, key));
    observer.expect("SADD set member", 1);
    let (before, all) = (server.peak_resident_bytes(), keys.join(" ") + " ");
    let gets = keys.each_ref().map(|key| format!("GET {key}|")).concat().repeat(150);
    let scripts = [
        format!("MGET {}", format!("{} ", keys[0]).repeat(1000)),
        format!("MGET {}", all.repeat(250)),
        // Each shard's part fits, and their sum does not.
        format!("MGET {}", all.repeat(2)),
        format!("MULTI|{gets}EXEC"),
        format!("WATCH k|MULTI|{gets}EXEC"),
        "SRANDMEMBER set -4000000000".into(),
        format!("COMMAND DOCS {}", "set ".repeat(20_000)),
    ];
    for (count, script) in (1..).zip(&scripts) {
        let mut client = server.client();
        client.send_all(script.split('|'));
        while let Ok(reply) = client.try_read() {
            assert!(reply.as_items().is_none(), "{script:.40} was answered");
        }
        assert_eq!(observer.info_number(OUTPUT_CLOSURES), count, "{script:.40}");
    }
    let grown = server.peak_resident_bytes() - before;
    assert!(grown < 256 * MB, "grew by {} MB", grown / MB);
    observer.expect("MGET set missing", [NIL, NIL]);
}

#[test]
fn the_soft_output_limit_closes_only_a_client_that_stays_over_it() {
    let server = with("client-output-buffer-limit", "normal 0 1mb 1000");
    let mut observer = server.client();
    let mut recovered = Backlog::new(&server, &mut observer);
    recovered.expect_every_reply();
    recovered.client.expect("PING", "PONG");
    let start = Instant::now();
    let stuck = Backlog::new(&server, &mut observer);

    observer.expect("CONFIG SET client-output-buffer-limit 'normal 0 1mb 1'", "OK");
    wait_until("the stuck client is gone", || describe(&mut observer, stuck.id).is_empty());
    assert!(start.elapsed() >= Duration::from_secs(1));
    assert_eq!(observer.info_number(OUTPUT_CLOSURES), 1);
    recovered.client.expect("PING", "PONG");
}

#[test]
fn lifting_the_soft_output_limit_spares_a_client_that_is_over_it() {
    let server = with("client-output-buffer-limit", "normal 0 1mb 1000");
    let mut observer = server.client();
    let mut backlog = Backlog::new(&server, &mut observer);
    observer.expect("CONFIG SET client-output-buffer-limit 'normal 0 0 0'", "OK");
    // Long enough for the server to have looked at its clients.
    let later = observer.info_number("uptime_in_seconds") + 2;
    wait_until("a second has passed", || observer.info_number("uptime_in_seconds") >= later);
    assert_eq!(observer.info_number(OUTPUT_CLOSURES), 0);
    backlog.expect_every_reply();
}

#[test]
fn timeout_spares_a_client_that_is_waiting_for_its_own_commands() {
    let server = with("timeout", "1");
    let mut client = server.client();
    client.expect("SETRANGE k 4000 x", 4001);
    // Twice as much each time, until one batch has clearly outlasted the timeout.
    for calls in (0..).map(|doublings| 8 << doublings) {
        let start = Instant::now();
        let replies = client.pipeline(vec!["LCS k k LEN"; calls]);
        assert!(replies.iter().all(|reply| reply.integer() == 4001));
        if start.elapsed() > Duration::from_millis(1600) {
            break;
        }
    }
    client.expect("PING", "PONG");
}

#[test]
fn short_requests_for_huge_things_stay_under_a_memory_cap() {
    let server = Server::ringkeep()
        .threads(4)
        .set("maxmemory", "64mb")
        .set("script-max-memory", "32mb")
        .set("client-output-buffer-limit", "normal 16mb 0 0")
        .start();
    let mut observer = server.client();
    set_megabyte(&mut observer, "large");
    observer.pipeline(["SADD set m", "HSET hash f v", "ZADD zset 1 m", "XADD stream 1 f v"]);
    observer.expect(format!("RPUSH list {}", "large ".repeat(1000)), 1000);
    for (request, refusal) in [
        ("SETRANGE k 536870912 x", "ERR string exceeds"),
        ("SETRANGE k 536870911 x", "OOM"),
        ("SETBIT k 4294967295 1", "OOM"),
        ("BITFIELD k SET u8 4000000000 1", "OOM"),
        ("LCS large large", "ERR"),
        ("SORT list BY nosort GET * STORE k", "ERR"),
        ("EVAL 'return string.rep(1, 2e9)' 0", "ERR"),
        ("EVAL 'local s = 1 while true do s = s .. s end' 0", "ERR"),
        ("EVAL \"return redis.call('SETRANGE', 'k', 5e8, 1)\" 0", "OOM"),
        ("ZUNION 4000000000 zset", "ERR"),
        ("ACL GENPASS 4000000000", "ERR"),
    ] {
        observer.expect(request, error_starting(refusal));
    }
    for request in [
        "SCAN 0 COUNT 4000000000",
        "SRANDMEMBER set 4000000000",
        "XRANGE stream - + COUNT 4000000000",
        "LRANGE list 0 4000000000",
        "GETRANGE large 0 4000000000",
    ] {
        assert!(!observer.call(request).is_error(), "{request}");
    }
    for request in [
        "SRANDMEMBER set -4000000000",
        "HRANDFIELD hash -2000000 WITHVALUES",
        "ZRANDMEMBER zset -4000000000",
        "SORT list BY nosort GET *",
        "EVAL 'local t = {} for i = 1, 1000 do t[i] = ARGV end for i = 1, 3 do local u = {} \
         for j = 1, 1000 do u[j] = t end t = u end return t' 0 x",
    ] {
        assert!(!server.client().try_call(request).is_ok_and(|it| !it.is_error()), "{request}");
    }
    observer.expect("EXISTS k", 0);
    assert!(server.peak_resident_bytes() < 200 * MB, "{} MB", server.peak_resident_bytes() / MB);
}
