//! RDB files and `DUMP` payloads, to and from Redis.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{BufReader, BufWriter};
use std::path::Path;
use std::process;
use std::sync::LazyLock;

use fastrand::Rng;
use keyspace::{KeyHasher, Kind, PackLimits, Packing, Recency, StreamEntry, UnixMillis, ValueRef};
use rdb::{Compression, Item, Metadata, Reader, Writer};
use ringkeep_integration::{Client, Command, Launcher, Server, Signal, error};

use crate::differential::dataset::Dataset;
use crate::differential::rules::Lag;
use crate::support::{MB, assert_contains, expect_alike};

pub static PACKING: LazyLock<Packing> =
    LazyLock::new(|| Packing::new(PackLimits::default(), KeyHasher::new(1)));

/// A value in a form that can be compared. Its elements are the arguments that would create it.
#[derive(PartialEq)]
pub struct Content {
    kind: Kind,
    elements: Vec<Vec<Vec<u8>>>,
}

impl Content {
    pub fn of_payload(payload: &[u8]) -> Option<Self> {
        rdb::restore(payload, &PACKING, usize::MAX).ok().map(|value| Self::of(value.as_ref()))
    }

    fn of(value: ValueRef<'_>) -> Self {
        let elements = match value {
            ValueRef::String(string) => vec![vec![string.to_vec()]],
            ValueRef::List(list) => list.iter().map(|it| vec![it.to_vec()]).collect(),
            ValueRef::Set(set) => set.iter().map(|it| vec![it.to_vec()]).collect(),
            ValueRef::Hash(hash) => hash.iter().map(|it| vec![it.0.into(), it.1.into()]).collect(),
            ValueRef::SortedSet(set) => {
                set.iter().map(|(member, score)| vec![spell(score), member.to_vec()]).collect()
            }
            ValueRef::Stream(stream) => {
                let words = |entry: StreamEntry<'_>| {
                    let fields = entry.fields().flat_map(|it| [it.0.to_vec(), it.1.to_vec()]);
                    [entry.id().to_string().into()].into_iter().chain(fields).collect()
                };
                stream.iter().map(words).collect()
            }
        };
        Self::new(value.kind(), elements)
    }

    fn new(kind: Kind, mut elements: Vec<Vec<Vec<u8>>>) -> Self {
        if kind != Kind::List {
            elements.sort();
        }
        Self { kind, elements }
    }

    fn command(&self, key: &[u8]) -> Command {
        let name = match self.kind {
            Kind::String => "SET",
            Kind::List => "RPUSH",
            Kind::Set => "SADD",
            Kind::Hash => "HSET",
            Kind::SortedSet => "ZADD",
            Kind::Stream => unreachable!("a stream takes a command for each entry"),
        };
        Command::from(name).arg(key).args(self.elements.iter().flatten())
    }
}

/// Packing drops the sign of zero, and so does this.
fn spell(score: f64) -> Vec<u8> {
    format!("{:e}", score + 0.0).into()
}

/// Keys by database and name.
type Keys = BTreeMap<(usize, Vec<u8>), (Content, Option<UnixMillis>)>;

