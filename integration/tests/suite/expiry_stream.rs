//! `expiry-stream`: each key that expires becomes one entry of an ordinary stream.

mod crashes;
mod entries;
mod exceptions;

use ringkeep_integration::{Client, Launcher, Server, Value, wait_until};

use crate::support::SHARDS;

const STREAM: &str = "expired";

/// Keeps keys from expiring, however slow the machine, until they are where a test wants them.
const PAUSE: &str = "CLIENT PAUSE 3600000 WRITE";

fn streaming() -> Launcher {
    Server::ringkeep().threads(SHARDS).set("expiry-stream", STREAM)
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
struct Entry {
    db: usize,
    key: String,
    kind: String,
    deadline: u64,
    value: Value,
}

impl Entry {
    /// From an id and its fields.
    #[track_caller]
    fn parse(entry: &Value) -> Self {
        let fields = entry.items()[1].items();
        let names: Vec<_> = fields.iter().step_by(2).map(Value::text).collect();
        assert_eq!(names, ["db", "key", "type", "deadline", "value"]);
        Self {
            db: fields[1].text().parse().unwrap(),
            key: fields[3].text(),
            kind: fields[5].text(),
            deadline: fields[7].text().parse().unwrap(),
            value: fields[9].clone(),
        }
    }
}

#[track_caller]
fn entries(client: &mut Client) -> Vec<Entry> {
    client.call(["XRANGE", STREAM, "-", "+"]).items().iter().map(Entry::parse).collect()
}

/// The entries, once there are `count` and no key is on its way.
#[track_caller]
fn wait_for_entries(client: &mut Client, count: usize) -> Vec<Entry> {
    wait_until(&format!("the stream has {count} entries"), || {
        client.call(["XLEN", STREAM]).integer() >= count as i64
            && client.info_number("expiry_stream_waiting") == 0
    });
    entries(client)
}

/// Their keys, in alphabetical order.
fn keys_of(entries: Vec<Entry>) -> Vec<String> {
    crate::nds::rig::sorted(entries.into_iter().map(|entry| entry.key).collect())
}
