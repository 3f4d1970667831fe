//! `MIGRATE`, out of Ringkeep and into it.

use std::io::{BufReader, Write};
use std::net::TcpListener;
use std::thread;

use ringkeep_integration::{Command, NIL, ReservedPort, Server, Value, error_starting, list};

use super::contents::{Contents, assert_same_data};
use super::servers::{Storage, with_each_storage};
use super::workload::{run_all, store_bulk, store_every_type_with};
use crate::subscriber::{drain, listen};
use crate::support::key_on_each_shard;

with_each_storage!(
    every_type_moves_out_and_back,
    replies_and_both_sides_data_are_as_with_redis,
    a_target_that_fails_costs_no_key,
    events_and_watchers_see_a_deletion,
);

fn migrate_all(source: &Server, target: &Server) {
    let mut client = source.client();
    let keys = client.call("KEYS *");
    let command = Command::from(format!("MIGRATE 127.0.0.1 {} '' 0 60000 KEYS", target.port()));
    client.expect(command.args(keys.items().iter().map(Value::bytes)), "OK");
    client.expect("DBSIZE", 0);
}

fn every_type_moves_out_and_back(storage: Storage) {
    let (server, redis) = (storage.start(), Server::redis().start());
    store_every_type_with(&mut server.client());
    store_bulk(&server, 1000, 100);
    server.client().expect("SET timed v EX 1000", "OK");
    let before = Contents::of(&server).without_exact_deadlines();
    storage.make_cold(&server);

    for (source, target) in [(&server, &redis), (&redis, &server)] {
        migrate_all(source, target);
        storage.make_cold(&server);
        Contents::of(target).without_exact_deadlines().assert_same(&before);
        assert!((800..=1001).contains(&target.client().call("TTL timed").integer()));
    }
}

fn replies_and_both_sides_data_are_as_with_redis(storage: Storage) {
    let sources = [storage.start(), Server::redis().start()];
    let targets = [(); 2].map(|()| Server::redis().start());
    for (source, target) in sources.iter().zip(&targets) {
        run_all(&mut source.client(), ["MSET a 1 b 2 c 3 d 4 e 5 f 6 g 7 h 8 i 9 j 10 k 11 l 12"]);
        run_all(&mut source.client(), ["MSET m 13 n 14 o 15 '' empty KEYS word", "RPUSH list x y"]);
        run_all(&mut target.client(), ["MSET c theirs e theirs", "ACL SETUSER u on >pw ~* +@all"]);
    }
    let mut clients = sources.each_ref().map(Server::client);
    let mut play = |transcript: &[&str]| {
        for line in transcript {
            storage.make_cold(&sources[0]);
            let [ours, theirs] = [0, 1].map(|side| {
                let start = format!("MIGRATE 127.0.0.1 {}", targets[side].port());
                clients[side].call(line.replace('>', &start))
            });
            assert_eq!(ours, theirs, "{line}");
        }
    };
    #[rustfmt::skip]
    play(&[
        "> a 0 60000", "> a 0 60000", "> b 0 60000 COPY", "> b 0 60000", "> b 0 60000 copy replace",
        "> c 0 60000", "> c 3 60000", "> '' 0 60000 KEYS d e missing f", "> '' 0 60000 REPLACE KEYS e",
        "> '' 0 60000 KEYS missing gone", "> '' 0 60000 KEYS", "> '' 0 60000 KEYS g g",
        "> '' 0 60000 REPLACE KEYS h h", "> '' 1 60000 COPY KEYS KEYS COPY", "> '' 0 60000",
        "> i 0 60000 AUTH2 u pw", "> KEYS 0 60000",
        "MULTI", "RPUSH list z", "> list 0 60000", "EXISTS list", "SET fresh v",
        "> '' 2 60000 KEYS fresh j k", "> b 0 60000", "EXEC",
        "> l 0", "> l x 60000", "> l 0 x", "> l 0 60000 NONSENSE", "> l 0 60000 KEYS m",
        "> l 0 60000 AUTH", "> l 0 60000 AUTH2 u", "> missing x 60000", "> l 99 60000 COPY",
        "COMMAND GETKEYS > l 0 60000", "COMMAND GETKEYS > '' 0 60000 AUTH KEYS KEYS l m",
    ]);
    for target in &targets {
        // Redis sends its keys without waiting to hear whether SELECT worked.
        target.client().call("DEL l");
        // The connection that Redis has kept would stay logged in.
        run_all(&mut target.client(), ["CONFIG SET requirepass secret", "CLIENT KILL TYPE normal"]);
    }
    play(&[
        "> m 5 60000 AUTH wrong",
        "> m 6 60000 AUTH2 u wrong",
        "> '' 7 60000 AUTH secret KEYS m n",
    ]);
    for target in &targets {
        run_all(&mut target.client(), ["AUTH secret", "CONFIG SET requirepass ''"]);
    }
    assert_same_data(&sources[0], &sources[1]);
    assert_same_data(&targets[0], &targets[1]);
}

