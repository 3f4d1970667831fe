//! Everything that a server holds, read the way a client would.

use std::collections::BTreeMap;
use std::fmt;

use ringkeep_integration::{Client, Command, Value};

use super::history::contrast;
use super::rules::{Lag, level_scores, same_but_for_times, sorted_elements};

const DATABASES: usize = 16;

pub struct Dataset {
    entries: BTreeMap<(usize, Vec<u8>), Entry>,
    /// What DBSIZE says, and how many names KEYS gives.
    sizes: Vec<(i64, usize)>,
}

#[derive(PartialEq)]
struct Entry {
    kind: String,
    content: Value,
    deadline: i64,
}

pub struct Difference {
    pub key: Option<Vec<u8>>,
    pub description: String,
}

impl Dataset {
    pub fn read(client: &mut Client) -> Self {
        let mut dataset = Self { entries: BTreeMap::new(), sizes: Vec::new() };
        let survey = |db| [format!("SELECT {db}"), "DBSIZE".into(), "KEYS *".into()];
        for (db, replies) in client.pipeline((0..DATABASES).flat_map(survey)).chunks(3).enumerate()
        {
            let keys: Vec<_> = replies[2].items().iter().map(Value::bytes).collect();
            dataset.sizes.push((replies[1].integer(), keys.len()));
            if !keys.is_empty() {
                client.expect(format!("SELECT {db}"), "OK");
                let names = keys.iter().map(|key| (db, key.to_vec()));
                dataset.entries.extend(names.zip(read_entries(client, &keys)));
            }
        }
        dataset
    }

    pub fn is_counted_right(&self) -> bool {
        self.sizes.iter().all(|&(size, names)| size == names as i64)
    }

    /// Leaves out what each replica has of its own: how a stream is packed, and when a consumer was seen.
    pub fn without_local_details(mut self) -> Self {
        fn blank(value: &mut Value) {
            let Value::Array(items) = value else { return };
            for at in 0..items.len() {
                let names: [&[u8]; 3] = [b"seen-time", b"radix-tree-keys", b"radix-tree-nodes"];
                match at.checked_sub(1).and_then(|name| items[name].as_bytes()) {
                    Some(name) if names.contains(&name) => items[at] = Value::Integer(0),
                    _ => blank(&mut items[at]),
                }
            }
        }
        self.entries
            .values_mut()
            .filter(|it| it.kind == "stream")
            .for_each(|it| blank(&mut it.content));
        self
    }

    /// No time may differ.
    pub fn exact_difference(&self, actual: &Self) -> Option<Difference> {
        self.difference_by(actual, PartialEq::eq)
    }

    /// The first way in which `actual` is not this dataset.
    pub fn difference(&self, actual: &Self, lag: Lag) -> Option<Difference> {
        self.difference_by(actual, |expected, actual| expected.matches(actual, lag))
    }

    fn difference_by(
        &self,
        actual: &Self,
        matches: impl Fn(&Entry, &Entry) -> bool,
    ) -> Option<Difference> {
        for name @ (db, key) in self.entries.keys().chain(actual.entries.keys()) {
            let pair = [self, actual].map(|dataset| dataset.entries.get(name));
            if matches!(pair, [Some(expected), Some(actual)] if matches(expected, actual)) {
                continue;
            }
            let [expected, actual] =
                pair.map(|entry| entry.map_or("no key".into(), Entry::to_string));
            let subject = format!("\"{}\" in database {db}", key.escape_ascii());
            let description = contrast(&subject, &expected, &actual);
            return Some(Difference { key: Some(key.clone()), description });
        }
        (self.sizes != actual.sizes).then(|| {
            let [expected, actual] = [self, actual].map(|dataset| format!("{:?}", dataset.sizes));
            let description = contrast("(DBSIZE, KEYS)", &expected, &actual);
            Difference { key: None, description }
        })
    }
}

fn read_entries(client: &mut Client, keys: &[&[u8]]) -> Vec<Entry> {
    let mut ask = |name| client.pipeline(keys.iter().map(|key| Command::from(name).arg(key)));
    let (kinds, deadlines) = (ask("TYPE"), ask("PEXPIRETIME"));
    let kinds: Vec<_> = kinds.iter().map(Value::text).collect();
    let reads: Vec<_> =
        keys.iter().zip(&kinds).map(|(key, kind)| read_command(key, kind)).collect();
    let contents = client.pipeline(&reads);

    let sorted = |content, width| {
        Value::Array(sorted_elements(&content, width).into_iter().flatten().cloned().collect())
    };
    let entry = |(index, (kind, content)): (usize, (String, Value))| Entry {
        content: match kind.as_str() {
            "hash" => sorted(content, 2),
            "set" => sorted(content, 1),
            _ => level_scores(&reads[index], content),
        },
        kind,
        deadline: deadlines[index].integer(),
    };
    kinds.into_iter().zip(contents).enumerate().map(entry).collect()
}

fn read_command(key: &[u8], kind: &str) -> Command {
    match kind {
        "hash" => Command::from("HGETALL").arg(key),
        "list" => Command::from("LRANGE").arg(key).args(["0", "-1"]),
        "set" => Command::from("SMEMBERS").arg(key),
        "zset" => Command::from("ZRANGE").arg(key).args(["0", "-1", "WITHSCORES"]),
        "stream" => Command::from("XINFO STREAM").arg(key).args(["FULL", "COUNT", "0"]),
        _ => Command::from("GET").arg(key),
    }
}

impl Entry {
    fn matches(&self, actual: &Self, lag: Lag) -> bool {
        let is_same_stream =
            || self.kind == "stream" && same_but_for_times(&self.content, &actual.content, lag);
        self.kind == actual.kind
            && (self.content == actual.content || is_same_stream())
            && lag.explains_deadlines(self.deadline, actual.deadline, 1)
    }
}

impl fmt::Display for Entry {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} with deadline {}: {}", self.kind, self.deadline, self.content)
    }
}
