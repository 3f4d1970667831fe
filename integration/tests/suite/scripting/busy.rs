//! Scripts that run past `busy-reply-threshold`.

use std::sync::Barrier;
use std::thread;

use ringkeep_integration::{Client, Command, NIL, Server, error_starting, list, wait_until};

use super::{SPIN, eval, kill_script, load, spin, wait_until_busy};
use crate::blocking::Waiter;
use crate::disk_faults::shim::{Fault, READS, Shim, VALUES};
use crate::durability::nds;
use crate::nds::rig::{Tiered, chill, store};
use crate::support::{SHARDS, client_on_each_worker, key_on_each_shard, numbered};

fn impatient(threads: usize) -> Server {
    Server::ringkeep().threads(threads).set("busy-reply-threshold", 20).start()
}

#[test]
fn clients_on_every_worker_are_told_busy_and_can_kill() {
    for threads in [1, SHARDS] {
        let server = impatient(threads);
        let mut runner = server.client();
        let mut clients = match threads {
            1 => vec![server.client()],
            _ => client_on_each_worker(&server).into(),
        };
        for killer in 0..clients.len() {
            spin(&server, &mut runner, eval(SPIN, &[]));
            for client in &mut clients {
                for line in
                    ["SET k v", "MGET a b c", "PING", "INFO", "BLPOP k 0", "EVAL 'return 1' 0"]
                {
                    client.expect(line, error_starting("BUSY"));
                }
            }
            server.client().expect("FUNCTION KILL", error_starting("BUSY"));
            kill_script(&mut clients[killer], &mut runner);
            clients[killer].expect("SCRIPT KILL", error_starting("NOTBUSY"));
            runner.expect("DBSIZE", 0);
        }
    }
}

#[test]
fn a_function_is_described_and_killed_by_its_own_commands() {
    let server = impatient(SHARDS);
    let (mut runner, mut client) = (server.client(), server.client());
    client.expect(load("spin", &format!("(function() {SPIN} end)()")), "spin");
    spin(&server, &mut runner, "FCALL spin 1 k");
    wait_until_busy(&mut client);
    let stats = client.call("FUNCTION STATS");
    let running = stats.field("running_script").unwrap();
    assert_eq!(running.field("command").unwrap().texts(), ["FCALL", "spin", "1", "k"]);
    client.expect("SCRIPT KILL", error_starting("BUSY"));
    client.expect("FUNCTION KILL", "OK");
    runner.expect_reply(error_starting("ERR Script killed by user"));
    assert!(client.call("FUNCTION STATS").field("running_script").unwrap().is_nil());
}

#[test]
fn a_script_that_has_written_cannot_be_killed() {
    let server = impatient(SHARDS);
    let (mut runner, mut client) = (server.client(), server.client());
    spin(&server, &mut runner, eval(&format!("redis.call('SET', 'k', 'v') {SPIN}"), &[]));
    wait_until_busy(&mut client);
    client.expect("SCRIPT KILL", error_starting("UNKILLABLE"));
    client.expect("SHUTDOWN", error_starting("BUSY"));
}

#[test]
fn below_the_threshold_commands_wait_for_the_script() {
    let server = Server::ringkeep().threads(SHARDS).set("busy-reply-threshold", 3_600_000).start();
    let (mut runner, mut clients) = (server.client(), client_on_each_worker(&server));
    let body = "redis.call('SET', 'k', 'early') redis.log(redis.LOG_WARNING, 'spinning')
                for _ = 1, 5000000 do end return redis.call('SET', 'k', 'late')";
    spin(&server, &mut runner, eval(body, &[]));
    clients.iter_mut().for_each(|client| client.send("GET k"));
    clients.iter_mut().for_each(|client| client.expect_reply("late"));
    runner.expect_reply("OK");
}

#[test]
fn a_transaction_goes_on_after_its_script_is_killed() {
    let server = impatient(SHARDS);
    let (mut runner, mut client) = (server.client(), server.client());
    runner.pipeline(["MULTI".into(), "INCR n".into(), eval(SPIN, &[]), "INCR n".into()]);
    spin(&server, &mut runner, "EXEC");
    wait_until_busy(&mut client);
    client.expect("SCRIPT KILL", "OK");
    runner.expect_reply(list![1, error_starting("ERR Script killed by user"), 2]);
}

#[test]
fn a_transaction_that_met_busy_is_aborted() {
    let server = impatient(SHARDS);
    let [mut runner, mut early, mut late, mut watcher] = client_on_each_worker(&server);
    early.pipeline(["WATCH w", "MULTI", "SET a 1"]);
    watcher.expect("WATCH w", "OK");
    spin(&server, &mut runner, eval(SPIN, &[]));
    wait_until_busy(&mut late);
    early.expect("EXEC", error_starting("EXECABORT"));
    watcher.expect("UNWATCH", "OK");
    late.expect("MULTI", "OK");
    late.expect("SET b 1", error_starting("BUSY"));
    kill_script(&mut watcher, &mut runner);
    late.expect("EXEC", error_starting("EXECABORT"));
    early.expect("DBSIZE", 0);
}