/// Every kind of value, on each side of the sizes at which an encoding changes.
fn samples() -> Keys {
    let mut rng = Rng::with_seed(1);
    let edges = (0..64).flat_map(|bits| [-1, 0].map(|step| (1i128 << bits) + step));
    let mut integers: Vec<_> = edges.flat_map(|it| [it, -it - 1]).collect();
    integers.sort_by_key(|it| (it.abs(), *it));
    integers.dedup();
    let integers: Vec<Vec<u8>> = integers.iter().map(|it| it.to_string().into()).collect();
    let odd = ["", "007", "-0", "+1", "1.0", " 1", "\0\r\n\u{ff}"].map(Vec::from).to_vec();
    // The entry of the last but one has a back link of 16,383.
    let lengths = [20, 21, 63, 64, 65, 125, 126, 4095, 4096, 8192, 16_383, 16_384, 16_378, 70_000];
    let runs = lengths.map(|len| vec![b'x'; len]).to_vec();
    let noise = lengths.map(|len| (0..len).map(|_| rng.u8(..)).collect()).to_vec();
    let numbered =
        |prefix: &str, count| (0..count).map(|n| format!("{prefix}{n}").into()).collect();

    let mut groups: Vec<Vec<Vec<u8>>> = [1, 20, 80, 200].map(|n| integers[..n].to_vec()).into();
    groups.extend([runs[..4].to_vec(), runs[..8].to_vec()]);
    groups.extend([128, 129, 512, 513, 5000].map(|count| numbered("", count)));
    groups.extend([3, 128, 129, 5000].map(|count| numbered("member:", count)));
    let singles = [integers, odd, runs, noise];
    groups.extend(singles.clone());

    let scores =
        [0.0, 1.0, -7.0, 0.1, 5e-324, 1e17, 4.5e18, f64::MIN, f64::INFINITY, -f64::INFINITY];
    let strings = singles.concat().into_iter();
    let mut contents: Vec<_> =
        strings.map(|it| Content::new(Kind::String, vec![vec![it]])).collect();
    for group in groups {
        for kind in [Kind::List, Kind::Set, Kind::Hash, Kind::SortedSet] {
            let element = |member: &Vec<u8>| match kind {
                Kind::Hash => vec![member.clone(), rng.choice(&group).unwrap().clone()],
                Kind::SortedSet => vec![spell(rng.choice(scores).unwrap()), member.clone()],
                _ => vec![member.clone()],
            };
            contents.push(Content::new(kind, group.iter().map(element).collect()));
        }
    }
    let keyed = contents.into_iter().enumerate().map(|(number, content)| {
        let key =
            ["", "key:", "\u{ff}\0 and long long long long long enough to compress"][number % 3];
        let deadline = rng.bool().then(|| UnixMillis(8_000_000_000_000 + rng.i64(0..1 << 30)));
        (([0, 1, 15][rng.usize(..3)], format!("{key}{number}").into()), (content, deadline))
    });
    keyed.collect()
}

fn start_with(launcher: Launcher, keys: &Keys) -> Server {
    let server = launcher.start();
    let commands = keys.iter().flat_map(|((db, key), (content, deadline))| {
        let expire = deadline.map(|it| Command::from("PEXPIREAT").arg(key).arg(it.0.to_string()));
        [format!("SELECT {db}").into(), content.command(key)].into_iter().chain(expire)
    });
    assert_eq!(server.client().pipeline(commands).iter().find(|reply| reply.is_error()), None);
    server
}

/// Redis with its defaults, with nothing packed, and with everything packed; compressing and not.
fn redis_variants() -> impl Iterator<Item = Launcher> {
    let packing = |limit: usize, list_size: i32| {
        let limits = "hash-max-listpack-entries hash-max-listpack-value set-max-intset-entries \
                      zset-max-listpack-entries zset-max-listpack-value";
        let redis = Server::redis().set("list-max-listpack-size", list_size);
        limits.split(' ').fold(redis, |redis, name| redis.set(name, limit))
    };
    let unpacked = packing(0, 1).set("list-compress-depth", 1).set("rdbchecksum", "no");
    let variants = [Server::redis(), unpacked, packing(100_000, -5)].into_iter();
    variants.flat_map(|redis| ["yes", "no"].map(|it| redis.clone().set("rdbcompression", it)))
}

fn wary_redis() -> Launcher {
    Server::redis().set("sanitize-dump-payload", "yes")
}

fn read(path: &Path) -> Result<Vec<Item>, rdb::Error> {
    Reader::new(BufReader::new(File::open(path).unwrap()), *PACKING)?.collect()
}

fn save_and_read(redis: &Server) -> Result<Vec<Item>, rdb::Error> {
    redis.client().expect("SAVE", "OK");
    read(&redis.dir().join("dump.rdb"))
}

/// Writes `items` as a file, which must pass Redis's checker, and starts Redis on it.
fn load(launcher: Launcher, items: &[Item], compression: Compression) -> Server {
    let mut redis = launcher.start();
    let path = redis.dir().join("dump.rdb");
    let mut writer =
        Writer::new(BufWriter::new(File::create(&path).unwrap()), compression).unwrap();
    for item in items {
        match item {
            Item::Aux { name, value } => writer.aux(name, value).unwrap(),
            Item::Key { key, value, metadata } => {
                writer.key(key, value.as_ref(), *metadata).unwrap()
            }
            Item::Library(code) => writer.library(code).unwrap(),
            Item::EmptyKey { .. } => panic!("Redis 7.0 saves no empty key"),
        }
    }
    writer.finish().unwrap();
    let check = process::Command::new("redis-check-rdb").arg(&path).output().unwrap();
    assert_contains(&String::from_utf8_lossy(&check.stdout), &["Checksum OK", "RDB looks OK"]);
    redis.signal(Signal::KILL);
    redis.restart();
    redis
}

