//! `script-keys declared`: a script holds only the shards of its `KEYS`.

use ringkeep_integration::{Server, error_starting, list};

use super::{SPIN, eval, kill_script, load, spin, wait_until_busy};
use crate::blocking::Waiter;
use crate::support::{SHARDS, client_on_each_worker, key_on_each_shard, numbered};

const UNDECLARED: &str = "ERR Script attempted to access a key that is not in KEYS";
const EVERY_KEY: &str = "ERR Script attempted a command that needs every key";

fn declared(threshold_millis: u64) -> Server {
    let launcher = Server::ringkeep().threads(SHARDS).set("script-keys", "declared");
    launcher.set("busy-reply-threshold", threshold_millis).start()
}

#[test]
fn an_undeclared_key_is_refused_even_on_a_shard_that_is_held() {
    let server = declared(5000);
    let mut client = server.client();
    let many = numbered("{a}", 40);
    for keys in [vec!["{a}0"], many.iter().map(String::as_str).collect()] {
        let mut expect = |call: &str, refusal: &str| {
            client.expect(
                eval(&format!("return redis.call({call})"), &keys),
                error_starting(refusal),
            );
        };
        for call in ["'GET', '{a}x'", "'MSET', KEYS[1], 1, 'b', 1", "'SORT', KEYS[1], 'STORE', 'b'"]
        {
            expect(call, UNDECLARED);
        }
        for call in
            ["'KEYS', '*'", "'SCAN', 0", "'DBSIZE'", "'RANDOMKEY'", "'FLUSHALL'", "'SWAPDB', 0, 1"]
        {
            expect(call, EVERY_KEY);
        }
        expect("'SORT', KEYS[1], 'BY', 'w*'", EVERY_KEY);
        client.expect(eval("return redis.call('EXISTS', unpack(KEYS))", &keys), 0);
    }
    client.expect(load("peek", "redis.call('GET', 'b')"), "peek");
    client.expect("FCALL peek 1 a", error_starting(UNDECLARED));
}

#[test]
fn no_command_takes_a_script_to_a_shard_that_it_does_not_hold() {
    let server = declared(5000);
    let mut client = server.client();
    let [held, other, ..] = key_on_each_shard(&mut client);
    let names = client.call("COMMAND LIST").texts();
    for name in &names {
        let shapes =
            ["", "O", "H O", "H O O", "0 O", "1 O", "2 H O", "H 1 O", "H O 0 0", "STREAMS O 0"];
        let calls = shapes.map(|shape| {
            let words = name.split('|').chain(shape.split_whitespace());
            let words = words.map(|word| match word {
                "H" => &held,
                "O" => &other,
                _ => word,
            });
            eval("redis.pcall(unpack(ARGV)) return 1", &[&held]).args(words)
        });
        assert!(client.pipeline(calls).iter().all(|reply| reply.integer() == 1), "{name}");
    }
    client.expect(["EXISTS", &other], 0);
}

#[test]
fn the_rule_can_be_changed_at_run_time() {
    let server = Server::start();
    let (mut client, peek) = (server.client(), eval("return redis.call('EXISTS', 'k')", &[]));
    client.expect(&peek, 0);
    client.expect("CONFIG SET script-keys declared", "OK");
    client.expect(&peek, error_starting(UNDECLARED));
    client.pipeline(["MULTI".into(), "CONFIG SET script-keys any".into(), peek.clone()]);
    client.expect("EXEC", list!["OK", 0]);
    client.expect(&peek, 0);
}

#[test]
fn scripts_and_functions_are_known_on_every_shard() {
    let server = declared(5000);
    let mut client = server.client();
    let keys = key_on_each_shard(&mut client);
    let sha = client.call("SCRIPT LOAD 'return KEYS[1]'").text();
    for version in ["1", "2"] {
        client.expect(load("version", version), "version");
        for key in &keys {
            client.expect(["EVALSHA", &sha, "1", key], key);
            client.expect(["FCALL", "version", "1", key], version.parse::<i64>().unwrap());
        }
    }
    client.pipeline(["SCRIPT FLUSH", "FUNCTION FLUSH"]);
    for key in &keys {
        client.expect(["EVALSHA", &sha, "1", key], error_starting("NOSCRIPT"));
        client.expect(["FCALL", "version", "1", key], error_starting("ERR Function not found"));
    }
}

#[test]
fn a_long_script_holds_up_only_its_own_shard() {
    let server = declared(3_600_000);
    let keys = key_on_each_shard(&mut server.client());
    let mut clients = client_on_each_worker(&server);
    // From its shard's own worker it runs in place, and from another as a job.
    for mut runner in client_on_each_worker(&server).into_iter().take(2) {
        let mut behind = server.client();
        spin(&server, &mut runner, eval(SPIN, &[&keys[0]]));
        behind.send(["GETDEL", &keys[0]]);
        for client in &mut clients {
            let copy = "redis.call('SET', KEYS[1], 'v') return redis.call('COPY', KEYS[1], KEYS[2], 'REPLACE')";
            client.expect(eval(copy, &[&keys[1], &keys[2]]), 1);
            client.expect(["GET", &keys[2]], "v");
        }
        kill_script(&mut clients[0], &mut runner);
        assert!(behind.read().is_nil());
    }
}

#[test]
fn two_long_scripts_are_killed_one_after_the_other() {
    let server = declared(3_600_000);
    let mut killer = server.client();
    let keys = key_on_each_shard(&mut killer);
    let mut runners = [&keys[0], &keys[1]].map(|key| {
        let mut runner = server.client();
        // The first loop outlasts the time for which a script goes unnoticed.
        spin(&server, &mut runner, eval(&format!("for _ = 1, 3000000 do end {SPIN}"), &[key]));
        runner
    });
    runners.iter_mut().for_each(|runner| kill_script(&mut killer, runner));
    killer.expect("DBSIZE", 0);
}

#[test]
fn past_the_threshold_the_whole_server_is_busy() {
    let server = declared(20);
    let (mut runner, mut client) = (server.client(), server.client());
    let [a, b, ..] = key_on_each_shard(&mut client);
    spin(&server, &mut runner, eval(SPIN, &[&a]));
    wait_until_busy(&mut client);
    client.expect(["GET", &b], error_starting("BUSY"));
    kill_script(&mut client, &mut runner);
}

#[test]
fn a_script_serves_a_move_to_a_shard_that_it_does_not_hold() {
    let server = declared(5000);
    let mut client = server.client();
    let [a, b, ..] = key_on_each_shard(&mut client);
    let waiter = Waiter::new(&server, ["BRPOPLPUSH", &a, &b, "0"]);
    client.expect(eval("return redis.call('RPUSH', KEYS[1], 'x')", &[&a]), 1);
    client.expect("KEYS *", [&b]);
    waiter.gets("x");
}
