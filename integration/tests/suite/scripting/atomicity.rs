//! A script is one step: for other clients, on cold keys, and across a crash.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::thread;

use ringkeep_integration::{Client, Command, NIL, Server, Value, error_starting, list, wait_until};

use super::eval;
use crate::disk_faults::shim::{Fault, JOURNAL, READS, SYNCS, Shim, VALUES};
use crate::durability::{nds, setting};
use crate::nds::rig::{Tiered, beside, beside_flushes, chill, store};
use crate::support::{SHARDS, client_on_each_worker, key_on_each_shard};

/// Reads and writes apart, so that an interleaved script loses an update. One in 16 runs long
/// enough for its thread to attend to other clients half-way.
const COUNT: &str = "
    local keys, count = #KEYS > 0 and KEYS or ARGV
    for index, key in ipairs(keys) do
        count = (redis.call('GET', key) or 0) + 1
        if index == 2 and count % 16 == 0 then for _ = 1, 200000 do end end
        redis.call('SET', key, count)
    end
    return count";

fn count_on(keys: &[String], declared: usize) -> Command {
    Command::from(["EVAL", COUNT, &declared.to_string()]).args(keys)
}

/// The number that all the keys hold.
#[track_caller]
fn common_count(client: &mut Client, keys: &[String]) -> u64 {
    let reply = client.call(Command::from("MGET").args(keys));
    assert!(reply.items().iter().all(|count| *count == reply.items()[0]), "torn: {reply}");
    if reply.items()[0].is_nil() { 0 } else { reply.items()[0].text().parse().unwrap() }
}

fn expect_no_interleaving(server: &Server, declared: usize) {
    const ROUNDS: usize = 60;
    let mut reader = server.client();
    let keys = &key_on_each_shard(&mut reader);
    let write = |mut client: Client| {
        for _ in 0..ROUNDS {
            client.call(count_on(keys, declared)).integer();
            let increments = keys.iter().map(|key| format!("INCR {key}"));
            client.pipeline(["MULTI".into()].into_iter().chain(increments).chain(["EXEC".into()]));
        }
    };
    beside(
        || _ = common_count(&mut reader, keys),
        || {
            thread::scope(|scope| {
                _ = client_on_each_worker(server).map(|it| scope.spawn(|| write(it)))
            })
        },
    );
    assert_eq!(common_count(&mut reader, keys), (2 * ROUNDS * SHARDS) as u64);
}

#[test]
fn scripts_on_undeclared_keys_do_not_interleave() {
    expect_no_interleaving(&Server::start(), 0);
}

#[test]
fn scripts_on_keys_that_keep_going_cold_do_not_interleave() {
    for (rule, declared) in [("any", 0), ("any", SHARDS), ("declared", SHARDS)] {
        let server = Tiered::with(&[("nds-watermark", "1"), ("script-keys", rule)]);
        beside_flushes(&server, || expect_no_interleaving(&server, declared));
    }
}

#[test]
fn a_script_finds_cold_keys_that_it_did_not_declare() {
    let (ours, redis) = (Tiered::start(), Server::redis().start());
    let (mut client, mut model) = (ours.client(), redis.client());
    let setup = "SET s 1|RPUSH l 2 1|HSET h f v|SADD e m|ZADD z 1 m|XADD x 1-1 f v|MSET w1 a w2 b";
    assert_eq!(client.pipeline(setup.split('|')), model.pipeline(setup.split('|')));
    for body in [
        "return {call('INCR','s'), call('LRANGE','l',0,-1), call('HGETALL','h'), call('XLEN','x')}",
        "return {call('MGET','s','none','w2'), call('EXISTS','l','h','none'), call('TYPE','z')}",
        "return call('SORT','l','GET','w*')",
        "return call('ZUNIONSTORE','u',2,'z','e')",
        "local keys = call('KEYS','*') table.sort(keys) return {keys, call('DBSIZE')}",
        "local keys = call('SCAN',0,'COUNT',1000,'MATCH','w1')[2] return #keys <= 1",
        "return call('EXISTS', call('RANDOMKEY'))",
        "call('RENAME','h','s') call('MOVE','s',1) call('SELECT',1) return call('HGET','s','f')",
        "call('SWAPDB',0,1) return {call('HGET','s','f'), call('EXISTS','l')}",
        "call('FLUSHALL') call('SET','l','v') return {call('KEYS','*'), call('GET','s')}",
    ] {
        chill(&mut client);
        let script = eval(&format!("local call = redis.call {body}"), &[]);
        client.expect(&script, model.call(&script));
    }
}

