//! Real workers on real threads, without sockets.

use std::sync::{Arc, Barrier, LazyLock};

use commands::{Action, Table};
use keyspace::{KeyHasher, Layout, Settings};
use resp::{Reply, Requests};

use super::*;

static TABLE: LazyLock<Table<()>> = LazyLock::new(|| Table::new(&[]));

/// Runs `client` on each of `count` workers. All keep serving until every client is done.
fn on_workers<F: Future<Output = ()> + 'static>(
    count: usize,
    client: fn(&'static Shards, &'static Worker) -> F,
) {
    let layout = Layout { databases: 1, shards: count, hasher: KeyHasher::new(1) };
    let shards: &Shards =
        Box::leak(Box::new(Shards::new(layout, TABLE.entries().len(), None, None).unwrap()));
    let done = Arc::new(Barrier::new(count));
    std::thread::scope(|scope| {
        for index in 0..count {
            let done = done.clone();
            scope.spawn(move || {
                let mut builder = tokio::runtime::Builder::new_current_thread();
                builder.enable_time().build_local(Default::default()).unwrap().block_on(async {
                    let worker =
                        Box::leak(Box::new(Worker::new(shards, index, Settings::default())));
                    worker.spawn();

                    let outcome = tokio::task::spawn_local(client(shards, worker)).await;
                    tokio::task::spawn_blocking(move || done.wait()).await.unwrap();
                    outcome.unwrap();
                });
            });
        }
    });
}

fn key_on(shards: &Shards, shard: usize) -> String {
    (0..)
        .map(|n| format!("k{n}"))
        .find(|key| shards.ring().owner_of(key.as_bytes()) == shard)
        .unwrap()
}

/// Runs `lines` as one batch, each holding the shards of its keys, and returns their replies.
async fn run(shards: &Shards, worker: &Worker, lines: &[String]) -> Vec<String> {
    let (mut batch, mut requests, mut holders) =
        (Batch::default(), Requests::default(), Vec::new());
    for line in lines {
        let request = requests.push(line.split(' ').map(str::as_bytes));
        let args = requests.args(request);
        let entry = TABLE.resolve(args).ok().unwrap();
        let Action::Data(handler) = entry.action else { unreachable!() };
        let call = Call { id: entry.id, spec: &entry.spec, handler, request, part: Part::First };
        let owners: ShardSet =
            entry.spec.key_positions(args).map(|at| shards.ring().owner_of(&args[at])).collect();
        match owners.len() {
            1 => batch.push(owners.first().unwrap(), call),
            _ => batch.push_lent(owners, call),
        }
        holders.push(owners);
    }
    worker.run(&mut batch, &mut requests, 0, &Reply::default()).await;
    let reply = |owners| {
        String::from_utf8(batch.next_replies(owners).collect::<Vec<_>>().concat()).unwrap()
    };
    holders.into_iter().map(reply).collect()
}

#[test]
fn batches_meet_in_the_same_order_on_every_shard() {
    on_workers(3, |shards, worker| async move {
        let lines: Vec<String> =
            (0..3).map(|shard| format!("INCR {}", key_on(shards, shard))).collect();
        for _ in 0..5000 {
            let counts = run(shards, worker, &lines).await;
            assert!(counts.iter().all(|count| *count == counts[0]), "{counts:?}");
        }
    });
}

#[test]
fn overlapping_loans_neither_deadlock_nor_lose_a_key() {
    on_workers(3, |shards, worker| async move {
        let keys: Vec<String> = (0..3).map(|shard| key_on(shards, shard)).collect();
        let (from, to) = (&keys[worker.index()], &keys[(worker.index() + 1) % 3]);
        let create = format!("MSETNX {} v {} v {} v", keys[0], keys[1], keys[2]);
        let count = format!("EXISTS {}", keys.join(" "));
        for _ in 0..2000 {
            let lines = [
                create.clone(),
                format!("RENAME {from} {to}"),
                format!("RENAME {to} {from}"),
                count.clone(),
            ];
            assert_ne!(run(shards, worker, &lines).await[3], ":0\r\n");
            let keys = worker.hold(shards.all(), |held| held.with_db(0, |db| db.key_count())).await;
            assert!((1..=2).contains(&keys), "{keys} keys");
        }
    });
}

#[test]
fn unread_keys_expire_while_their_shard_is_lent_over_and_over() {
    on_workers(2, |shards, worker| async move {
        run(shards, worker, &[format!("SET {} v PX 5", key_on(shards, worker.index()))]).await;
        let give_up = std::time::Instant::now() + std::time::Duration::from_secs(30);
        while shards.reports().any(|report| report.counters.expired == 0) {
            assert!(std::time::Instant::now() < give_up, "a key outlived its deadline");
            worker.hold(shards.all(), |_| ()).await;
        }
    });
}
