//! Publishing and subscribing across workers. The replies themselves are compared with Redis's in
//! `differential::sessions`.

use std::thread;
use std::time::{Duration, Instant};

use ringkeep_integration::{Client, Command, EMPTY, Server, Value, list, wait_until};

use crate::subscriber::{drain, listen, payload, payloads};
use crate::support::{
    MB, SHARDS, client_on_each_worker, describe, field, key_on_each_shard, numbered,
};

const OUTPUT_CLOSURES: &str = "client_output_buffer_limit_disconnections";

fn subscribe(client: &mut Client, channel: &str) {
    client.expect(["SUBSCRIBE", channel], list!["subscribe", channel, 1]);
}

/// A subscriber that will not read, and its id.
fn stalled_subscriber(server: &Server) -> (Client, i64) {
    let mut client = server.client();
    let id = client.call("CLIENT ID").integer();
    // A fixed size keeps the system from growing the buffer to fit the messages.
    client.socket().set_recv_buffer_size(MB / 16).unwrap();
    subscribe(&mut client, "news");
    (client, id)
}

/// Publishes a quarter of a megabyte at a time, and has `healthy` read all of it.
fn flood(publisher: &mut Client, healthy: &mut Client, megabytes: usize) {
    let padding = "x".repeat(16 * 1024);
    for round in 0..4 * megabytes {
        let texts = numbered(&format!("{padding}{round}:"), 16);
        publisher.pipeline(texts.iter().map(|text| ["PUBLISH", "news", text]));
        for text in texts {
            healthy.expect_reply(["message", "news", &text]);
        }
    }
}

#[test]
fn every_worker_reaches_every_subscriber_exactly_once() {
    let server = Server::start();
    let mut groups = ["SUBSCRIBE news", "PSUBSCRIBE n*", "SSUBSCRIBE news"].map(|command| {
        let mut clients = client_on_each_worker(&server);
        for client in &mut clients {
            client.pipeline([command, command]);
        }
        clients
    });
    for mut publisher in client_on_each_worker(&server) {
        publisher.expect("PUBLISH news both", 2 * SHARDS);
        publisher.expect("PUBLISH nothing pattern", SHARDS);
        publisher.expect("SPUBLISH news shard", SHARDS);
        publisher.expect("PUBLISH other nobody", 0);
    }
    for (group, texts) in groups.iter_mut().zip([&["both"][..], &["both", "pattern"], &["shard"]]) {
        for client in group {
            // Read without asking, since messages must come by themselves.
            for text in texts.repeat(SHARDS) {
                assert_eq!(payload(&client.read()), text);
            }
            assert_eq!(drain(client), []);
        }
    }
}

#[test]
fn concurrent_publishers_each_keep_their_order() {
    const COUNT: usize = 5000;
    let server = Server::start();
    let mut subscribers = client_on_each_worker(&server);
    for subscriber in &mut subscribers {
        subscriber.pipeline(["SUBSCRIBE even", "PSUBSCRIBE od?"]);
    }
    thread::scope(|scope| {
        for (name, mut publisher) in client_on_each_worker(&server).into_iter().enumerate() {
            scope.spawn(move || {
                for texts in numbered(&format!("{name}:"), COUNT).chunks(50) {
                    let messages = ["even", "odd"].iter().cycle().zip(texts);
                    let counts =
                        publisher.pipeline(messages.map(|(to, text)| ["PUBLISH", to, text]));
                    assert!(counts.iter().all(|count| count.integer() == SHARDS as i64));
                }
            });
        }
    });
    for subscriber in &mut subscribers {
        let heard = payloads(subscriber);
        for prefix in (0..SHARDS).map(|name| format!("{name}:")) {
            let own = heard.iter().filter(|text| text.starts_with(&prefix));
            assert!(own.eq(&numbered(&prefix, COUNT)), "the messages of {prefix}");
        }
    }
}

#[test]
fn a_message_follows_the_writes_pipelined_before_it() {
    let server = Server::start();
    let (mut subscriber, mut reader) = (listen(&server, "E$", "*"), server.client());
    let keys = key_on_each_shard(&mut reader);
    for mut writer in client_on_each_worker(&server) {
        for value in numbered("", 100) {
            let writes = keys.iter().map(|key| ["SET", key, &value]);
            let count = writer.send_all(writes.chain([["PUBLISH", "written", &value]]));
            for _ in &keys {
                assert_eq!(subscriber.read().items()[2].text(), "__keyevent@0__:set");
            }
            subscriber.expect_reply(["pmessage", "*", "written", &value]);
            reader.expect(Command::from("MGET").args(&keys), [&value; SHARDS]);
            (0..count).for_each(|_| _ = writer.read());
        }
    }
}

