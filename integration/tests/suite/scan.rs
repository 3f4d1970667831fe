//! `SCAN` over several shards whose tables change under it.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;

use ringkeep_integration::{Client, Command, Server};

use crate::support::{fill, key_on_each_shard, numbered};

/// Scans to the end, and checks that the keys that start with `lasting` came once each.
fn expect_each_once(
    client: &mut Client,
    options: &str,
    lasting: &[String],
    mut between_steps: impl FnMut(),
) {
    let (mut cursor, mut seen) = (0u64, Vec::new());
    loop {
        let reply = client.call(format!("SCAN {cursor} {options}"));
        cursor = reply.items()[0].text().parse().unwrap();
        assert!(cursor < 1 << 53, "JavaScript would round the cursor {cursor}");
        seen.extend(reply.items()[1].texts().into_iter().filter(|key| key.contains("lasting")));
        if cursor == 0 {
            break;
        }
        between_steps();
    }
    let mut expected = lasting.to_vec();
    expected.sort();
    seen.sort();
    assert!(seen == expected, "saw {} keys of {}", seen.len(), expected.len());
}

#[test]
fn every_lasting_key_comes_once_although_tables_grow_and_shrink_between_steps() {
    let server = Server::start();
    let (mut scanner, mut writer) = (server.client(), server.client());
    let (lasting, passing) = (numbered("lasting", 3000), numbered("passing", 40_000));
    fill(&mut writer, &lasting);
    let mut changes = passing.chunks(4000).cycle().zip(0..40);
    expect_each_once(&mut scanner, "COUNT 20", &lasting, || match changes.next() {
        Some((keys, step)) if step / 10 % 2 == 0 => fill(&mut writer, keys),
        Some((keys, _)) => writer.expect(Command::from("DEL").args(keys), keys.len()),
        None => {}
    });
    assert!(changes.next().is_none(), "the scan ended before the changes did");
}

#[test]
fn every_lasting_key_comes_once_beside_a_concurrent_writer() {
    let server = Server::start();
    let (mut scanner, mut writer) = (server.client(), server.client());
    let (lasting, passing) = (numbered("lasting", 3000), numbered("passing", 20_000));
    fill(&mut writer, &lasting);
    let done = AtomicBool::new(false);
    thread::scope(|scope| {
        let scanning = scope.spawn(|| {
            while !done.load(Relaxed) {
                expect_each_once(&mut scanner, "COUNT 100", &lasting, || ());
            }
        });
        let writing = scope.spawn(|| {
            for _ in 0..3 {
                passing.chunks(200).for_each(|keys| fill(&mut writer, keys));
                for keys in passing.chunks(200) {
                    writer.expect(Command::from("DEL").args(keys), keys.len());
                }
            }
        });
        let written = writing.join();
        done.store(true, Relaxed);
        assert!(written.is_ok() && scanning.join().is_ok());
    });
}

#[test]
fn filters_and_lopsided_shards_lose_no_key() {
    let server = Server::start();
    let mut client = server.client();
    let [crowded, sparse, ..] = key_on_each_shard(&mut client);
    let mut lasting = numbered(&format!("{crowded}lasting"), 2000);
    lasting.extend(numbered(&format!("{sparse}lasting"), 20));
    fill(&mut client, &lasting);
    client.expect("SADD lasting-set m", 1);
    for options in ["TYPE string", "MATCH {* COUNT 1", "TYPE string COUNT 100000"] {
        expect_each_once(&mut client, options, &lasting, || ());
    }
    expect_each_once(&mut client, "TYPE set", &["lasting-set".into()], || ());
}
