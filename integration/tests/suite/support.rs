//! What several topics need in order to aim at shards and workers, and to read reports.

use std::str::FromStr;

use ringkeep_integration::{Client, Command, Server, Value, wait_until};

/// As in [`Server::start`].
pub const SHARDS: usize = 4;
pub const MB: usize = 1024 * 1024;
pub const SHIPPED_CONFIG: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../config/ringkeep.conf");

/// A key for each shard, in the order of the shards. Each is a hash tag, so a suffix does not move it.
pub fn key_on_each_shard(client: &mut Client) -> [String; SHARDS] {
    let hosts = client.call("ARRAY HOSTS").texts();
    std::array::from_fn(|shard| {
        let mut keys = (0..1000).map(|number| format!("{{{number}}}"));
        keys.find(|key| client.call(["ARRAY", "TARGET", key]).text() == hosts[shard]).unwrap()
    })
}

/// A client on each worker, in the order of the workers.
pub fn client_on_each_worker(server: &Server) -> [Client; SHARDS] {
    // The unwanted ones stay open until the end, which steers the next to another worker.
    let mut spare: Vec<(usize, Client)> = Vec::new();
    std::array::from_fn(|worker| {
        loop {
            if let Some(found) = spare.iter().position(|(own, _)| *own == worker) {
                return spare.swap_remove(found).1;
            }
            assert!(spare.len() < 100, "no client is given to worker {worker}");
            let mut client = server.client();
            spare.push((field(&client.call("CLIENT INFO").text(), "io-thread"), client));
        }
    })
}

/// The value of `name` in a line of `CLIENT LIST`, or in a value of `INFO` such as `keys=1,expires=0`.
#[track_caller]
pub fn field<T: FromStr>(line: &str, name: &str) -> T {
    let mut pairs = line.split([' ', ',', '\n']).filter_map(|pair| pair.split_once('='));
    let value = pairs.find(|(key, _)| *key == name).and_then(|(_, value)| value.parse().ok());
    let Some(value) = value else { panic!("no {name} of the right type in {line}") };
    value
}

/// One column of `INFO shards`.
pub fn by_shard(client: &mut Client, name: &str) -> Vec<usize> {
    let info = client.call("INFO shards").text();
    info.lines().filter_map(|line| Some(field(line.split_once(':')?.1, name))).collect()
}

/// What `CLIENT LIST` says about one client. Empty once it is gone.
pub fn describe(observer: &mut Client, id: i64) -> String {
    observer.call(format!("CLIENT LIST ID {id}")).text()
}

/// `prefix0`, `prefix1`, and so on.
pub fn numbered(prefix: &str, count: usize) -> Vec<String> {
    (0..count).map(|number| format!("{prefix}{number}")).collect()
}

/// Gives each key its own name as its value.
pub fn fill(client: &mut Client, keys: &[String]) {
    client.expect(Command::from("MSET").args(keys.iter().flat_map(|key| [key, key])), "OK");
}

/// Sets `key` to a megabyte, and returns that.
pub fn set_megabyte(client: &mut Client, key: &str) -> Value {
    client.expect(Command::from(["SET", key]).arg(vec![b'x'; MB]), "OK");
    Value::Bulk(vec![b'x'; MB])
}

/// A client that has asked for more than the sockets hold and read none of it, so that the rest
/// waits in the server.
pub struct Backlog {
    pub client: Client,
    pub id: i64,
    reply: Value,
}

impl Backlog {
    const MEGABYTES: usize = 32;

    pub fn new(server: &Server, observer: &mut Client) -> Self {
        let reply = set_megabyte(observer, "large");
        let mut client = server.client();
        let id = client.call("CLIENT ID").integer();
        // A fixed size keeps the system from growing the buffer to fit the replies.
        client.socket().set_recv_buffer_size(MB / 4).unwrap();
        client.send_all(["GET large"; Self::MEGABYTES]);
        wait_until("replies wait in the server", || {
            field::<usize>(&describe(observer, id), "omem") > Self::MEGABYTES / 2 * MB
        });
        Self { client, id, reply }
    }

    #[track_caller]
    pub fn expect_every_reply(&mut self) {
        for number in 0..Self::MEGABYTES {
            assert!(self.client.read() == self.reply, "reply {number} is wrong");
        }
    }
}

/// Plays a transcript against Redis and against Ringkeep, and checks that they answer alike.
#[track_caller]
pub fn expect_alike(ours: &mut Client, redis: &mut Client, transcript: &[&str]) {
    for &line in transcript {
        ours.expect(line, redis.call(line));
    }
}

#[track_caller]
pub fn assert_contains(text: &str, parts: &[&str]) {
    for part in parts {
        assert!(text.contains(part), "no {part:?} in:\n{text}");
    }
}
