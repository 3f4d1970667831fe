//! Several workloads at once on a server with NDS. No oracle knows their order, so what is checked is
//! that all are answered, and that the disk ends up with what memory had.

use std::thread;

use fastrand::Rng;
use resp::Protocol;
use ringkeep_integration::{Client, Command, Server, Value, wait_until};

use super::dataset::Dataset;
use super::rules::Lag;
use super::seed_and_steps;
use super::words::{pick, terminal};
use super::workload::{CONNECTIONS, Values, Workload};
use crate::nds::rig::{Tiered, beside, chill, unix_millis};

const WORKLOADS: usize = 3;
const STEPS_PER_LIFE: u64 = 3000;
const BRIEF_TTL_MILLIS_MAX: u64 = 20;

fn play(server: &Server, seed: u64) {
    let mut clients = [(); CONNECTIONS].map(|()| server.client());
    let (mut workload, mut steps) = (Workload::new(seed, Protocol::Resp2, Values::AlsoLong), 0);
    while steps < STEPS_PER_LIFE as usize / WORKLOADS {
        for batch in workload.next_round() {
            steps += batch.commands.len();
            let replies = clients[batch.connection].pipeline(&batch.commands);
            replies.iter().for_each(expect_no_storage_error);
        }
    }
}

fn expect_no_storage_error(reply: &Value) {
    if let Value::Error(text) = reply {
        let codes = ["IOERR", "MISCONF", "OOM"];
        assert!(!codes.iter().any(|code| text.starts_with(code.as_bytes())), "{reply}");
    }
    reply.as_items().into_iter().flatten().for_each(expect_no_storage_error);
}

/// Does one of the things that change how the others' commands are run.
fn meddle(server: &Server, admin: &mut Client, rng: &mut Rng) {
    match rng.u8(..10) {
        0..3 => admin.expect("NDS FLUSH", "OK"),
        3 => admin.expect("NDS PRELOAD", "OK"),
        4 => admin.expect(["CONFIG", "SET", "nds-watermark", *pick(rng, &["0", "1", "1"])], "OK"),
        5 => _ = server.client().pipeline(["PSUBSCRIBE __key*", "PING"]),
        6 => {
            // It hangs up on commands that may be waiting for the disk.
            let round = Workload::new(rng.u64(..), Protocol::Resp2, Values::Short).next_round();
            server.client().send_all(round.into_iter().take(3).flat_map(|batch| batch.commands));
        }
        _ => {
            let ttl = rng.u64(1..=BRIEF_TTL_MILLIS_MAX).to_string();
            admin.call(Command::from("PEXPIRE").arg(terminal("<key>")(rng)).arg(ttl));
        }
    }
}

fn read_at_rest(client: &mut Client) -> Dataset {
    wait_until("the other clients are gone", || client.info_number("connected_clients") == 1);
    let last_deadline = unix_millis() + BRIEF_TTL_MILLIS_MAX;
    wait_until("brief keys are due", || unix_millis() > last_deadline);
    wait_until("DBSIZE agrees with KEYS", || Dataset::read(client).is_counted_right());
    Dataset::read(client)
}

#[test]
fn the_disk_ends_up_with_what_memory_had() {
    let (seed, steps) = seed_and_steps(60, 2 * STEPS_PER_LIFE);
    let mut rng = Rng::with_seed(seed);
    let mut server = Tiered::with(&[("notify-keyspace-events", "KEAmn"), ("nds-watermark", "1")]);
    for life in 0..steps.div_ceil(STEPS_PER_LIFE) {
        let (seeds, mut admin) = ([(); WORKLOADS].map(|()| rng.u64(..)), server.client());
        let running: &Server = &server;
        beside(
            || meddle(running, &mut admin, &mut rng),
            || {
                thread::scope(|scope| {
                    _ = seeds.map(|seed| scope.spawn(move || play(running, seed)))
                })
            },
        );
        assert!(admin.info_number("nds_cache_misses") > 0);
        admin.expect("CONFIG SET nds-watermark 0 nds-sync yes", "OK");
        let expected = read_at_rest(&mut admin);
        let check = |client: &mut Client, moment| {
            if let Some(it) = expected.difference(&Dataset::read(client), Lag::default()) {
                panic!(
                    "in life {life}, {moment}, where Redis stands for memory: {}",
                    it.description
                );
            }
        };
        if life % 2 == 0 {
            wait_until("no preload runs", || admin.info_number("nds_preload_in_progress") == 0);
            chill(&mut admin);
            check(&mut admin, "after a flush");
        }
        // Its answer means that all earlier writes are durable too.
        admin.pipeline(["SET fence v", "DEL fence"]);
        server.kill();
        server.set_for_restart("threads", rng.usize(1..=5));
        server.set_for_restart("nds-keycache", if rng.bool() { "yes" } else { "no" });
        server.restart();
        check(&mut server.client(), "after a kill");
    }
}
