//! No reader sees half a command, half a transaction, or a pipeline out of order, although the keys
//! are on different shards and the readers on different workers. Every race also runs with NDS,
//! where its keys keep leaving memory.

use std::sync::Barrier;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

use ringkeep_integration::{Client, Server, Value, list};
use tempfile::TempDir;

use crate::nds::rig::{Tiered, beside_flushes};
use crate::support::{SHARDS, client_on_each_worker, key_on_each_shard};

/// A race goes on for this long, and for this many rounds of everyone in it.
const RACE_TIME: Duration = Duration::from_millis(500);
const ROUNDS_MIN: usize = 100;
/// Each round of a writer waits for a flush.
const ROUNDS_MIN_ON_DISK: usize = 20;

#[derive(Clone, Copy)]
enum Storage {
    Memory,
    /// With no room in memory, so that each writer waits until the earlier writes have left it.
    Disk,
}

macro_rules! on_each_storage {
    ($($race:ident),* $(,)?) => {
        mod in_memory {
            $(#[test] fn $race() { super::$race(super::Storage::Memory) })*
        }
        mod on_disk {
            $(#[test] fn $race() { super::$race(super::Storage::Disk) })*
        }
    };
}

on_each_storage![
    mset,
    msetnx_and_del,
    rename,
    smove,
    multi,
    multi_after_watch,
    swapdb,
    flushall,
    keys_with_one_deadline_expire_together,
    a_pipeline_is_seen_in_order,
    single_reads_see_a_pipeline_in_order,
    single_reads_see_a_whole_mset,
    single_reads_see_a_whole_transaction,
    contended_increments_under_watch_lose_nothing,
];

struct Race {
    server: Server,
    /// With NDS, its folder.
    data: Option<TempDir>,
    keys: [String; SHARDS],
}

impl Race {
    /// In a script, `|` separates commands, `A` to `D` are keys on four shards, and `#` is the round.
    fn new(storage: Storage, setup: &str) -> Self {
        let (server, data) = match storage {
            Storage::Memory => (Server::start(), None),
            Storage::Disk => {
                let (server, data) = Tiered::with(&[("maxmemory", "1")]).into_parts();
                (server, Some(data))
            }
        };
        let race = Self { keys: key_on_each_shard(&mut server.client()), server, data };
        race.play(&mut race.server.client(), setup, 0);
        race
    }

    /// Sends a script as one pipeline, and returns the last reply.
    fn play(&self, client: &mut Client, script: &str, round: usize) -> Value {
        let commands = script.split('|').map(|line| {
            let words = line.split(' ').map(|word| match word.as_bytes() {
                [letter @ b'A'..=b'D'] => self.keys[usize::from(letter - b'A')].clone(),
                b"#" => round.to_string(),
                _ => word.to_owned(),
            });
            words.map(String::into_bytes).collect::<Vec<_>>()
        });
        let mut replies = client.pipeline(commands);
        assert!(!replies.iter().any(Value::is_error), "{script}: {replies:?}");
        replies.pop().unwrap()
    }

    /// Runs the threads of a race to their end. With NDS, it checks that they had to use the disk.
    fn stage(&self, race: impl FnOnce()) {
        if self.data.is_none() {
            return race();
        }
        let mut observer = self.server.client();
        let before = observer.info_number("nds_cache_misses");
        beside_flushes(&self.server, race);
        assert!(observer.info_number("nds_cache_misses") > before, "nothing was read from disk");
    }

    /// Runs `writers` writers, and a reader on every worker. Rounds count from 1.
    fn run(
        &self,
        writers: usize,
        write: impl Fn(&mut Client, usize) + Sync,
        read: impl Fn(&mut Client) + Sync,
    ) {
        let read = |client: &mut Client, _| read(client);
        type Role<'a> = &'a (dyn Fn(&mut Client, usize) + Sync);
        let writers = client_on_each_worker(&self.server).into_iter().take(writers);
        let mut actors: Vec<(Client, Role<'_>)> = writers.map(|it| (it, &write as Role)).collect();
        actors.extend(client_on_each_worker(&self.server).map(|it| (it, &read as Role)));

        let rounds = if self.data.is_some() { ROUNDS_MIN_ON_DISK } else { ROUNDS_MIN };
        let (start, behind) = (Barrier::new(actors.len()), AtomicUsize::new(actors.len()));
        let (start, behind, end) = (&start, &behind, Instant::now() + RACE_TIME);
        self.stage(|| {
            thread::scope(|scope| {
                for (mut client, role) in actors {
                    scope.spawn(move || {
                        start.wait();
                        let counted = Counted(behind);
                        (1..=rounds).for_each(|round| role(&mut client, round));
                        drop(counted);
                        let is_on = |_: &usize| behind.load(Relaxed) > 0 || Instant::now() < end;
                        (rounds + 1..).take_while(is_on).for_each(|round| role(&mut client, round));
                    });
                }
            })
        });
    }

    /// Races `writers` copies of one script against readers of another, whose last reply is checked.
    fn check(&self, writers: usize, write: &str, read: &str, is_whole: fn(&Value) -> bool) {
        self.run(
            writers,
            |client, round| _ = self.play(client, write, round),
            |client| {
                let reply = self.play(client, read, 0);
                assert!(is_whole(&reply), "{read} gave {reply} beside {write}");
            },
        );
    }

    /// Reads the four counters one by one, from the last shard to the first. A writer that raises
    /// them from the first to the last, or all at once, can only make each higher than the one before.
    fn check_one_by_one(&self, write: &str) {
        let read = |client: &mut Client| {
            let get = |key| self.play(client, key, 0).text().parse::<u64>().unwrap();
            let seen = ["GET D", "GET C", "GET B", "GET A"].map(get);
            assert!(seen.is_sorted(), "saw {seen:?} beside {write}");
        };
        self.run(1, |client, round| _ = self.play(client, write, round), read);
    }
}

/// Counts an actor as done even if it panics, so that the others stop.
struct Counted<'a>(&'a AtomicUsize);

impl Drop for Counted<'_> {
    fn drop(&mut self) {
        self.0.fetch_sub(1, Relaxed);
    }
}

const ZEROS: &str = "MSET A 0 B 0 C 0 D 0";

fn all_equal(reply: &Value) -> bool {
    reply.items().iter().all(|item| *item == reply.items()[0])
}

fn mset(storage: Storage) {
    Race::new(storage, ZEROS).check(SHARDS, "MSET A # B # C # D #", "MGET D C B A", all_equal);
}

fn msetnx_and_del(storage: Storage) {
    let write = "MSETNX A # B # C # D #|GET A|DEL D C B A|MSETNX D # C # B # A #";
    Race::new(storage, ZEROS).check(SHARDS, write, "MGET A B C D", all_equal);
}

fn rename(storage: Storage) {
    let race = Race::new(storage, "SET A v");
    let write = |client: &mut Client, round: usize| {
        race.play(client, ["RENAME D A", "RENAME A C", "RENAME C B", "RENAME B D"][round % 4], 0);
    };
    race.run(1, write, |client| {
        for count in ["EXISTS A B C D", "DBSIZE"] {
            assert_eq!(race.play(client, count, 0), Value::Integer(1), "{count}");
        }
    });
}

fn smove(storage: Storage) {
    let write = "SMOVE A B m|SMOVE C D m|PING|SMOVE D A m|SMOVE B C m";
    let read = "MULTI|SCARD A|SCARD B|SCARD C|SCARD D|EXEC";
    Race::new(storage, "SADD A m").check(SHARDS, write, read, |sizes| {
        sizes.items().iter().map(Value::integer).sum::<i64>() == 1
    });
}

fn multi(storage: Storage) {
    let write = "MULTI|INCR A|INCR B|INCR C|INCR D|EXEC";
    Race::new(storage, ZEROS).check(SHARDS, write, "MGET A B C D", all_equal);
}

fn multi_after_watch(storage: Storage) {
    let write = "WATCH unchanged|MULTI|INCR A|INCR B|INCR C|INCR D|EXEC";
    Race::new(storage, ZEROS).check(SHARDS, write, "MULTI|GET A|GET B|GET C|GET D|EXEC", all_equal);
}

fn swapdb(storage: Storage) {
    let race = Race::new(storage, "MSET A 0 B 0 C 0 D 0|SELECT 1|MSET A 1 B 1 C 1 D 1");
    race.check(SHARDS, "SWAPDB 0 1", "MGET A B C D", all_equal);
}

fn flushall(storage: Storage) {
    let race = Race::new(storage, ZEROS);
    race.run(
        SHARDS,
        |client, round| _ = race.play(client, [ZEROS, "FLUSHALL", "FLUSHDB ASYNC"][round % 3], 0),
        |client| {
            let keys = race.play(client, "KEYS *", 0);
            assert!([0, SHARDS].contains(&keys.items().len()), "{keys}");
        },
    );
}

fn keys_with_one_deadline_expire_together(storage: Storage) {
    let race = Race::new(storage, ZEROS);
    let write = |client: &mut Client, _| {
        let deadline = SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_millis() + 2;
        let sets = ["A", "B", "C", "D"].map(|key| format!("SET {key} v PXAT {deadline}")).join("|");
        race.play(client, &format!("MULTI|{sets}|EXEC"), 0);
        while race.play(client, "EXISTS A B C D", 0) != Value::Integer(0) {}
    };
    race.run(1, write, |client| {
        let values = race.play(client, "MGET A B C D", 0);
        assert!(all_equal(&values), "{values}");
    });
}

fn a_pipeline_is_seen_in_order(storage: Storage) {
    Race::new(storage, ZEROS).check(
        SHARDS,
        "INCR A|INCR B|INCR C|INCR D",
        "MGET D C B A",
        |counters| counters.texts().iter().map(|text| text.parse::<u64>().unwrap()).is_sorted(),
    );
}

fn single_reads_see_a_pipeline_in_order(storage: Storage) {
    Race::new(storage, ZEROS).check_one_by_one("SET A #|SET B #|SET C #|SET D #");
}

fn single_reads_see_a_whole_mset(storage: Storage) {
    Race::new(storage, ZEROS).check_one_by_one("MSET D # C # B # A #");
}

fn single_reads_see_a_whole_transaction(storage: Storage) {
    Race::new(storage, ZEROS).check_one_by_one("WATCH A|MULTI|INCR D|INCR C|INCR B|INCR A|EXEC");
}

fn contended_increments_under_watch_lose_nothing(storage: Storage) {
    const EACH: usize = 100;
    let race = Race::new(storage, ZEROS);
    let increment = |client: &mut Client| {
        let count: usize = race.play(client, "WATCH B|GET B", 0).text().parse().unwrap();
        !race.play(client, "MULTI|SET B #|INCR D|EXEC", count + 1).is_nil()
    };
    race.stage(|| {
        thread::scope(|scope| {
            for mut client in client_on_each_worker(&race.server) {
                scope.spawn(move || (0..EACH).for_each(|_| while !increment(&mut client) {}));
            }
        })
    });
    let (total, [_, b, _, d]) = ((SHARDS * EACH).to_string(), &race.keys);
    race.server.client().expect(["MGET", b, d], list![&total, &total]);
}
