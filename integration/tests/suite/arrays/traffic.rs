//! From three nodes to four and back under writes, with a proxy killed on the way.

use std::collections::BTreeSet;
use std::net::Ipv4Addr;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::thread;

use fastrand::Rng;
use ringkeep_integration::{Client, Command, Value, wait_until};

use super::etcd::Etcd;
use super::sharing::{self, LONG, SHORT, join, sharer, wait_for};
use super::{Cluster, address, array_number};
use crate::differential::seed_and_steps;

const WRITERS: usize = 4;
const KEYS: usize = 300;

/// Uses two keys that it does not declare. They hold the same number, unless a move has parted them.
const PAIR: &str = "local a, b = redis.call('incr', KEYS[1] .. 'a'), redis.call('incr', KEYS[1] .. 'b') \
    return a == b and a or redis.error_reply('apart')";

/// What one writer has been told, and what it has sent without being told.
#[derive(Clone, Default)]
struct Ledger {
    /// For each key: the replies to `INCR`, and to the script.
    counts: Vec<[Vec<i64>; 2]>,
    unknown_counts: Vec<[usize; 2]>,
    pushed: Vec<Vec<String>>,
    maybe_pushed: BTreeSet<String>,
    /// Whether its own key exists, if that is known.
    exists: Vec<Option<bool>>,
}

#[derive(Clone, Copy)]
enum Write {
    Count(usize),
    Push(u64),
    Set,
    Delete,
}

impl Write {
    fn command(self, writer: usize, key: usize) -> Command {
        match self {
            Self::Count(0) => format!("INCR count:{key}").into(),
            Self::Count(_) => ["EVAL", PAIR, "1", &format!("{{pair:{key}}}")].into(),
            Self::Push(serial) => format!("RPUSH list:{key} {writer}:{serial}").into(),
            Self::Set => format!("SET own:{writer}:{key} v GET").into(),
            Self::Delete => format!("DEL own:{writer}:{key}").into(),
        }
    }
}

impl Ledger {
    fn new() -> Self {
        let (counts, unknown_counts) = (vec![Default::default(); KEYS], vec![[0; 2]; KEYS]);
        Self {
            counts,
            unknown_counts,
            pushed: vec![Vec::new(); KEYS],
            exists: vec![Some(false); KEYS],
            ..Self::default()
        }
    }

    fn record(&mut self, writer: usize, (write, key): (Write, usize), reply: Option<Value>) {
        // A busy machine can let a short lease lapse.
        let reply =
            reply.filter(|it| !(it.is_error() && it.to_string().contains("lease on the ring")));
        assert!(
            reply.as_ref().is_none_or(|it| !it.is_error()),
            "{}: {reply:?}",
            write.command(writer, key)
        );
        match (write, reply) {
            (Write::Count(kind), Some(count)) => self.counts[key][kind].push(count.integer()),
            (Write::Count(kind), None) => self.unknown_counts[key][kind] += 1,
            (Write::Push(serial), Some(_)) => self.pushed[key].push(format!("{writer}:{serial}")),
            (Write::Push(serial), None) => {
                _ = self.maybe_pushed.insert(format!("{writer}:{serial}"))
            }
            (Write::Set | Write::Delete, Some(reply)) => {
                let existed = !(reply.is_nil() || reply == Value::Integer(0));
                assert_ne!(
                    self.exists[key],
                    Some(!existed),
                    "before {}",
                    write.command(writer, key)
                );
                self.exists[key] = Some(matches!(write, Write::Set));
            }
            (Write::Set | Write::Delete, None) => self.exists[key] = None,
        }
    }
}

fn write(
    port: u16,
    writer: usize,
    seed: u64,
    (answered, is_over): (&AtomicU64, &AtomicBool),
) -> Ledger {
    let (mut rng, mut ledger, mut serial, mut link) =
        (Rng::with_seed(seed), Ledger::new(), 0, None);
    while !is_over.load(Relaxed) {
        if link.is_none() {
            wait_until("the proxy is back", || {
                link = Client::try_connect((Ipv4Addr::LOCALHOST, port)).ok();
                link.is_some()
            });
        }
        let draw = |_| {
            serial += 1;
            let writes =
                [Write::Count(0), Write::Count(1), Write::Push(serial), Write::Set, Write::Delete];
            (writes[rng.usize(..writes.len())], rng.usize(..KEYS))
        };
        let writes: Vec<_> = (0..1 + writer * 3).map(draw).collect();
        let commands = writes.iter().map(|(write, key)| write.command(writer, *key));
        link = link.and_then(|mut client| client.try_send_all(commands).ok().map(|_| client));
        for write in writes {
            let reply = link.as_mut().and_then(|client| client.try_read().ok());
            link = link.filter(|_| reply.is_some());
            answered.fetch_add(reply.is_some().into(), Relaxed);
            ledger.record(writer, write, reply);
        }
    }
    ledger
}

