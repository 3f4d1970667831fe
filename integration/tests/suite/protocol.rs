//! The wire: inline commands, RESP3, fragments, and broken framing.

use ringkeep_integration::{Command, NIL, Server, Value, error_starting, list, wait_until};

use crate::support::{MB, describe, expect_alike, field, key_on_each_shard};

#[test]
fn inline_commands_mix_with_arrays() {
    for server in [Server::redis().start(), Server::start()] {
        let mut client = server.client();
        client.send_raw("\r\n\n  \t\r\nPING\nset k \"a\\x00\\n b\"\r\n*0\r\n*-1\r\n");
        client.send_raw("*2\r\n$3\r\nGET\r\n$1\r\nk\r\n  ECHO\t'it\\'s'  \r\nECHO \"\"\r\n");
        client.expect_raw("+PONG\r\n+OK\r\n$5\r\na\0\n b\r\n$4\r\nit's\r\n$0\r\n\r\n");
    }
}

#[test]
fn hello_switches_shapes_in_the_middle_of_a_pipeline() {
    let (server, redis) = (Server::start(), Server::redis().start());
    let [a, b, c, d] = key_on_each_shard(&mut server.client());
    let reads = format!(
        "HGETALL {a}|SMEMBERS {b}|GET missing|MGET {c} {d}|SUNION {b} {d}|CONFIG GET timeout"
    );
    let script = format!(
        "HSET {a} f v|SADD {b} m|SET {c} v|{reads}|HELLO 3|{reads}|MULTI|{reads}|EXEC\
         |WATCH {c}|SET {c} w|MULTI|EXEC|HELLO 2|{reads}|HELLO 3|RESET|{reads}"
    );
    let replies = [server, redis].map(|server| server.client().pipeline(script.split('|')));
    for (line, (ours, theirs)) in script.split('|').zip(replies[0].iter().zip(&replies[1])) {
        if line.starts_with("HELLO") {
            for name in ["server", "version", "proto", "mode", "role", "modules"] {
                assert_eq!(ours.field(name).unwrap(), theirs.field(name).unwrap());
            }
        } else {
            assert_eq!(ours, theirs, "{line}");
        }
    }
}

#[test]
fn reports_are_verbatim_text_in_resp3() {
    let server = Server::start();
    let mut client = server.client().resp3();
    for command in ["INFO", "CLIENT INFO", "CLIENT LIST"] {
        let reply = client.call(command);
        assert!(matches!(&reply, Value::Verbatim { format, .. } if format == b"txt"), "{reply}");
    }
}

#[test]
fn a_bad_hello_changes_nothing() {
    let (server, redis) = (Server::start(), Server::redis().start());
    let transcript = [
        "HELLO 1",
        "HELLO 4",
        "HELLO x",
        "HELLO 3 NOPE",
        "HELLO 3 AUTH x",
        "HELLO 3 SETNAME 'a b'",
    ];
    let (mut ours, mut theirs) = (server.client(), redis.client());
    expect_alike(&mut ours, &mut theirs, &transcript);
    ours.expect("GET missing", Value::NullBulk);
}

#[test]
fn requests_may_arrive_a_byte_at_a_time() {
    let server = Server::start();
    let (mut client, mut observer) = (server.client(), server.client());
    let id = client.call("CLIENT ID").integer();
    let mut array = Vec::new();
    Command::from("MSET a 'twelve bytes' b \"\\r\\n\" c ''").encode(&mut array);
    for request in [&array[..], b"MGET a 'b' c d\r\n"] {
        let (last, rest) = request.split_last().unwrap();
        for (index, byte) in rest.iter().enumerate() {
            client.send_raw([*byte]);
            wait_until("the byte has been read", || {
                field::<usize>(&describe(&mut observer, id), "qbuf") > index
            });
        }
        client.send_raw([*last]);
        wait_until("the request has run", || {
            field::<usize>(&describe(&mut observer, id), "qbuf") == 0
        });
    }
    client.expect_reply("OK");
    client.expect_reply(list!["twelve bytes", "\r\n", "", NIL]);
}