#[track_caller]
fn assert_same_data(expected: &Server, actual: &Server) {
    let [expected, actual] = [expected, actual].map(|server| Dataset::read(&mut server.client()));
    if let Some(difference) = expected.difference(&actual, Lag::default()) {
        panic!("{}", difference.description);
    }
}

#[track_caller]
fn assert_holds(items: &[Item], expected: &Keys) {
    let mut count = 0;
    for item in items {
        let Item::Key { key, value, metadata } = item else { continue };
        let found = (Content::of(value.as_ref()), metadata.deadline);
        let name = (metadata.db, key.clone());
        assert!(expected.get(&name) == Some(&found), "{} differs", key.escape_ascii());
        count += 1;
    }
    assert_eq!(count, expected.len());
}

/// Replaces the data of `to` with `keys`, as `from` dumps them.
fn transfer(keys: &Keys, from: &mut Client, to: &mut Client) {
    let select = |db| Command::from(format!("SELECT {db}"));
    let dumps = keys.keys().flat_map(|(db, key)| [select(*db), Command::from("DUMP").arg(key)]);
    let replies = from.pipeline(dumps);
    let restores = keys.iter().zip(replies.chunks(2)).flat_map(|(((db, key), kept), replies)| {
        let deadline = kept.1.unwrap_or_default().0.to_string();
        let restore = Command::from("RESTORE").arg(key).arg(deadline).arg(replies[1].bytes());
        [select(*db), restore.arg("ABSTTL")]
    });
    to.expect("FLUSHALL", "OK");
    assert_eq!(to.pipeline(restores).iter().find(|reply| reply.is_error()), None);
}

#[test]
fn reads_the_files_that_redis_writes() {
    let keys = samples();
    for redis in redis_variants() {
        let items = save_and_read(&start_with(redis, &keys)).unwrap();
        assert!(matches!(&items[0], Item::Aux { name, .. } if name == b"redis-ver"));
        assert_holds(&items, &keys);
    }
}

#[test]
fn reads_lists_whose_nodes_are_single_elements() {
    let redis = Server::redis().set("enable-debug-command", "yes").start();
    let mut client = redis.client();
    client.expect("DEBUG QUICKLIST-PACKED-THRESHOLD 8", "OK");
    let elements = ["a", "longer than eight", "7", "and so is this"].map(|it| vec![it.into()]);
    let list = Content::new(Kind::List, elements.into());
    client.expect(list.command(b"k"), 4);
    assert!(Content::of_payload(client.call("DUMP k").bytes()) == Some(list));
}

#[test]
fn redis_loads_the_files_that_we_write() {
    let keys = samples();
    let size = |redis: &Server| fs::metadata(redis.dir().join("dump.rdb")).unwrap().len();
    for (compression, setting) in [(Compression::Lzf, "yes"), (Compression::None, "no")] {
        let original = start_with(Server::redis().set("rdbcompression", setting), &keys);
        let copy = load(wary_redis(), &save_and_read(&original).unwrap(), compression);
        assert_same_data(&original, &copy);
        let (ours, theirs) = (size(&copy), size(&original));
        assert!(ours < theirs + theirs / 10, "{ours} bytes, where Redis takes {theirs}");
    }
}

#[test]
fn files_carry_idle_times_and_frequencies() {
    for (policy, recency) in
        [("allkeys-lru", Recency::IdleSeconds(90_000)), ("allkeys-lfu", Recency::Frequency(200))]
    {
        let metadata = Metadata { recency: Some(recency), ..Metadata::default() };
        let item = Item::Key { key: "k".into(), value: keyspace::Value::String(vec![]), metadata };
        let redis = Server::redis().set("maxmemory-policy", policy).set("lfu-decay-time", 0);
        let items = save_and_read(&load(redis, &[item], Compression::Lzf)).unwrap();
        let Some(Item::Key { metadata, .. }) = items.last() else { panic!("no key") };
        let expected = match metadata.recency {
            // The clock has gone on meanwhile.
            Some(Recency::IdleSeconds(89_999..90_600)) => Recency::IdleSeconds(90_000),
            other => other.unwrap(),
        };
        assert_eq!(expected, recency);
    }
}

/// A file whose key `events` is a hash with field expiry, as far as its type.
pub const FILE_THAT_WE_CANNOT_LOAD: &[u8] = b"REDIS0012\x00\x06theirs\x01v\x18\x06events";

