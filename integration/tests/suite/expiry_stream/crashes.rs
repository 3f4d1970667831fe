//! With NDS, a kill neither loses nor doubles an entry.

use std::ops::Range;
use std::thread;

use fastrand::Rng;
use ringkeep_integration::{Value, wait_until};

use super::{PAUSE, STREAM, keys_of, streaming, wait_for_entries};
use crate::durability::setting;
use crate::nds::rig::{Tiered, chill, sorted};
use crate::support::numbered;

const KEYS_PER_ROUND: usize = 400;
const TTL_MILLIS: Range<u64> = 200..600;

#[test]
fn kills_during_mass_expiry_leave_one_entry_for_each_key() {
    let (mut rng, mut expected) = (Rng::with_seed(setting("SEED", 1)), Vec::new());
    let mut server = Tiered::launch(streaming().set("nds-sync", "yes"));
    let consume = format!("XREADGROUP GROUP g c BLOCK 0 STREAMS {STREAM} >");
    let mut consumed = Vec::new();
    server.client().expect(["XGROUP", "CREATE", STREAM, "g", "0", "MKSTREAM"], "OK");
    for round in 0..setting("ROUNDS", 9) {
        let (mut client, mut chores) = (server.client(), server.client());
        let keys = numbered(&format!("{round}:"), KEYS_PER_ROUND);
        client.expect(format!("SELECT {}", rng.u8(..3)), "OK");
        let set = |key: &String| format!("SET {key} {key} PX {}", rng.u64(TTL_MILLIS));
        client.pipeline(["MULTI", PAUSE].map(String::from).into_iter().chain(keys.iter().map(set)));
        assert_eq!(client.call("EXEC").items().len(), 1 + KEYS_PER_ROUND);
        expected.extend(keys);
        if rng.bool() {
            chill(&mut client);
        }
        client.expect(format!("CONFIG SET nds-watermark {}", rng.u8(..2)), "OK");
        let goal = client.info_number("expiry_stream_appended") + rng.u64(1..KEYS_PER_ROUND as u64);
        client.expect("CLIENT UNPAUSE", "OK");

        // Each cuts the journal often, and a flush can also send the stream to disk.
        let chore = ["NDS FLUSH", "INCR synced", &consume][round as usize % 3];
        thread::scope(|scope| {
            scope.spawn(|| {
                while let Ok(reply) = chores.try_call(chore) {
                    let streams = reply.as_items().unwrap_or_default();
                    consumed.extend(streams.iter().flat_map(|it| it.items()[1].items().to_vec()));
                }
            });
            wait_until("some have expired", || {
                client.info_number("expiry_stream_appended") >= goal
            });
            server.kill();
        });
        server.set_for_restart("threads", rng.usize(1..=5));
        server.restart();
    }

    let mut client = server.client();
    wait_until("no key has a deadline", || {
        client.call("INFO keyspace").text().lines().skip(1).all(|db| db.contains("expires=0,"))
    });
    let entries = wait_for_entries(&mut client, 0);
    assert!(entries.iter().all(|entry| entry.value == Value::Bulk(entry.key.clone().into())));
    let (found, expected) = (keys_of(entries), sorted(expected));
    let doubled: Vec<_> = found.windows(2).filter(|pair| pair[0] == pair[1]).collect();
    let lost: Vec<_> = expected.iter().filter(|key| found.binary_search(key).is_err()).collect();
    assert!(doubled.is_empty() && lost.is_empty(), "doubled: {doubled:?}, lost: {lost:?}");

    // What a consumer was given is still there under the same id, and was given just once.
    let stream = client.call(["XRANGE", STREAM, "-", "+"]);
    let mut stored = stream.items().iter();
    assert!(consumed.iter().all(|entry| stored.any(|it| it == entry)));
}
