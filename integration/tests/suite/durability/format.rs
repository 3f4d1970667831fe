//! Data that earlier releases wrote still opens. Redis, given the commands that made it, says what it
//! should hold.

use std::collections::BTreeSet;
use std::fs;
use std::io::{Read, Write};
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::process::Command;

use ringkeep_integration::{PATIENCE, Server, Value, wait_until};
use tempfile::TempDir;

use super::{nds, shut_down};

const FIXTURE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/fixtures/nds-1");

fn open(name: &str) -> Server {
    let folder = TempDir::new().unwrap();
    let mut tar = Command::new("tar");
    tar.args(["-xzf", &format!("{FIXTURE}/data.tar.gz"), "--no-same-owner"]).current_dir(&folder);
    assert!(tar.status().unwrap().success());
    let launcher = nds().with_copy(folder.path().join(name).join("nds"), "nds");
    launcher.set("expiry-zmq-endpoints", "ipc://expired.sock").start()
}

fn model(name: &str) -> Server {
    let (redis, script) = (Server::redis().start(), format!("{FIXTURE}/{name}.txt"));
    let (mut client, script) = (redis.client(), fs::read_to_string(script).unwrap());
    for line in script.lines().filter(|line| !line.starts_with('#') && *line != "NDS FLUSH") {
        assert!(!client.call(line).is_error(), "{line}");
    }
    client.call("DEL expired:string expired:hash");
    redis
}

#[track_caller]
fn expect_same(server: &Server, redis: &Server) {
    let (mut ours, mut redis) = (server.client(), redis.client());
    for db in 0..16 {
        let select = format!("SELECT {db}");
        ours.expect(&select, redis.call(&select));
        let keys = redis.call("KEYS *").texts();
        for key in &keys {
            let read = match redis.call(["TYPE", key]).text().as_str() {
                "string" => format!("GET '{key}'"),
                "list" => format!("LRANGE '{key}' 0 -1"),
                "hash" => format!("HGETALL '{key}'"),
                "set" => format!("SORT '{key}' ALPHA"),
                _ => format!("ZRANGE '{key}' 0 -1 WITHSCORES"),
            };
            let [mut got, mut wanted] = [&mut ours, &mut redis].map(|client| client.call(&read));
            for reply in [&mut got, &mut wanted].into_iter().filter(|_| read.starts_with('H')) {
                let Value::Array(items) = reply else { panic!("{read} gave {reply}") };
                items.as_chunks_mut::<2>().0.sort();
            }
            assert_eq!(got, wanted, "{read} in database {db}");
            for query in ["TYPE", "PEXPIRETIME"] {
                ours.expect([query, key], redis.call([query, key]));
            }
        }
        ours.expect("DBSIZE", keys.len());
        ours.expect("KEYS *", ringkeep_integration::unordered(keys));
    }
}

#[test]
fn format_version_1_opens_and_can_be_written_on() {
    for name in ["main", "flushall"] {
        let (mut server, redis) = (open(name), model(name));
        expect_same(&server, &redis);
        for line in ["APPEND stored:text more", "RPUSH both:queue more", "DEL stored:long"] {
            server.client().expect(line, redis.client().call(line));
        }
        server.client().expect("NDS FLUSH", "OK");
        shut_down(&mut server);
        server.restart();
        expect_same(&server, &redis);
    }
}

/// Connects as a PULL socket of ZMTP 3.0, and gives the frames, which must be short.
fn pull(path: &Path) -> impl FnMut() -> Vec<u8> + use<> {
    let mut stream = UnixStream::connect(path).unwrap();
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    let mut greeting = b"\xff\0\0\0\0\0\0\0\0\x7f\x03\0NULL".to_vec();
    greeting.resize(64, 0);
    stream.write_all(&greeting).and_then(|()| stream.read_exact(&mut greeting)).unwrap();
    stream.write_all(b"\x04\x1a\x05READY\x0bSocket-Type\0\0\0\x04PULL").unwrap();
    let mut next = move || {
        let mut head = [0; 2];
        stream.read_exact(&mut head).unwrap();
        let mut frame = vec![0; head[1].into()];
        stream.read_exact(&mut frame).map(|()| frame).unwrap()
    };
    assert!(next().starts_with(b"\x05READY"));
    next
}

#[test]
fn the_outbox_of_format_version_1_is_sent() {
    let server = open("main");
    let mut client = server.client();
    assert_eq!(client.info_number("zmq_disk_messages"), 2);
    let mut next = pull(&server.dir().join("expired.sock"));
    let messages = BTreeSet::from([(); 2].map(|()| [next(), next(), next()].concat()));
    let string = b"\0\0\0\0\x0e\0\0\0expired:string\x05\0\0\0value";
    let hash = b"\0\0\x01\0\x0c\0\0\0expired:hash\x02\0\0\0\x01\0\0\0f\x01\0\0\0v";
    assert_eq!(messages, BTreeSet::from([string.to_vec(), hash.to_vec()]));
    wait_until("the outbox is empty", || client.info_number("zmq_queued_messages") == 0);
}
