//! The harness itself, against Redis: other tests prove nothing unless its checks can fail.

use std::io::{BufRead, BufReader, ErrorKind, Write};
use std::net::{Ipv4Addr, Ipv6Addr, TcpListener};
use std::time::Duration;
use std::{fs, thread};

use ringkeep_integration::{
    Client, Command, EMPTY, Expected, NIL, Server, Signal, Value, error, error_starting, http_get,
    list, unordered, wait_until,
};

#[test]
fn one_transcript_serves_both_protocols() {
    let server = Server::redis().start();
    for mut client in [server.client(), server.client().resp3()] {
        client.expect("FLUSHALL", "OK");
        client.expect("SET k 41", "OK");
        client.expect("INCR k", 42);
        client.expect("MGET k missing", list!["42", NIL]);
        client.expect("HSET h f 'two words'", 1);
        client.expect("HGETALL h", ["f", "two words"]);
        client.expect("KEYS *", unordered(["k", "h"]));
        client.expect("SMEMBERS missing", EMPTY);
        client.expect("ZINCRBY z 1.5 m", "1.5");
        client.expect("SET k v NOPE", error("ERR syntax error"));
        client.expect("LPOP k", error_starting("WRONGTYPE"));
        client.expect(Command::from("ECHO").arg(b"\0\r\n\xff"), b"\0\r\n\xff");
        assert_eq!(client.info_number("process_id"), u64::from(server.pid()));
    }
}

fn decode(mut wire: &[u8]) -> Result<Value, ErrorKind> {
    Value::read(&mut wire).map_err(|error| error.kind())
}

#[test]
fn expectations_refuse_near_misses() {
    let cases: [(Expected, &str); 10] = [
        ("1".into(), ":1\r\n"),
        (1.into(), "$1\r\n1\r\n"),
        ("ERR no".into(), "-ERR no\r\n"),
        (error("ERR"), "-ERR no\r\n"),
        (error_starting("OK"), "+OK\r\n"),
        (NIL, "*0\r\n"),
        (EMPTY, "*-1\r\n"),
        (["a"].into(), "*2\r\n+a\r\n+b\r\n"),
        (["b", "a"].into(), "*2\r\n+a\r\n+b\r\n"),
        (unordered(["a", "b"]), "*3\r\n+a\r\n+b\r\n+b\r\n"),
    ];
    for (expected, wire) in cases {
        assert!(!expected.matches(&decode(wire.as_bytes()).unwrap()), "{expected:?}");
    }
}

#[test]
fn different_bytes_are_different_values() {
    let wires = "$-1|*-1|_|*0|~0|%0|>0|+1|-1|:1|,1|,1.0|(1|#t|#f|$1 1|=5 txt:1|=5 mkd:1\
                 |%2 :1 :1 :2 :2|%2 :2 :2 :1 :1|~1 :1|~2 :1 :1";
    let frame = |wire: &str| decode(format!("{wire} ").replace(' ', "\r\n").as_bytes()).unwrap();
    let values: Vec<_> = wires.split('|').map(frame).collect();
    for (index, value) in values.iter().enumerate() {
        for other in &values[..index] {
            assert_ne!(value, other);
            assert_ne!(value.to_string(), other.to_string());
        }
    }
}

#[test]
fn sloppy_frames_are_refused() {
    for wire in [":+1\r\n", ":01\r\n", "+OK\n", "$1\r\nab\r\n", "*-2\r\n", "=1\r\na\r\n", "?\r\n"] {
        assert_eq!(decode(wire.as_bytes()), Err(ErrorKind::InvalidData), "{wire:?}");
    }
    for wire in ["", "+OK", "$2\r\na", "*2\r\n:1\r\n"] {
        assert_eq!(decode(wire.as_bytes()), Err(ErrorKind::UnexpectedEof), "{wire:?}");
    }
}

#[test]
fn a_printed_command_parses_back() {
    let command = Command::from([&b"SET"[..], b"", b"it's \"k\"\\", b"\0\r\n\xff"]);
    assert_eq!(Command::from(command.to_string()), command);
}

#[test]
fn pipelines_raw_bytes_and_closes() {
    let server = Server::redis().start();
    let mut client = server.client();
    assert_eq!(client.pipeline(["INCR n", "INCR n"]), [Value::Integer(1), Value::Integer(2)]);
    client.send_raw("PING\r\n*x\r\n");
    client.expect_raw("+PONG\r\n");
    client.expect_reply(error_starting("ERR Protocol error"));
    client.expect_closed();
}

#[test]
fn a_silent_server_is_a_timeout() {
    let server = Server::redis().start();
    let mut client = server.client();
    client.socket().set_read_timeout(Some(Duration::from_millis(10))).unwrap();
    assert_eq!(client.try_call("BLPOP never 0").unwrap_err().kind(), ErrorKind::TimedOut);
}

#[test]
fn connects_over_ipv6_and_unix_sockets() {
    let server = Server::redis().unix_socket().start();
    Client::connect_unix(&server.unix_socket()).expect("PING", "PONG");
    if TcpListener::bind((Ipv6Addr::LOCALHOST, 0)).is_ok() {
        Client::connect((Ipv6Addr::LOCALHOST, server.port())).expect("PING", "PONG");
    }
}

#[test]
fn directives_override_the_file_and_survive_a_restart() {
    let mut server = Server::redis().config("timeout 7\nmaxclients 50").set("timeout", 900).start();
    let mut client = server.client();
    client.expect("CONFIG GET maxclients", ["maxclients", "50"]);
    client.expect("SET k v", "OK");
    client.expect("SAVE", "OK");
    assert!(server.dir().join("dump.rdb").exists());

    server.signal(Signal::TERM);
    assert!(server.wait_for_exit().success());
    server.restart();
    server.client().expect("GET k", "v");
    server.client().expect("CONFIG GET timeout", ["timeout", "900"]);
}

#[test]
fn a_refusal_to_start_gives_the_log() {
    let first = Server::redis().start();
    let log = Server::redis().set("port", first.port()).expect_failure();
    assert!(log.contains("Address already in use"), "{log}");
}

#[test]
#[should_panic(expected = "the server exited while starting")]
fn a_server_that_cannot_start_fails_the_test() {
    Server::redis().set("no-such-directive", 1).start();
}

#[test]
#[should_panic(expected = "the server died unexpectedly")]
fn a_server_that_dies_fails_the_test() {
    let server = Server::redis().start();
    server.signal(Signal::KILL);
    let status = || fs::read_to_string(format!("/proc/{}/status", server.pid())).unwrap();
    wait_until("the process has ended", || {
        let status = status();
        status.contains("zombie") && status.contains("Threads:\t1\n")
    });
}

#[test]
fn http_get_splits_the_response() {
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).unwrap();
    let port = listener.local_addr().unwrap().port();
    thread::spawn(move || {
        let (mut stream, _) = listener.accept().unwrap();
        let lines = BufReader::new(&stream).lines().map(Result::unwrap);
        let head: Vec<_> = lines.take_while(|line| !line.is_empty()).collect();
        write!(stream, "HTTP/1.0 503 Busy\r\nContent-Type: text/plain\r\n\r\n{}", head[0]).unwrap();
    });
    let response = http_get(port, "/health");
    assert_eq!((response.status, response.body.as_str()), (503, "GET /health HTTP/1.0"));
    assert_eq!(response.header("content-type"), Some("text/plain"));
}
