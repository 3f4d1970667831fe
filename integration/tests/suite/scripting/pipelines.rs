//! Scripts and blocking commands that follow each other in a pipeline share a turn on their shards.

use ringkeep_integration::{Server, error_starting, list};

use crate::blocking::Waiter;

const PUSH: &str = "EVAL \"return redis.call('rpush', KEYS[1], 'x')\" 1";

#[test]
fn a_waiter_is_served_between_two_scripts() {
    let server = Server::start();
    let (waiter, mut client) = (Waiter::new(&server, "BLPOP l 0"), server.client());
    let lengths = client.pipeline([(); 3].map(|()| format!("{PUSH} l")));
    assert_eq!(format!("{lengths:?}"), "[:1, :1, :2]");
    waiter.gets(["l", "x"]);
}

#[test]
fn a_script_after_a_long_one_has_the_time_of_its_own_start() {
    const SPIN: &str = "local function now() local t = redis.call('time') return t[1] * 1e6 + t[2] end \
        local start = now() repeat until now() > start + 30000 return math.floor(now() / 1000)";
    const DEADLINE: &str =
        "redis.call('set', 'k', 'v', 'px', 9000) return redis.call('pexpiretime', 'k')";
    let server = Server::start();
    let times = server.client().pipeline([["EVAL", SPIN, "0"], ["EVAL", DEADLINE, "0"]]);
    assert!(times[1].integer() >= times[0].integer() + 9000, "{times:?}");
}

#[test]
fn each_request_is_still_checked() {
    let server = Server::ringkeep().threads(1).set("user", "app on nopass ~a +@all").start();
    let mut client = server.client();
    client.expect("AUTH app x", "OK");
    client.send_all([
        &format!("{PUSH} a"),
        &format!("{PUSH} b"),
        &format!("{PUSH} a"),
        "BLPOP a 0",
        "BLPOP b 0",
        "EVAL",
    ]);
    for reply in [
        1.into(),
        error_starting("NOPERM"),
        2.into(),
        list!["a", "x"],
        error_starting("NOPERM"),
        error_starting("ERR wrong number"),
    ] {
        client.expect_reply(reply);
    }
    client.send_raw("BLPOP a 0\r\n*1\r\n$x\r\n");
    client.expect_reply(["a", "x"]);
    client.expect_reply(error_starting("ERR Protocol error"));
    client.expect_closed();
}