/// Writers on each of `ports` go on while `change` runs. It is given a way to wait for so many more writes.
fn record(ports: &[u16], seed: u64, change: impl FnOnce(&dyn Fn(u64))) -> Vec<Ledger> {
    let (answered, is_over) = (&AtomicU64::new(0), &AtomicBool::new(false));
    thread::scope(|scope| {
        let start = |it| {
            scope.spawn(move || {
                write(ports[it % ports.len()], it, seed + it as u64, (answered, is_over))
            })
        };
        let writers: Vec<_> = (0..WRITERS).map(start).collect();
        let let_through = |count| {
            let goal = answered.load(Relaxed) + count;
            wait_until("writes are answered", || {
                answered.load(Relaxed) >= goal || writers.iter().any(|it| it.is_finished())
            });
        };
        let outcome =
            std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| change(&let_through)));
        is_over.store(true, Relaxed);
        outcome.unwrap_or_else(|panic| std::panic::resume_unwind(panic));
        writers.into_iter().map(|writer| writer.join().unwrap()).collect()
    })
}

#[test]
fn no_acknowledged_write_is_lost_or_doubled() {
    let (seed, steps) = seed_and_steps(70, 1500);
    let mut cluster = Cluster::with(&[("array-rehash-rate", "20")]);
    let ledgers = record(&[cluster.port()], seed, |let_through| {
        let_through(2 * steps);
        cluster.add(3);
        cluster.client().expect("ARRAY REHASH", "OK");
        let_through(steps / 5);
        assert_eq!(array_number(&mut cluster.client(), "previous_nodes"), 3);
        cluster.proxy.kill();
        cluster.proxy.set_for_restart("array-rehash-rate", 2000);
        cluster.proxy.restart();
        wait_for(&cluster, "previous_nodes", 0);
        let_through(steps);
        cluster.client().expect("ARRAY REMOVE n1", "OK");
        let_through(steps / 5);
        cluster.rehash();
        let_through(steps);
    });
    check(&cluster, &ledgers);
}

#[test]
fn nor_through_two_proxies_whose_leader_is_killed() {
    let ((seed, steps), etcd) = (seed_and_steps(71, 1500), Etcd::start());
    let mut cluster = sharing::cluster(&etcd, SHORT);
    let second = join(sharer(&cluster.nodes[..3], &etcd.url(), LONG));
    cluster.client().expect("CONFIG SET array-rehash-rate 20", "OK");
    cluster.proxy.set_for_restart("array-etcd-lease", LONG);
    let ledgers = record(&[cluster.port(), second.port()], seed, |let_through| {
        let_through(2 * steps);
        cluster.add(3);
        second.client().expect("ARRAY REHASH", "OK");
        let_through(steps / 5);
        wait_until("it hears of the progress", || {
            array_number(&mut second.client(), "rehash_total_keys") > 0
        });
        cluster.proxy.kill();
        cluster.proxy.restart();
        wait_for(&second, "previous_nodes", 0);
        assert_eq!(array_number(&mut second.client(), "leader"), 1);
        for change in [
            "ARRAY REMOVE n1",
            "ARRAY REMOVE n0",
            &format!("ARRAY ADD {} n1", address(&cluster.nodes[1])),
        ] {
            let_through(steps / 5);
            second.client().expect(change, "OK");
        }
        let_through(steps / 5);
        cluster.rehash();
        let_through(steps);
    });
    check(&cluster, &ledgers);
}

fn check(cluster: &Cluster, ledgers: &[Ledger]) {
    cluster.expect_every_key_in_its_place();
    let mut client = cluster.client();
    for key in 0..KEYS {
        let stored = client.call(format!("MGET count:{key} {{pair:{key}}}a {{pair:{key}}}b"));
        let stored: Vec<i64> = stored
            .items()
            .iter()
            .map(|it| if it.is_nil() { 0 } else { it.text().parse().unwrap() })
            .collect();
        assert_eq!(stored[1], stored[2]);
        for (kind, &stored) in stored[..2].iter().enumerate() {
            let told: Vec<_> = ledgers.iter().flat_map(|it| &it.counts[key][kind]).collect();
            let unknown: usize = ledgers.iter().map(|it| it.unknown_counts[key][kind]).sum();
            assert_eq!(
                BTreeSet::from_iter(&told).len(),
                told.len(),
                "a count of key {key} was given twice"
            );
            assert!((told.len()..=told.len() + unknown).contains(&(stored as usize)), "key {key}");
        }
        let list = client.call(format!("LRANGE list:{key} 0 -1")).texts();
        assert_eq!(BTreeSet::from_iter(&list).len(), list.len());
        for (writer, ledger) in ledgers.iter().enumerate() {
            let is_acknowledged = |it: &&String| {
                it.starts_with(&format!("{writer}:")) && !ledger.maybe_pushed.contains(*it)
            };
            assert!(list.iter().filter(is_acknowledged).eq(&ledger.pushed[key]), "list {key}");
            if let Some(exists) = ledger.exists[key] {
                client.expect(format!("EXISTS own:{writer}:{key}"), i32::from(exists));
            }
        }
    }
}