/// Checks that a RESP3 subscriber gets the message that it caused, ahead of the reply to `last`.
fn expect_own_message_before(last: &str) {
    for server in [Server::redis().start(), Server::start()] {
        for key in numbered("key", 8) {
            let mut client = server.client().resp3();
            client.expect("CONFIG SET notify-keyspace-events E$", "OK");
            subscribe(&mut client, "__keyevent@0__:set");
            client.send_all([&format!("SET {key} v"), last]);
            let frames = drain(&mut client);
            let is_message = |frame: &Value| matches!(frame, Value::Push(it) if it[2].as_bytes() == Some(key.as_bytes()));
            assert!(
                frames.len() == 3 && frames[..2].iter().any(is_message),
                "{last}: {frames:.60?}"
            );
        }
    }
}

#[test]
fn an_event_comes_before_a_later_command_in_the_same_pipeline() {
    ["UNSUBSCRIBE", "RESET", "HELLO 2"].into_iter().for_each(expect_own_message_before);
}

#[test]
fn a_message_that_was_counted_is_delivered_although_its_subscriber_leaves() {
    for server in [Server::redis().start(), Server::start()] {
        let mut client = server.client().resp3();
        subscribe(&mut client, "news");
        client.send_all(["MULTI", "PUBLISH news counted", "UNSUBSCRIBE news", "EXEC"]);
        let frames = format!("{:?}", drain(&mut client));
        assert!(frames.contains(":1") && frames.contains("counted"), "{frames}");
    }
}

#[test]
fn a_message_from_before_a_subscription_is_not_delivered_to_it() {
    let server = Server::start();
    let mut others = client_on_each_worker(&server);
    others.iter_mut().for_each(|other| subscribe(other, "news"));
    for script in
        ["PUBLISH news early|SUBSCRIBE news", "MULTI|PUBLISH news early|SUBSCRIBE news|EXEC"]
    {
        let mut client = server.client();
        client.pipeline(script.split('|'));
        assert_eq!(drain(&mut client), [], "{script}");
    }
}

#[test]
fn publishers_count_exactly_what_a_restless_subscriber_receives() {
    let server = Server::start();
    let [mut subscriber, mut publisher, ..] = client_on_each_worker(&server);
    let (mut counted, mut received) = (0, 0);
    thread::scope(|scope| {
        let publishing = scope.spawn(|| {
            let counts = (0..1000).flat_map(|_| publisher.pipeline(["PUBLISH news text"; 200]));
            counted = counts.map(|count| count.integer()).sum();
        });
        while !publishing.is_finished() {
            subscribe(&mut subscriber, "news");
            subscriber.send("UNSUBSCRIBE");
            while subscriber.read().items()[0].text() == "message" {
                received += 1;
            }
        }
    });
    assert_eq!(received, counted);
}

#[test]
fn the_hard_limit_closes_a_slow_subscriber_and_spares_a_healthy_one() {
    let launcher = Server::ringkeep().set("client-output-buffer-limit", "pubsub 1mb 0 0");
    let server = launcher.threads(SHARDS).start();
    let (mut publisher, mut healthy) = (server.client(), server.client());
    let _slow = [(); SHARDS].map(|()| stalled_subscriber(&server));
    subscribe(&mut healthy, "news");
    flood(&mut publisher, &mut healthy, 32);
    wait_until("only the healthy one is left", || {
        publisher.call("PUBLISH news last").integer() == 1
    });
    assert_eq!(publisher.info_number(OUTPUT_CLOSURES), SHARDS as u64);
    healthy.expect_reply(["message", "news", "last"]);
}

#[test]
fn the_soft_limit_closes_a_slow_subscriber_after_its_time() {
    let launcher = Server::ringkeep().set("client-output-buffer-limit", "pubsub 0 1mb 1000");
    let server = launcher.threads(SHARDS).start();
    let (mut publisher, mut healthy) = (server.client(), server.client());
    let ((_slow, id), start) = (stalled_subscriber(&server), Instant::now());
    subscribe(&mut healthy, "news");
    flood(&mut publisher, &mut healthy, 16);
    assert!(field::<usize>(&describe(&mut publisher, id), "omem") > MB);

    publisher.expect("CONFIG SET client-output-buffer-limit 'pubsub 0 1mb 1'", "OK");
    wait_until("the slow one is gone", || describe(&mut publisher, id).is_empty());
    assert!(start.elapsed() >= Duration::from_secs(1));
    assert_eq!(publisher.info_number(OUTPUT_CLOSURES), 1);
    flood(&mut publisher, &mut healthy, 1);
}

