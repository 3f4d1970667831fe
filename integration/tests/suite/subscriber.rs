//! What the topics that listen to messages need.

use ringkeep_integration::{Client, Server, Value, list};

/// Turns on the events named by `flags`, and subscribes a new client to `pattern`.
pub fn listen(server: &Server, flags: &str, pattern: &str) -> Client {
    let mut client = server.client();
    client.expect(["CONFIG", "SET", "notify-keyspace-events", flags], "OK");
    client.expect(["PSUBSCRIBE", pattern], list!["psubscribe", pattern, 1]);
    client
}

/// Everything that a client is owed so far. A reply follows the messages published before it, so
/// this also shows that no more were sent.
#[track_caller]
pub fn drain(client: &mut Client) -> Vec<Value> {
    let fence = Value::Bulk(b"end of messages".into());
    client.send([b"PING", fence.bytes()]);
    let is_fence =
        |frame: &Value| *frame == fence || frame.as_items().and_then(<[_]>::last) == Some(&fence);
    std::iter::repeat_with(|| client.read()).take_while(|frame| !is_fence(frame)).collect()
}

#[track_caller]
pub fn payload(message: &Value) -> String {
    message.items().last().expect("a message").text()
}

/// The payloads of the messages that a client is owed so far.
#[track_caller]
pub fn payloads(client: &mut Client) -> Vec<String> {
    drain(client).iter().map(payload).collect()
}
