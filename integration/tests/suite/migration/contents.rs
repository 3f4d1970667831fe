//! All that a server holds, in a form that is the same for Ringkeep and Redis.

use std::collections::BTreeMap;

use ringkeep_integration::{Client, Command, Server, Value};

const DATABASES: usize = 16;

/// The keys whose values are asked for at a time.
const PIPELINE_KEYS: usize = 256;

pub struct Contents(BTreeMap<(usize, Vec<u8>), Entry>);

#[derive(Debug, PartialEq)]
struct Entry {
    kind: String,
    deadline: i64,
    elements: Vec<Value>,
}

impl Contents {
    #[track_caller]
    pub fn of(server: &Server) -> Self {
        let (mut client, mut entries) = (server.client(), BTreeMap::new());
        for db in 0..DATABASES {
            client.expect(format!("SELECT {db}"), "OK");
            let names = client.call("KEYS *");
            client.expect("DBSIZE", names.items().len());
            for names in names.items().chunks(PIPELINE_KEYS) {
                let keys = names.iter().map(|name| (db, name.bytes().to_vec()));
                entries.extend(keys.zip(read_entries(&mut client, names)));
            }
        }
        Self(entries)
    }

    pub fn len(&self) -> usize {
        self.0.len()
    }

    /// Keeps only whether a key has a deadline, for data that travelled with relative times.
    pub fn without_exact_deadlines(mut self) -> Self {
        self.0.values_mut().for_each(|entry| entry.deadline = entry.deadline.signum());
        self
    }

    #[track_caller]
    pub fn assert_same(&self, expected: &Self) {
        assert!(expected.len() > 0, "there is nothing to compare");
        for name @ (db, key) in expected.0.keys().chain(self.0.keys()) {
            let (actual, expected) = (self.0.get(name), expected.0.get(name));
            assert!(
                actual == expected,
                "\"{:.100}\" in database {db}\n expected: {:.1000}\n      got: {:.1000}",
                key.escape_ascii().to_string(),
                format!("{expected:?}"),
                format!("{actual:?}"),
            );
        }
    }
}

#[track_caller]
pub fn assert_same_data(actual: &Server, expected: &Server) {
    Contents::of(actual).assert_same(&Contents::of(expected));
}

fn read_entries(client: &mut Client, names: &[Value]) -> Vec<Entry> {
    let mut ask =
        |verb| client.pipeline(names.iter().map(|it| Command::from(verb).arg(it.bytes())));
    let (kinds, deadlines) = (ask("TYPE"), ask("PEXPIRETIME"));
    let reads = names.iter().zip(&kinds).map(|(name, kind)| {
        let (verb, options): (_, &[&str]) = match kind.bytes() {
            b"hash" => ("HGETALL", &[]),
            b"list" => ("LRANGE", &["0", "-1"]),
            b"set" => ("SMEMBERS", &[]),
            b"zset" => ("ZRANGE", &["0", "-1", "WITHSCORES"]),
            b"stream" => ("XINFO STREAM", &["FULL", "COUNT", "0"]),
            _ => ("MGET", &[]),
        };
        Command::from(verb).arg(name.bytes()).args(options)
    });
    let values = client.pipeline(reads);
    let entry = |((kind, deadline), value): ((&Value, &Value), &Value)| Entry {
        kind: kind.text(),
        deadline: deadline.integer(),
        elements: elements(&kind.text(), value.items()),
    };
    kinds.iter().zip(&deadlines).zip(&values).map(entry).collect()
}

fn elements(kind: &str, items: &[Value]) -> Vec<Value> {
    let sorted = |width| {
        let mut groups: Vec<_> = items.chunks(width).collect();
        groups.sort();
        groups.concat()
    };
    // The servers spell the same score with different numbers of digits.
    let respelled = |score: &Value| score.text().parse::<f64>().unwrap().to_string().into_bytes();
    match kind {
        "hash" => sorted(2),
        "set" => sorted(1),
        "zset" => items
            .chunks(2)
            .flat_map(|it| [it[0].clone(), Value::Double(respelled(&it[1]))])
            .collect(),
        "stream" => comparable_fields(items),
        _ => items.to_vec(),
    }
}

/// Leaves out of `XINFO`, at any depth, what even a Redis replica does not share with its primary.
fn comparable_fields(fields: &[Value]) -> Vec<Value> {
    const LOCAL: [&str; 5] =
        ["radix-tree-keys", "radix-tree-nodes", "entries-read", "lag", "seen-time"];
    let nested = |item: &Value| Value::Array(comparable_fields(item.items()));
    let field = |pair: &[Value]| match &*pair[0].text() {
        name if LOCAL.contains(&name) => None,
        "groups" | "consumers" => Some(Value::Array(pair[1].items().iter().map(nested).collect())),
        _ => Some(pair[1].clone()),
    };
    fields.chunks(2).filter_map(field).collect()
}