#[test]
fn memory_stays_bounded_while_publishers_flood_stalled_subscribers() {
    let launcher = Server::ringkeep().set("client-output-buffer-limit", "pubsub 2mb 0 0");
    let server = launcher.threads(SHARDS).start();
    let (mut observer, before) = (server.client(), server.peak_resident_bytes());
    let message = Command::from("PUBLISH news").arg(vec![b'x'; 32 * 1024]);
    // Stalled subscribers keep coming, so that there is always somebody to copy for.
    thread::scope(|scope| {
        for mut publisher in client_on_each_worker(&server) {
            let (server, message) = (&server, &message);
            scope.spawn(move || {
                for _ in 0..8 {
                    let _slow = stalled_subscriber(server);
                    publisher.pipeline([message; 400]);
                }
            });
        }
    });
    assert!(observer.info_number(OUTPUT_CLOSURES) > 0);
    let grown = (server.peak_resident_bytes() - before) / MB;
    assert!(grown < 120, "400 MB of messages took {grown} MB");
}

#[test]
fn subscribers_are_exempt_from_the_idle_timeout() {
    let server = Server::start();
    let mut subscribers = ["SUBSCRIBE news", "PSUBSCRIBE n*", "SSUBSCRIBE news"].map(|command| {
        let mut client = server.client();
        client.call(command);
        client
    });
    let mut former = server.client();
    former.pipeline(["SUBSCRIBE news", "UNSUBSCRIBE", "CONFIG SET timeout 1"]);
    former.expect_closed();
    server.client().pipeline(["PUBLISH news still", "SPUBLISH news still"]);
    for subscriber in &mut subscribers {
        assert_eq!(payloads(subscriber), ["still"]);
    }
}

#[test]
fn client_list_and_kill_know_subscribers() {
    let server = Server::start();
    let (mut admin, mut subscribers) = (server.client(), client_on_each_worker(&server));
    for subscriber in &mut subscribers {
        subscriber.send_all(["SUBSCRIBE a b c", "PSUBSCRIBE a* b*", "SSUBSCRIBE a"]);
        drain(subscriber);
    }
    let listed = admin.call("CLIENT LIST TYPE pubsub").text();
    assert_eq!(listed.lines().count(), SHARDS);
    for line in listed.lines() {
        let fields = ["flags", "sub", "psub", "ssub"].map(|name| field::<String>(line, name));
        assert_eq!(fields, ["P", "3", "2", "1"]);
    }
    assert!(!admin.call("CLIENT LIST TYPE normal").text().contains("flags=P"));
    admin.expect("CLIENT KILL TYPE pubsub", SHARDS);
    subscribers.iter_mut().for_each(Client::expect_closed);
    wait_until("nobody listens", || admin.call("PUBLISH a text").integer() == 0);
}

#[test]
fn every_way_of_leaving_cleans_the_registry() {
    let server = Server::start();
    let (mut observer, mut subscribers) = (server.client(), client_on_each_worker(&server));
    for (worker, subscriber) in subscribers.iter_mut().enumerate() {
        let names = numbered(&format!("{worker}:"), 500);
        let commands = ["SUBSCRIBE all", "PSUBSCRIBE all", "SSUBSCRIBE all"];
        subscriber.send_all(commands.map(|command| Command::from(command).args(&names)));
        drain(subscriber);
    }
    let mut counts = || {
        ["pubsub_channels", "pubsub_patterns", "pubsubshard_channels"]
            .map(|name| observer.info_number(name))
    };
    assert_eq!(counts(), [2001; 3]);
    let [dropped, mut quitting, mut reset, mut malformed] = subscribers;
    drop(dropped);
    quitting.expect("QUIT", "OK");
    malformed.send_raw("*x\r\n");
    wait_until("one is left", || counts() == [501; 3]);
    reset.expect("RESET", "RESET");
    assert_eq!(counts(), [0; 3]);
    observer.expect("PUBSUB CHANNELS", EMPTY);
    observer.expect("PUBLISH all text", 0);
}
