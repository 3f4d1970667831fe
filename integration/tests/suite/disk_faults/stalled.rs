//! A disk that does not answer holds up only those who need it.

use std::io::ErrorKind;
use std::mem::MaybeUninit;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::thread;
use std::time::{Duration, Instant};

use ringkeep_integration::{Client, Command, Expected, Server, http_get, list, wait_until};

use super::shim::{CHANGES, Fault, INDEX, JOURNAL, READS, SYNCS, Shim, VALUES};
use super::{expect_stored, make_cold, set, store, value};
use crate::durability::nds;
use crate::support::{MB, client_on_each_worker, fill, key_on_each_shard, numbered};

/// Checks that no more than `earlier` bytes of replies have come.
#[track_caller]
fn assert_unanswered(client: &Client, earlier: usize) {
    client.socket().set_nonblocking(true).unwrap();
    match client.socket().peek(&mut [MaybeUninit::uninit(); 64]) {
        Ok(len) => assert!(len <= earlier, "it has been answered"),
        Err(error) => assert_eq!(error.kind(), ErrorKind::WouldBlock),
    }
    client.socket().set_nonblocking(false).unwrap();
}

/// A command that the server has taken up. A write in front of it, to a hot key on another shard,
/// tells when.
struct Begun(Client);

impl Begun {
    fn prepare(client: &mut Client) {
        let markers = key_on_each_shard(client).map(|tag| tag + "begun");
        fill(client, &markers);
    }

    fn new(server: &Server, command: &str) -> Self {
        let (mut client, mut observer) = (server.client(), server.client());
        let tags = key_on_each_shard(&mut observer);
        let mut shard_of = |word: &str| observer.call(["ARRAY", "TARGET", word]);
        let used: Vec<_> =
            command.split(' ').filter(|it| it.starts_with("key")).map(&mut shard_of).collect();
        let marker = tags.into_iter().find(|tag| !used.contains(&shard_of(tag))).unwrap() + "begun";
        client.send_all([&format!("SET {marker} '{command}'"), command]);
        wait_until("it is taken up", || observer.call(["GET", &marker]).text() == command);
        Self(client)
    }

    #[track_caller]
    fn assert_waiting(&self) {
        assert_unanswered(&self.0, "+OK\r\n".len());
    }

    #[track_caller]
    fn expect_reply(&mut self, expected: impl Into<Expected>) {
        self.0.expect_reply("OK");
        self.0.expect_reply(expected);
    }
}

#[test]
fn hot_keys_are_served_while_reads_are_stalled() {
    let mut shim = Shim::new();
    let mut server = shim.load_into(nds()).start();
    store(&mut server.client(), 0..100);
    let mut client = make_cold(&mut server);
    let hot = key_on_each_shard(&mut client);
    fill(&mut client, &hot);
    Begun::prepare(&mut client);

    shim.inject(&server, Fault::Stall, READS, VALUES);
    // More than there are reader threads, and on every shard.
    let mut readers: Vec<_> =
        (10..74).map(|n| (n, Begun::new(&server, &format!("GET key{n}")))).collect();
    let mut first = Begun::new(&server, "APPEND key0 first");
    let mut second = Begun::new(&server, "APPEND key0 second");
    let mut behind = Begun::new(&server, "STRLEN key0");
    let mut across = Begun::new(&server, "RENAME key0 key2");
    shim.wait_for_hit();

    let [a, b, c, d] = &hot;
    for mut client in client_on_each_worker(&server) {
        fill(&mut client, &hot);
        client.expect(Command::from("MGET").args(&hot), [a, b, c, d]);
        client.expect(["COPY", a, b, "REPLACE"], 1);
        client.pipeline(["MULTI".into(), format!("APPEND {c} x"), format!("GET {b}")]);
        client.expect("EXEC", list![c.len() + 1, a]);
        assert_eq!(client.info_number("nds_enabled"), 1);
    }
    for path in ["/metrics", "/health"] {
        assert_eq!(http_get(server.metrics_port(), path).status, 200);
    }
    [&first, &second, &across, &behind].into_iter().for_each(Begun::assert_waiting);

    shim.heal();
    first.expect_reply(value(0).len() + 5);
    second.expect_reply(value(0).len() + 11);
    across.expect_reply("OK");
    behind.expect_reply(value(0).len() + 11);
    readers.iter_mut().for_each(|(number, reader)| reader.expect_reply(value(*number)));
    client.expect("GET key2", value(0) + "firstsecond");
}