#[test]
fn watch_is_answered_while_busy() {
    let server = impatient(SHARDS);
    let (mut runner, mut client) = (server.client(), server.client());
    spin(&server, &mut runner, eval(SPIN, &[]));
    wait_until_busy(&mut client);
    client.expect("WATCH k", "OK");
    kill_script(&mut client, &mut runner);
    runner.expect("SET k changed", "OK");
    client.pipeline(["MULTI", "SET k mine"]);
    client.expect("EXEC", NIL);
}

#[test]
fn a_blocked_client_times_out_during_a_script() {
    let server = impatient(1);
    let mut runner = server.client();
    let (mut waiter, patient) = (server.client(), Waiter::new(&server, "BLPOP k 0"));
    waiter.send_all(["PING", "BLPOP k 0.3"]);
    waiter.expect_reply("PONG");
    spin(&server, &mut runner, eval(SPIN, &[]));
    waiter.expect_reply(NIL);
    kill_script(&mut waiter, &mut runner);
    runner.expect("RPUSH k x", 1);
    patient.gets(["k", "x"]);
}

/// Repeats a write to `keys` until it is refused. Returns the last number that was stored.
fn write_until_busy(client: &mut Client, keys: &[String], style: usize, mut number: u64) -> u64 {
    loop {
        let next = (number + 1).to_string();
        let mset = Command::from("MSET").args(keys.iter().flat_map(|key| [key, &next]));
        let commands = match style {
            0 => vec![mset],
            1 => vec![["LCS", &keys[0], &keys[1]].into(), mset],
            2 => vec!["MULTI".into(), mset, "EXEC".into()],
            3 => vec!["MULTI".into(), "INFO keyspace".into(), mset, "EXEC".into()],
            _ => vec!["INFO keyspace".into(), mset],
        };
        let replies = client.pipeline(commands);
        let outcome = replies.last().unwrap();
        if outcome.is_error() {
            let code = if (2..4).contains(&style) { "EXECABORT" } else { "BUSY" };
            assert!(error_starting(code).matches(outcome), "{replies:?}");
            return number;
        }
        number += 1;
    }
}

/// Writers that never pause have work in the shards' queues when the script begins.
fn expect_refused_work_to_leave_no_trace(server: &Server) {
    const WRITERS: usize = 10;
    const ROUNDS: usize = 6;
    let (mut runner, mut killer) = (server.client(), server.client());
    let tags = match runner.call("ARRAY HOSTS").items().len() {
        SHARDS => key_on_each_shard(&mut runner).into(),
        _ => numbered("key", 2),
    };
    let keys_of = |writer| tags.iter().map(|tag| format!("{tag}-{writer}")).collect::<Vec<_>>();
    let mut writers: Vec<_> =
        (0..WRITERS).map(|writer| (server.client(), keys_of(writer), 0)).collect();
    for _ in 0..ROUNDS {
        let started = &Barrier::new(WRITERS + 1);
        thread::scope(|scope| {
            for (writer, (client, keys, number)) in writers.iter_mut().enumerate() {
                scope.spawn(move || {
                    started.wait();
                    *number = write_until_busy(client, keys, writer % 5, *number);
                });
            }
            started.wait();
            let before = runner.info_number("total_commands_processed");
            wait_until("they write", || {
                runner.info_number("total_commands_processed") > before + 100
            });
            runner.send(eval(SPIN, &[]));
        });
        kill_script(&mut killer, &mut runner);
        for (client, keys, number) in &mut writers {
            let value = if *number == 0 { NIL } else { number.to_string().into() };
            client.expect(Command::from("MGET").args(&*keys), vec![value; keys.len()]);
        }
    }
}

#[test]
fn work_that_was_queued_behind_the_script_is_refused_on_every_shard() {
    expect_refused_work_to_leave_no_trace(&impatient(SHARDS));
}

#[test]
fn work_that_was_queued_behind_the_script_is_refused_with_one_thread() {
    expect_refused_work_to_leave_no_trace(&impatient(1));
}

#[test]
fn work_that_was_queued_behind_the_script_is_refused_with_nds() {
    expect_refused_work_to_leave_no_trace(&Tiered::with(&[("busy-reply-threshold", "20")]));
}

#[test]
fn work_that_waited_with_the_script_for_the_disk_is_refused() {
    let mut shim = Shim::new();
    let server = shim.load_into(nds().set("busy-reply-threshold", 20)).start();
    let [mut reader, mut runner, mut writer, mut observer] = [(); 4].map(|()| server.client());
    store(&mut reader, &["cold".into()], 100_000);
    chill(&mut reader);
    shim.inject(&server, Fault::Stall, READS, VALUES);
    reader.send("GET cold");
    shim.wait_for_hit();
    // Each `INFO` goes through every worker and shard, and so moves the others a step on.
    let mut let_it_queue = || (0..20).for_each(|_| _ = observer.call("INFO"));
    runner.send(eval(SPIN, &[]));
    let_it_queue();
    writer.send("MSET a 1 b 1 c 1 d 1");
    let_it_queue();
    shim.heal();
    writer.expect_reply(error_starting("BUSY"));
    kill_script(&mut writer, &mut runner);
    writer.expect("EXISTS a b c d", 0);
}