#[test]
fn what_we_lack_is_refused_by_name() {
    let refusal = "a hash with field expiry is not supported";
    let error_in_file =
        Reader::new(FILE_THAT_WE_CANNOT_LOAD, *PACKING).unwrap().find_map(Result::err);
    let message = error_in_file.unwrap().to_string();
    assert_contains(&message, &["at byte ", &format!(", in key \"events\": {refusal}")]);
    // The same type, version 12, and their checksum.
    let restore = Command::from("RESTORE k 0").arg(b"\x18\x0c\x00\xb5\xab\x41\x8a\xee\xda\x1b\x03");
    Server::start().client().expect(restore, error(&format!("ERR Bad data format: {refusal}")));
}

#[test]
fn a_stream_goes_both_ways_with_its_nodes_and_groups() {
    let (server, original, copy) = (Server::start(), Server::redis().start(), wary_redis().start());
    let mut clients = [&original, &server, &copy].map(Server::client);
    let values = samples().into_values().filter(|(content, _)| content.kind == Kind::String);
    let mut writes: Vec<_> = (1..)
        .zip(values)
        .map(|(number, (content, _))| {
            let (id, name) =
                (format!("{}-{}", number * number, 999 - number), ["a", "a", "b"][number % 3]);
            Command::from(["XADD", "s", &id, name]).arg(&content.elements[0][0])
        })
        .collect();
    #[rustfmt::skip]
    writes.extend([
        "XGROUP CREATE s g 0", "XGROUP CREATE s idle $", "XREADGROUP GROUP g ann COUNT 70 STREAMS s >",
        "XAUTOCLAIM s g bob 0 - COUNT 9", "XDEL s 1-998 100-989", "XTRIM s MINID 20",
    ].map(Command::from));
    assert_eq!(clients[0].pipeline(writes).iter().find(|reply| reply.is_error()), None);

    let describe = |client: &mut Client| {
        let info = client.call("XINFO STREAM s FULL COUNT 0");
        let pairs = info.items().chunks(2).filter(|pair| pair[0].bytes() != b"radix-tree-nodes");
        pairs.flatten().cloned().collect::<Vec<_>>()
    };
    let expected = describe(&mut clients[0]);
    for from in 0..2 {
        let restore = Command::from("RESTORE s 0").arg(clients[from].call("DUMP s").bytes());
        clients[from + 1].expect(restore, "OK");
        assert!(describe(&mut clients[from + 1]) == expected, "after {} steps", from + 1);
    }
}

#[test]
fn payloads_go_both_ways() {
    let (keys, server, copy) = (samples(), Server::start(), wary_redis().start());
    for redis in redis_variants().step_by(2) {
        let original = start_with(redis, &keys);
        transfer(&keys, &mut original.client(), &mut server.client());
        assert_same_data(&original, &server);
        transfer(&keys, &mut server.client(), &mut copy.client());
        assert_same_data(&original, &copy);
    }
}

#[test]
fn restore_sets_what_the_policy_tracks() {
    let (server, redis) = (Server::start(), Server::redis().start());
    let (mut ours, mut theirs) = (server.client(), redis.client());
    theirs.expect("SET k v", "OK");
    let restore = Command::from("RESTORE k 0").arg(theirs.call("DUMP k").bytes()).arg("REPLACE");
    let mut play = |lines: &[&str]| expect_alike(&mut ours, &mut theirs, lines);
    play(&["CONFIG SET maxmemory-policy allkeys-lfu lfu-decay-time 0"]);
    for options in ["FREQ 100", "", "FREQ 0", "IDLETIME 100", "FREQ 1 FREQ 255", "FREQ 256"] {
        play(&[&format!("{restore} {options}"), "OBJECT FREQ k"]);
    }
}

#[test]
fn a_small_payload_cannot_take_all_memory() {
    let server = Server::start();
    let mut client = server.client();
    client.expect(Command::from("RPUSH k").args(vec![vec![b'x'; MB / 2]; 3]), 3);
    let restore = Command::from("RESTORE copy 0").arg(client.call("DUMP k").bytes());
    client.expect("CONFIG SET proto-max-bulk-len 1mb", "OK");
    let refusal = "ERR Insufficient memory, the expanded payload exceeds proto-max-bulk-len";
    client.expect(&restore, error(refusal));
    client.expect("CONFIG SET proto-max-bulk-len 2mb", "OK");
    client.expect(&restore, "OK");
}