#[test]
fn a_waiting_pipeline_does_not_hold_the_keys_that_it_is_done_with() {
    let mut shim = Shim::new();
    let mut server = shim.load_into(nds()).threads(1).start();
    store(&mut server.client(), 0..1);
    let (mut client, mut waiter) = (make_cold(&mut server), server.client());
    client.expect("SET hot old", "OK");
    shim.inject(&server, Fault::Stall, READS, VALUES);
    waiter.send_all(["SET hot new", "GET key0"]);
    shim.wait_for_hit();
    client.expect("GET hot", "new");
    shim.heal();
    waiter.expect_reply("OK");
    waiter.expect_reply(value(0));
}

/// Writes far more than the memory holds while the calls on `place` are stalled.
fn writers_wait_for(place: &str) {
    const KEYS: usize = 30_000;
    const STORED: usize = 100;
    let mut shim = Shim::new();
    let mut server = shim.load_into(nds()).set("maxmemory", "4mb").start();
    store(&mut server.client(), 0..STORED);
    let mut client = make_cold(&mut server);
    expect_stored(&mut client, 0..10);

    shim.inject(&server, Fault::Stall, CHANGES, place);
    let (mut writer, written) = (server.client(), AtomicUsize::new(STORED));
    thread::scope(|scope| {
        scope.spawn(|| {
            for first in (STORED..KEYS).step_by(50) {
                store(&mut writer, first..first + 50);
                written.store(first + 50, SeqCst);
            }
        });
        let mut last_change = (0, Instant::now());
        wait_until("the writer stands still", || {
            expect_stored(&mut client, 0..10);
            if last_change.0 != written.load(SeqCst) {
                last_change = (written.load(SeqCst), Instant::now());
            }
            shim.is_hit() && last_change.1.elapsed() > Duration::from_millis(500)
        });
        assert!(written.load(SeqCst) < KEYS / 2);
        assert!(client.info_number("used_memory") < 40 * MB as u64);
        assert_eq!(client.info_number("nds_writes_refused"), 0);

        let in_memory = client.call("NDS MEMKEYS").texts();
        for key in numbered("key", 10) {
            assert!(in_memory.contains(&key), "{key} has left memory");
        }
        assert_eq!(http_get(server.metrics_port(), "/metrics").status, 200);
        shim.heal();
    });
    client.expect("DBSIZE", KEYS);
    expect_stored(&mut client, 0..4000);
}

#[test]
fn writers_wait_for_a_stalled_journal() {
    writers_wait_for(JOURNAL);
}

#[test]
fn writers_wait_for_a_stalled_index() {
    writers_wait_for(INDEX);
}

#[test]
fn cold_keys_are_read_during_a_stalled_flush() {
    let mut shim = Shim::new();
    let mut server = shim.load_into(nds()).start();
    store(&mut server.client(), 0..500);
    for place in [VALUES, INDEX] {
        let mut client = make_cold(&mut server);
        store(&mut client, 500..600);
        Begun::prepare(&mut client);
        shim.inject(&server, Fault::Stall, CHANGES, place);
        let mut flusher = Begun::new(&server, "NDS FLUSH");
        shim.wait_for_hit();
        expect_stored(&mut client, 0..600);
        store(&mut client, 590..610);
        flusher.assert_waiting();
        shim.heal();
        flusher.expect_reply("OK");
    }
}

#[test]
fn under_nds_sync_the_reply_waits_for_the_sync() {
    let mut shim = Shim::new();
    let server = shim.load_into(nds()).set("nds-sync", "yes").start();
    let (mut writer, mut reader) = (server.client(), server.client());
    shim.inject(&server, Fault::Stall, SYNCS, JOURNAL);
    writer.send(set(0));
    shim.wait_for_hit();
    expect_stored(&mut reader, 0..1);
    assert_unanswered(&writer, 0);
    shim.heal();
    writer.expect_reply("OK");
}