#[test]
fn broken_framing_gets_the_error_of_redis_and_closes_one_connection() {
    let (server, redis) = (Server::start(), Server::redis().start());
    let mut bystander = server.client();
    let endless = "1".repeat(70_000);
    let short = [
        "*x\r\n",
        "*\r\n",
        "*01\r\n",
        "*3000000000\r\n",
        "*99999999999999999999\r\n",
        "*1\r\nPING\r\n",
        "*1\r\n\r\n",
        "*1\r\n$x\r\n",
        "*1\r\n$-1\r\n",
        "*1\r\n$+4\r\n",
        "*1\r\n$536870913\r\n",
        "SET k \"open\r\n",
        "SET k 'a'b\r\n",
    ];
    let long = [endless.clone(), format!("*{endless}"), format!("*1\r\n${endless}")];
    let requests = short.map(String::from).into_iter().chain(long).map(String::into_bytes);
    for (count, request) in (1..).zip(requests.chain([b"*1\r\n\xff\r\n".to_vec()])) {
        let [ours, theirs] = [&server, &redis].map(|server| {
            let mut client = server.client();
            client.send_raw([b"INCR before\r\n", &request[..]].concat());
            client.expect_reply(count);
            let error = client.read();
            client.expect_closed();
            error
        });
        assert!(error_starting("ERR Protocol error").matches(&ours), "{ours}");
        assert_eq!(ours, theirs);
        bystander.expect("PING", "PONG");
    }
}

#[test]
fn nothing_runs_after_broken_framing_or_quit() {
    let server = Server::start();
    for (ending, reply) in [("*x", error_starting("ERR Protocol")), ("QUIT", "OK".into())] {
        let mut client = server.client();
        client.send_raw(format!("{ending}\r\nSET after 1\r\n"));
        client.expect_reply(reply);
        client.expect_closed();
    }
    server.client().expect("DBSIZE", 0);
}

#[test]
fn announced_lengths_reserve_no_memory() {
    let server = Server::start();
    let mut observer = server.client();
    let mapped_bytes = || {
        let sizes = std::fs::read_to_string(format!("/proc/{}/statm", server.pid())).unwrap();
        4096 * sizes.split(' ').next().unwrap().parse::<usize>().unwrap()
    };
    let (resident, mapped) = (server.peak_resident_bytes(), mapped_bytes());
    let announce = |header: &&str| {
        let mut client = server.client();
        let id = client.call("CLIENT ID").integer();
        client.send_raw(header);
        wait_until("the header has been read", || {
            field::<usize>(&describe(&mut observer, id), "qbuf") > 0
        });
        client
    };
    let headers = ["*2000000000\r\n$1\r\na\r\n", "*2\r\n$4\r\nECHO\r\n$500000000\r\nabc"];
    let _waiting: Vec<_> = headers.iter().cycle().take(40).map(announce).collect();
    assert!(server.peak_resident_bytes() < resident + 32 * MB);
    // Room that is reserved and never touched shows only here. Each thread's allocator maps some.
    assert!(mapped_bytes() < mapped + 2048 * MB);
}

#[test]
fn an_http_request_runs_no_command() {
    let server = Server::start();
    for method in ["POST", "PUT"] {
        let mut browser = server.client();
        browser.send_raw(format!("{method} / HTTP/1.1\r\nHost: localhost\r\n\r\nSET k v\r\n"));
        let closed = std::iter::repeat_with(|| browser.try_read()).find_map(Result::err).unwrap();
        assert_ne!(closed.kind(), std::io::ErrorKind::TimedOut);
    }
    server.client().expect("DBSIZE", 0);
    assert!(server.log().contains("HTTP request"));
}

#[test]
fn a_glob_with_many_stars_returns() {
    let server = Server::start();
    let mut client = server.client();
    let (text, pattern) = ("a".repeat(200), format!("{}b", "a*".repeat(100)));
    client.expect(["HSET", &text, &text, "v"], 1);
    client.expect(["KEYS", &pattern], list![]);
    client.expect(["SCAN", "0", "MATCH", &pattern], list!["0", list![]]);
    client.expect(["HSCAN", &text, "0", "MATCH", &pattern], list!["0", list![]]);
    let pattern = format!("{}#", "*".repeat(50_000));
    client.expect(["CONFIG", "GET", &pattern], list![]);
    client.expect(["COMMAND", "LIST", "FILTERBY", "PATTERN", &pattern], list![]);
}
