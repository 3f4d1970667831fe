//! `CLIENT`.

use ringkeep_integration::{Client, Server, error, error_starting, wait_until};

use crate::support::{
    Backlog, SHARDS, assert_contains, client_on_each_worker, describe, expect_alike, field,
};

fn id(client: &mut Client) -> i64 {
    client.call("CLIENT ID").integer()
}

#[test]
fn arguments_are_checked_as_in_redis() {
    let (server, redis) = (Server::start(), Server::redis().start());
    let transcript = "|NOPE|ID 1|GETNAME|SETNAME 'a b'|SETNAME \"a\\n\"|SETNAME app|GETNAME\
        |SETNAME ''|GETNAME|LIST NOPE|LIST TYPE nope|LIST TYPE pubsub|LIST TYPE replica|LIST ID\
        |LIST ID x|LIST ID 999 -1|KILL|KILL 127.0.0.1:1|KILL ID 0|KILL ID x|KILL ID 999\
        |KILL TYPE nope|KILL TYPE master|KILL USER nobody|KILL SKIPME maybe|KILL ID 1 ADDR\
        |KILL NOPE 1|KILL LADDR nowhere|REPLY ON|REPLY maybe|NO-EVICT on|NO-EVICT maybe|INFO 1";
    let lines: Vec<_> = transcript.split('|').map(|rest| format!("CLIENT {rest}")).collect();
    let lines: Vec<_> = lines.iter().map(String::as_str).collect();
    expect_alike(&mut server.client(), &mut redis.client(), &lines);
}

#[test]
fn another_client_is_described_as_in_redis() {
    let [ours, theirs] = [Server::start(), Server::redis().start()].map(|server| {
        let (mut observer, mut client) = (server.client(), server.client());
        let id = id(&mut client);
        let script = "CLIENT SETNAME app|SELECT 3|HELLO 3|CLIENT NO-EVICT on|MULTI|GET a|GET b\
                      |EXEC|CLIENT NO-EVICT off|NOPE|RESET";
        let lines = script.split('|').map(|command| {
            client.call(command);
            describe(&mut observer, id)
        });
        lines.collect::<Vec<_>>()
    });
    for (ours, theirs) in ours.iter().zip(&theirs) {
        for name in ["name", "flags", "db", "multi", "cmd", "user", "resp", "sub", "events"] {
            assert_eq!(
                field::<String>(ours, name),
                field::<String>(theirs, name),
                "{ours}{theirs}"
            );
        }
        let names = |line: &str| -> Vec<String> {
            line.split(' ').map(|pair| pair.split('=').next().unwrap().to_owned()).collect()
        };
        assert!(names(ours).starts_with(&names(theirs)), "{ours}{theirs}");
    }
}

#[test]
fn list_has_the_clients_of_every_worker_oldest_first() {
    let server = Server::start();
    let mut clients = client_on_each_worker(&server);
    let mut ids = clients.each_mut().map(id);
    ids.sort_unstable();
    wait_until("only these are left", || clients[0].info_number("connected_clients") == 4);
    for command in ["CLIENT LIST", "CLIENT LIST TYPE normal"] {
        let list = clients[0].call(command).text();
        assert_eq!(list.lines().map(|line| field(line, "id")).collect::<Vec<i64>>(), ids);
    }
    let address = clients[1].socket().local_addr().unwrap().as_socket().unwrap();
    assert_eq!(address, field(&clients[1].call("CLIENT INFO").text(), "addr"));
}

#[test]
fn setinfo_labels_the_client() {
    let server = Server::start();
    let mut client = server.client();
    client.expect("CLIENT SETINFO lib-name redis-py", "OK");
    client.expect("CLIENT SETINFO LIB-VER 5.0.1", "OK");
    client
        .expect("CLIENT SETINFO lib-name 'x id=1'", error_starting("ERR lib-name cannot contain"));
    client.expect("CLIENT SETINFO colour red", error("ERR Unrecognized option 'colour'"));
    assert_contains(&client.call("CLIENT INFO").text(), &[" lib-name=redis-py lib-ver=5.0.1 "]);
}

#[test]
fn kill_reaches_every_worker_by_each_filter() {
    let server = Server::start();
    let mut killer = server.client();
    for form in ["ID {id}", "ADDR {addr}", "{addr}", "ADDR {addr} TYPE normal USER default"] {
        for mut victim in client_on_each_worker(&server) {
            let address: String = field(&victim.call("CLIENT INFO").text(), "addr");
            let filter =
                form.replace("{id}", &id(&mut victim).to_string()).replace("{addr}", &address);
            killer.send(format!("CLIENT KILL {filter}"));
            killer.expect_raw(if form == "{addr}" { "+OK\r\n" } else { ":1\r\n" });
            victim.expect_closed();
        }
    }
    let victims = client_on_each_worker(&server);
    wait_until("only these are left", || killer.info_number("connected_clients") == 5);
    killer.expect(format!("CLIENT KILL LADDR 127.0.0.1:{}", server.port()), SHARDS);
    victims.into_iter().for_each(|mut victim| victim.expect_closed());
    killer.expect("CLIENT KILL TYPE normal SKIPME no", 1);
    killer.expect_closed();
}

#[test]
fn kill_does_not_wait_for_unread_replies() {
    let server = Server::start();
    let mut killer = server.client();
    let mut backlog = Backlog::new(&server, &mut killer);
    killer.expect(format!("CLIENT KILL ID {}", backlog.id), 1);
    assert!(std::iter::from_fn(|| backlog.client.try_read().ok()).count() < 16);
    backlog.client.expect_closed();
}

/// Checks that a pipeline with `CLIENT REPLY` in it gets the replies that Redis sends.
fn expect_replies_of_redis(script: &str) {
    let [ours, theirs] = [Server::start(), Server::redis().start()].map(|server| {
        let mut client = server.client();
        client.send_all(script.split('|').chain(["QUIT"]));
        std::iter::from_fn(|| client.try_read().ok()).collect::<Vec<_>>()
    });
    assert!(theirs.len() > 1);
    assert_eq!(ours, theirs);
}

#[test]
fn reply_off_and_skip_silence_commands_that_still_run() {
    expect_replies_of_redis(
        "CLIENT REPLY OFF|INCR n|MSET a 1 b 2 c 3|NOPE|CLIENT REPLY SKIP|INCR n|MULTI|INCR n|EXEC\
         |CLIENT REPLY ON|INCR n|CLIENT REPLY SKIP|INCR n|INCR n|CLIENT REPLY SKIP|CLIENT REPLY SKIP\
         |INCR n|CLIENT REPLY SKIP|NOPE|MGET a b c n|CLIENT REPLY OFF|RESET|INCR n",
    );
}

#[test]
fn reply_on_is_answered_even_after_skip() {
    expect_replies_of_redis("CLIENT REPLY SKIP|CLIENT REPLY ON|PING");
}