#[test]
fn a_script_that_cannot_read_a_cold_key_gets_an_error() {
    let mut shim = Shim::new();
    let server = shim.load_into(nds()).start();
    let (mut client, measure) = (server.client(), eval("return #redis.call('GET', 'k')", &[]));
    store(&mut client, &["k".into()], 100_000);
    chill(&mut client);
    shim.inject(&server, Fault::Io, READS, VALUES);
    let reply = client.call(&measure).to_string();
    assert!(shim.is_hit() && reply.contains("Input/output error"), "{reply}");
    shim.heal();
    client.expect(measure, 100_000);
}

#[test]
fn a_script_in_a_transaction_sees_the_commands_before_it() {
    let server = Tiered::start();
    let mut client = server.client();
    let [a, b, c, _] = key_on_each_shard(&mut client);
    client.expect(["SET", &c, "cold"], "OK");
    chill(&mut client);
    let copy =
        format!("redis.call('SET', '{b}', redis.call('GET', '{a}') .. redis.call('GET', '{c}'))");
    client.pipeline([
        "MULTI".into(),
        ["SET", &a, "hot-"].into(),
        eval(&copy, &[]),
        eval("redis.call('SELECT', 5) error('midway')", &[]),
        ["GET", &b].into(),
    ]);
    client
        .expect("EXEC", list!["OK", NIL, error_starting("ERR user_script:1: midway"), "hot-cold"]);
}

#[test]
fn a_kill_never_leaves_part_of_a_script() {
    let mut rng = fastrand::Rng::with_seed(setting("SEED", 1));
    let mut server = Tiered::with(&[("nds-sync", "yes"), ("nds-watermark", "1")]);
    let keys = &key_on_each_shard(&mut server.client());
    for _ in 0..setting("ROUNDS", 4) {
        let acknowledged = &AtomicU64::new(common_count(&mut server.client(), keys));
        let goal = acknowledged.load(Relaxed) + rng.u64(10..60);
        let mut flusher = server.client();
        thread::scope(|scope| {
            for (index, mut client) in client_on_each_worker(&server).into_iter().enumerate() {
                scope.spawn(move || {
                    while let Ok(count) = client.try_call(count_on(keys, index % 2 * SHARDS)) {
                        acknowledged.fetch_max(count.integer() as u64, Relaxed);
                    }
                });
            }
            scope.spawn(move || while flusher.try_call("NDS FLUSH").is_ok() {});
            wait_until("enough have run", || acknowledged.load(Relaxed) >= goal);
            server.kill();
        });
        server.restart();
        assert!(common_count(&mut server.client(), keys) >= acknowledged.load(Relaxed));
    }
}

#[test]
fn under_nds_sync_only_a_script_that_wrote_needs_the_journal() {
    let mut shim = Shim::new();
    let server = shim.load_into(nds().set("nds-sync", "yes")).start();
    let (mut writer, mut reader) = (server.client(), server.client());
    let read = eval("return redis.call('GET', 'k')", &[]);
    shim.inject(&server, Fault::Stall, SYNCS, JOURNAL);
    writer.send(eval("return redis.call('SET', 'k', 'v')", &[]));
    shim.wait_for_hit();
    wait_until("the script has run", || reader.call(&read) == Value::Bulk("v".into()));
    shim.inject(&server, Fault::Io, SYNCS, JOURNAL);
    writer.expect_reply(error_starting("MISCONF"));
    writer.expect(eval("return redis.call('SET', 'k', 'w')", &[]), error_starting("MISCONF"));
    writer.expect(read, "v");
}
