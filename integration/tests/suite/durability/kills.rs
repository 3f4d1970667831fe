//! `kill -9`, over and over on one directory. The shim holds the server at a chosen call, so that a
//! kill is known to fall inside a flush, a sweep, a snapshot or a start.

use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::thread;
use std::time::{Duration, Instant};

use fastrand::Rng;
use ringkeep_integration::{Client, Command, PATIENCE, Server, Value, wait_until};

use super::model::Model;
use super::{cramped, nds, setting};
use crate::disk_faults::shim::{
    ALL_CALLS, CHANGES, EVERYWHERE, Fault, INDEX, JOURNAL, MANIFEST, REMOVALS, Shim, VALUES,
};
use crate::support::numbered;

const SNAPSHOT: &str = "snapshot.new";

/// Where to kill: at which calls, on which files, and after at most how many. `None` is anywhere.
const MOMENTS: [Option<(&str, &str, usize)>; 8] = [
    None,
    Some((CHANGES, JOURNAL, 8)),
    Some((CHANGES, VALUES, 12)),
    Some((CHANGES, INDEX, 20)),
    Some((CHANGES, MANIFEST, 6)),
    // The end of a flush, and that of a sweep.
    Some((REMOVALS, JOURNAL, 2)),
    Some((REMOVALS, VALUES, 1)),
    Some((CHANGES, SNAPSHOT, 5)),
];

fn kill_loop(sync: &str, seed: u64) {
    let (mut rng, mut shim, mut model) = (Rng::with_seed(seed), Shim::new(), Model::new(seed));
    let mut server = shim.load_into(cramped()).set("nds-sync", sync).start();
    model.advance(&server, 400);
    server.client().expect("NDS FLUSH", "OK");
    for (round, moment) in (0..setting("ROUNDS", 8)).zip(MOMENTS.iter().cycle()) {
        eprintln!("round {round}, from step {}: {moment:?}", model.step());
        let mut admin = server.client();
        let steps = model.run_during(server.client(), |progress| {
            progress.wait_for_steps(rng.u64(1..300));
            if let &Some((calls, place, spared)) = moment {
                shim.inject_after(rng.usize(..spared), &server, Fault::Stall, calls, place);
                if place == SNAPSHOT {
                    admin.send("NDS SNAPSHOT");
                }
                shim.wait_for_hit();
            }
            server.kill();
        });

        for _ in 0..rng.usize(..3) {
            // Even a start with nothing to recover makes this many calls.
            shim.inject_after(rng.usize(..12), &server, Fault::Stall, ALL_CALLS, EVERYWHERE);
            server.respawn();
            shim.wait_for_hit();
            server.kill();
        }
        shim.heal();
        server.set_for_restart("threads", rng.usize(1..=5));
        server.set_for_restart("nds-keycache", if rng.bool() { "yes" } else { "no" });
        server.restart();
        let earliest = if sync == "yes" { *steps.start() } else { model.step() };
        model.expect_one_of(&server, earliest..=*steps.end());
    }
}

#[test]
fn a_kill_leaves_the_data_of_one_moment() {
    kill_loop("no", setting("SEED", 1));
}

#[test]
fn under_nds_sync_that_moment_is_after_every_acknowledged_write() {
    kill_loop("yes", setting("SEED", 2));
}

#[test]
fn a_kill_during_the_very_first_start_leaves_a_directory_that_opens() {
    let mut shim = Shim::new();
    let mut server = shim.load_into(nds()).start();
    for spared in 0..10 {
        server.kill();
        std::fs::remove_dir_all(server.dir().join("nds")).unwrap();
        shim.inject_after(spared, &server, Fault::Stall, CHANGES, EVERYWHERE);
        server.respawn();
        shim.wait_for_hit();
        server.kill();
        shim.heal();
        server.restart();
        server.client().expect("INCR n", 1);
        server.client().expect("NDS FLUSH", "OK");
    }
}

#[test]
fn writes_are_journalled_without_being_asked() {
    let (mut server, mut model) = (nds().start(), Model::new(setting("SEED", 3)));
    model.advance(&server, 200);
    // This is the promise itself, many times over. Asking the server might prompt it.
    thread::sleep(Duration::from_secs(3));
    server.kill();
    server.restart();
    model.expect_same(&server);
}

#[test]
fn transfers_by_several_clients_keep_the_total() {
    const CLIENTS: usize = 4;
    let (mut rng, accounts) = (Rng::with_seed(setting("SEED", 4)), numbered("account", 40));
    let mut server = cramped().start();
    for round in 0..setting("ROUNDS", 4) {
        let is_synced = round % 2 == 0;
        let mut client = server.client();
        client.expect(["CONFIG", "SET", "nds-sync", if is_synced { "yes" } else { "no" }], "OK");
        let acknowledged = [(); CLIENTS].map(|()| AtomicU64::new(0));
        thread::scope(|scope| {
            for (id, count) in acknowledged.iter().enumerate() {
                let (mut client, mut rng, accounts) = (server.client(), rng.fork(), &accounts);
                scope.spawn(move || {
                    // The limit ends them if the test fails before its kill.
                    let start = Instant::now();
                    while start.elapsed() < 2 * PATIENCE
                        && let Some(done) = transfer(&mut client, &mut rng, accounts, id)
                    {
                        count.store(done, SeqCst);
                    }
                });
            }
            let flushes = client.info_number("nds_flush_success") + rng.u64(1..4);
            wait_until("all have transferred, across flushes", || {
                acknowledged.iter().all(|count| count.load(SeqCst) > 0)
                    && client.info_number("nds_flush_success") >= flushes
            });
            server.kill();
        });
        server.set_for_restart("threads", rng.usize(2..=5));
        server.restart();

        let (balances, counts) =
            (numbers(&server, &accounts), numbers(&server, &numbered("done", CLIENTS)));
        assert!(balances.iter().any(|&balance| balance != 0));
        assert_eq!(balances.iter().sum::<i64>(), 0);
        server.client().expect("LLEN ledger", counts.iter().sum::<i64>());
        for (count, acknowledged) in counts.into_iter().zip(acknowledged).filter(|_| is_synced) {
            assert!(count as u64 >= acknowledged.into_inner());
        }
    }
}

/// Returns how many the client has made, unless the server is gone.
fn transfer(client: &mut Client, rng: &mut Rng, accounts: &[String], id: usize) -> Option<u64> {
    let [from, to] = [(); 2].map(|()| rng.choice(accounts).unwrap());
    let amount = rng.u32(1..100);
    let count = client.try_send_all([
        "MULTI".into(),
        format!("INCR done{id}"),
        format!("DECRBY {from} {amount}"),
        format!("SET receipt{} {}", rng.u32(..500), "r".repeat(4000)),
        format!("RPUSH ledger {amount}"),
        format!("INCRBY {to} {amount}"),
        "EXEC".into(),
    ]);
    let replies: Option<Vec<_>> = (0..count.ok()?).map(|_| client.try_read().ok()).collect();
    Some(replies?.last()?.items()[0].integer() as u64)
}

fn numbers(server: &Server, keys: &[String]) -> Vec<i64> {
    let number = |it: &Value| if it.is_nil() { 0 } else { it.text().parse().unwrap() };
    server.client().call(Command::from("MGET").args(keys)).items().iter().map(number).collect()
}