#[test]
fn redis_is_answered_as_by_another_redis() {
    let (redis, server) = (Server::redis().start(), Storage::Nds.start());
    server.client().expect("SET taken ours", "OK");
    Storage::Nds.make_cold(&server);
    server.client().expect("CONFIG SET requirepass secret proto-max-bulk-len 1mb", "OK");
    let (mut client, port) = (redis.client(), server.port());
    let migrate = |rest: &str| format!("MIGRATE 127.0.0.1 {port} {rest}");
    let refusal =
        |code: &str| error_starting(&format!("ERR Target instance replied with error: {code}"));
    client.expect("MSET taken theirs free theirs", "OK");
    client.expect(migrate("free 0 60000"), refusal("NOAUTH"));
    client.expect(migrate("free 0 60000 AUTH wrong"), refusal("WRONGPASS"));
    client.expect(migrate("taken 0 60000 AUTH secret"), refusal("BUSYKEY"));
    client.expect(migrate("'' 0 60000 REPLACE AUTH2 default secret KEYS taken free"), "OK");
    client.expect("SETRANGE events 2000000 x", 2_000_001);
    client.expect(migrate("events 0 60000 AUTH secret"), refusal("ERR"));
    client.expect("KEYS *", ["events"]);

    let mut client = server.client();
    client.expect("AUTH secret", "OK");
    client.expect("MGET taken free", ["theirs", "theirs"]);
}

fn a_target_that_fails_costs_no_key(storage: Storage) {
    let (server, redis) = (storage.start(), Server::redis().start());
    let (closed, silent) = (ReservedPort::new(), TcpListener::bind("127.0.0.1:0").unwrap());
    let (mut ours, mut theirs) = (server.client(), redis.client());
    for client in [&mut ours, &mut theirs] {
        client.expect("MSET a 1 b 2 c 3", "OK");
    }
    storage.make_cold(&server);
    let migrate =
        |port: u16, millis: u32| format!("MIGRATE 127.0.0.1 {port} '' 0 {millis} KEYS a b c");
    let unanswered = migrate(silent.local_addr().unwrap().port(), 50);
    ours.expect(&unanswered, theirs.call(&unanswered));
    ours.expect(migrate(closed.number, 1000), error_starting("IOERR"));
    theirs.expect(migrate(closed.number, 1000), error_starting("IOERR"));
    ours.expect("MGET a b c", ["1", "2", "3"]);

    // This one reads SELECT and all three keys, but hangs up when it has confirmed the first.
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    ours.send(migrate(listener.local_addr().unwrap().port(), 60_000));
    let target = thread::spawn(move || {
        let mut stream = BufReader::new(listener.accept().unwrap().0);
        for number in 0..4 {
            Value::read(&mut stream).unwrap();
            if number < 2 {
                stream.get_mut().write_all(b"+OK\r\n").unwrap();
            }
        }
    });
    ours.expect_reply(error_starting("IOERR"));
    target.join().unwrap();
    ours.expect("MGET a b c", list![NIL, "2", "3"]);
}

fn events_and_watchers_see_a_deletion(storage: Storage) {
    let (server, redis, target) = (storage.start(), Server::redis().start(), Storage::Nds.start());
    let keys = key_on_each_shard(&mut server.client());
    let [ours, theirs] = [&server, &redis].map(|source| {
        let (mut client, mut watcher) = (source.client(), source.client());
        run_all(&mut client, keys.iter().map(|key| ["SET", key, "v"]));
        storage.make_cold(&server);
        let mut subscriber = listen(source, "EA", "__key*");
        let migrate = format!("MIGRATE 127.0.0.1 {} '' 0 60000 REPLACE", target.port());
        let mut outcomes = Vec::new();
        for options in ["COPY KEYS", "KEYS"] {
            watcher.expect(["WATCH", &keys[2]], "OK");
            client.expect(Command::from(format!("{migrate} {options}")).args(&keys), "OK");
            outcomes.extend(watcher.pipeline(["MULTI", "PING", "EXEC"]));
            let mut events = drain(&mut subscriber);
            events.sort();
            outcomes.extend(events);
        }
        outcomes
    });
    assert_eq!(ours, theirs);
    assert_eq!(ours.len(), 6 + keys.len());
}

#[test]
fn a_key_that_moved_does_not_come_back_after_a_kill() {
    let (mut server, redis) =
        (Storage::Nds.launcher().set("nds-sync", "yes").start(), Server::redis().start());
    store_every_type_with(&mut server.client());
    Storage::Nds.make_cold(&server);
    migrate_all(&server, &redis);
    server.kill();
    server.restart();
    server.client().expect("DBSIZE", 0);
}
