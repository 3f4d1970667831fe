//! Scripts under the limits on memory and output.

use ringkeep_integration::{Client, Command, Server, error_starting};

use super::{eval, load};
use crate::nds::rig::{Tiered, expect_stored, hot_keys, store};
use crate::support::{MB, SHARDS, numbered};

fn limited(policy: &str) -> Server {
    Server::ringkeep()
        .threads(SHARDS)
        .set("maxmemory", "4mb")
        .set("maxmemory-policy", policy)
        .start()
}

/// Stores 100 kB under a key that it does not declare.
fn grow(number: usize) -> Command {
    eval("return redis.call('SET', 'key' .. ARGV[1], string.rep('x', 100000))", &[])
        .arg(number.to_string())
}

fn expect_growth_to_be_bounded(client: &mut Client) {
    (0..200).for_each(|number| client.expect(grow(number), "OK"));
    assert!(client.info_number("used_memory") < 8 * MB as u64);
}

#[test]
fn over_the_limit_a_script_is_refused_as_redis_refuses_it() {
    let (ours, redis) = (Server::start(), Server::redis().start());
    let (mut client, mut model) = (ours.client(), redis.client());
    for client in [&mut client, &mut model] {
        client.pipeline(["MSET a 1 b 1", "CONFIG SET maxmemory 1"]);
    }
    for body in [
        "return redis.call('GET', 'a')",
        "return redis.call('SET', 'a', 2)",
        "return redis.pcall('SET', 'a', 2)",
        "redis.call('DEL', 'b') return redis.call('SET', 'a', 3)",
        "#!lua\nreturn 1",
        "#!lua flags=no-writes\nreturn redis.call('GET', 'a')",
        "#!lua flags=allow-oom\nreturn redis.call('SET', 'a', 4)",
    ] {
        client.expect(eval(body, &[]), model.call(eval(body, &[])));
    }
    client.expect(load("late", "1"), error_starting("OOM"));
}

#[test]
fn without_eviction_scripts_fill_the_server_and_no_more() {
    let server = limited("noeviction");
    let mut client = server.client();
    let replies = client.pipeline((0..200).map(grow));
    assert!(!replies[0].is_error() && error_starting("OOM").matches(&replies[199]));
    assert!(client.info_number("used_memory") < 8 * MB as u64);
}

#[test]
fn what_scripts_store_is_paid_for_by_eviction() {
    let server = limited("allkeys-lru");
    let mut client = server.client();
    expect_growth_to_be_bounded(&mut client);
    assert!(client.info_number("evicted_keys") > 100);
}

#[test]
fn nothing_is_evicted_in_the_middle_of_a_script() {
    let server = limited("allkeys-random");
    let body = "for n = 1, 80 do redis.call('SET', n, string.rep('x', 100000)) end
                return redis.call('DBSIZE')";
    server.client().expect(eval(body, &[]), 80);
}

#[test]
fn with_nds_what_scripts_store_goes_to_disk() {
    let server = Tiered::with(&[("maxmemory", "4mb")]);
    let mut client = server.client();
    expect_growth_to_be_bounded(&mut client);
    client.expect("DBSIZE", 200);
}

#[test]
fn with_nds_what_scripts_read_leaves_memory_again() {
    let server = Tiered::with(&[("maxmemory", "4mb")]);
    let (mut client, keys) = (server.client(), numbered("key", 200));
    store(&mut client, &keys, 100_000);
    for key in &keys {
        client.expect(eval("return #redis.call('GET', ARGV[1])", &[]).arg(key), 100_000);
    }
    assert!(hot_keys(&mut client) < 80);
    expect_stored(&mut client, &keys[..10], 100_000);
}

#[test]
fn script_max_memory_stops_a_script_and_spares_the_next() {
    let server = Server::ringkeep().threads(SHARDS).set("script-max-memory", "2mb").start();
    let mut client = server.client();
    let hungry = "#string.rep('x', 4 * 1024 * 1024)";
    client.expect(load("hungry", hungry), "hungry");
    client.expect(load("modest", "1"), "modest");
    let sha = client.call("SCRIPT LOAD 'return 1'").text();
    let calls = [eval(&format!("return {hungry}"), &[]), "FCALL hungry 0".into()];
    for call in &calls {
        let reply = client.call(call);
        assert!(reply.is_error() && reply.to_string().contains("not enough memory"), "{reply}");
        client.expect(["EVALSHA", &sha, "0"], 1);
        client.expect("FCALL modest 0", 1);
    }
    client.expect("CONFIG SET script-max-memory 64mb", "OK");
    calls.iter().for_each(|call| client.expect(call, 4 * MB));
}

#[test]
fn the_output_limit_bounds_the_result_but_not_what_a_script_reads() {
    let launcher = Server::ringkeep().threads(SHARDS);
    let server = launcher.set("client-output-buffer-limit", "normal 1mb 0 0").start();
    let mut client = server.client();
    client.expect(format!("SETRANGE k {} x", 2 * MB - 1), 2 * MB);
    client.expect(eval("return #redis.call('GET', 'k')", &[]), 2 * MB);
    client
        .send(eval("local v = redis.call('GET', 'k') redis.call('SET', 'done', 1) return v", &[]));
    client.expect_closed();
    server.client().expect("GET done", "1");
}
