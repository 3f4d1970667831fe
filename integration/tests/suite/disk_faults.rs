//! A disk that is full, failing, stalled or damaged.

mod damage;
mod failing;
mod full;
pub mod shim;
mod stalled;

use std::ops::Range;

use ringkeep_integration::{Client, Server, Value, http_get, wait_until};

use crate::durability::shut_down;
use crate::support::assert_contains;

/// The value of `key{number}`, which is long enough for a value file.
fn value(number: usize) -> String {
    format!("{number:07},").repeat(250)
}

fn set(number: usize) -> String {
    format!("SET key{number} {}", value(number))
}

#[track_caller]
fn store(client: &mut Client, numbers: Range<usize>) {
    for reply in client.pipeline(numbers.map(set)) {
        assert_eq!(reply.text(), "OK");
    }
}

#[track_caller]
fn expect_stored(client: &mut Client, numbers: Range<usize>) {
    let replies = client.pipeline(numbers.clone().map(|number| format!("GET key{number}")));
    for (number, reply) in numbers.zip(replies) {
        assert!(reply.as_bytes() == Some(value(number).as_bytes()), "key{number} is {reply:.200}");
    }
}

/// Leaves every key in the tables, and none in memory or in the journal.
#[track_caller]
fn make_cold(server: &mut Server) -> Client {
    server.client().expect("NDS FLUSH", "OK");
    shut_down(server);
    server.restart();
    server.client()
}

#[track_caller]
fn assert_error(reply: &Value, parts: &[&str]) {
    assert!(reply.is_error(), "expected an error with {parts:?}, got {reply:.200}");
    assert_contains(&reply.to_string(), parts);
}

/// Waits until writes are refused, and checks that each report names the cause.
#[track_caller]
fn expect_refusal(server: &Server, cause: &str) {
    let mut client = server.client();
    wait_until("writes are refused", || client.info_number("nds_writes_refused") == 1);
    for write in ["SET refused 1", "DEL key0", "MSET a 1 b 2 c 3 d 4", "FLUSHALL"] {
        assert_error(&client.call(write), &["-MISCONF", cause]);
    }
    assert_contains(&client.info_field("nds_write_error"), &[cause]);
    assert_eq!(http_get(server.metrics_port(), "/health").status, 503);
    let metrics = http_get(server.metrics_port(), "/metrics").body;
    assert_contains(&metrics, &["ringkeep_nds_writes_refused 1"]);
}

#[track_caller]
fn expect_recovery(server: &Server) {
    let mut client = server.client();
    wait_until("writes are taken", || client.info_number("nds_writes_refused") == 0);
    assert_eq!(http_get(server.metrics_port(), "/health").status, 200);
    client.expect("EXISTS refused a b c d", 0);
}
