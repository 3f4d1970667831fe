//! Redis against Redis: the comparison raises no false alarm, and no rule hides a real difference.

use resp::Protocol;
use ringkeep_integration::{Command, Server, Value};

use super::comparison::{Comparison, Report};
use super::events::{Heard, Listeners};
use super::rules::{Lag, Outcome, Rule};
use super::workload::Batch;
use super::{Packing, compare_events, compare_with_redis, seed_and_steps, sessions, waiters};

/// The two pack their sorted sets differently, which must not show.
#[test]
fn redis_agrees_with_itself() {
    let subject = Server::redis().set("zset-max-listpack-entries", 1);
    compare_with_redis(subject, Protocol::Resp2, Packing::Default, 7);
}

#[test]
fn redis_raises_the_same_events_as_itself() {
    compare_events(Server::redis(), Protocol::Resp2, "KEAmn", seed_and_steps(11, 5000));
}

#[test]
fn redis_treats_subscribers_as_it_does_itself() {
    let servers = [Server::redis().start(), Server::redis().start()];
    sessions::compare(servers.each_ref(), seed_and_steps(12, 500), || ())
        .unwrap_or_else(|it| panic!("{it}"));
}

fn script(text: &str) -> Vec<Command> {
    text.split_terminator(';').map(Command::from).collect()
}

/// Two servers that keep hashes unpacked, which is when the rules allow the most.
struct Twins([Server; 2]);

impl Twins {
    fn start() -> Self {
        let launcher = Server::redis().set("hash-max-listpack-entries", 0);
        Self([launcher.clone().start(), launcher.start()])
    }

    /// Empties both servers, and runs a script on each.
    fn prepare(&self, scripts: [&str; 2], protocol: Protocol) -> Comparison {
        for (server, text) in self.0.iter().zip(scripts) {
            let replies = server.client().pipeline(script(&format!("FLUSHALL;{text}")));
            assert!(!replies.iter().any(Value::is_error), "{text}: {replies:?}");
        }
        Comparison::new(&self.0[0], &self.0[1], protocol)
    }
}

/// Makes a stream with one pending entry.
fn claimed(options: &str) -> String {
    format!("XADD k 1 a b; XGROUP CREATE k g 0; XCLAIM k g c 0 1 FORCE {options}")
}

#[track_caller]
fn assert_reports(outcome: Result<(), Report>, parts: &[&str]) {
    let Err(report) = outcome else { panic!("no difference was found; expected {parts:?}") };
    assert!(parts.iter().all(|part| report.contains(part)), "expected {parts:?} in: {report}");
}

#[test]
fn different_replies_are_caught_under_every_rule() {
    let twins = Twins::start();
    for (oracle, subject, command) in [
        ("SET k a", "SET k b", "GET k"),
        ("SET k a", "RPUSH k a", "STRLEN k"),
        ("RPUSH k a b", "RPUSH k b a", "LRANGE k 0 -1"),
        ("SADD k a b", "SADD k a c", "SUNION k k"),
        ("SADD k a b", "SADD k a b c", "SMEMBERS k"),
        ("HSET k a 1 b 2", "HSET k a 2 b 1", "HGETALL k"),
        ("HSET k a 1 b 1 c 2", "HSET k a 1 b 2 c 2", "HVALS k"),
        ("ZADD k 1 0", "ZADD k 1 -0", "ZRANGE k 0 -1 WITHSCORES"),
        ("ZADD k 1e17 a", "ZADD k 2e17 a", "ZSCAN k 0"),
        ("SET a 1", "SET b 1", "RANDOMKEY"),
        ("SADD k a", "SADD k b", "SPOP k"),
        ("SADD k a b", "SADD k a", "SRANDMEMBER k 5"),
        ("HSET k a 1", "HSET k a 2", "HRANDFIELD k -3 WITHVALUES"),
        ("ZADD k 1 a", "ZADD k 2 a", "ZRANDMEMBER k 1 WITHSCORES"),
        ("MSET a 1 b 1 c 1 d 1", "MSET a 1 b 1 c 1 d 1 e 1", "SCAN 0 COUNT 1"),
        ("HSET k a 1 b 2", "HSET k a 2 b 1", "HSCAN k 0"),
        ("SET k v EX 90000", "SET k v EX 95000", "TTL k"),
        ("SET k v EX 90000", "SET k v", "PTTL k"),
        ("SET k v PXAT 8000000000000", "SET k v PXAT 8000000000001", "PEXPIRETIME k"),
        ("RPUSH k a b", "RPUSH k b a", "SORT k BY nosort"),
        ("SADD k a b", "SADD k a c", "SORT k BY nosort"),
        ("SADD k a b; MSET wa x wb y", "SADD k a b; MSET wa y wb x", "SORT k BY w* ALPHA"),
        ("RPUSH k a b", "RPUSH k a c", "SORT k ALPHA"),
        ("SADD k a", "SET k a", "OBJECT ENCODING k"),
        ("SET k a", "", "OBJECT REFCOUNT k"),
        ("XADD k 1 a b", "XADD k 1 a c", "XINFO STREAM k"),
        (&claimed("IDLE 0"), &claimed("IDLE 900000"), "XPENDING k g - + 1"),
        (&claimed("RETRYCOUNT 1"), &claimed("RETRYCOUNT 2"), "XINFO STREAM k FULL"),
    ] {
        for protocol in [Protocol::Resp2, Protocol::Resp3] {
            for text in [command.to_owned(), format!("MULTI;{command};EXEC")] {
                let batch = Batch { connection: 0, commands: script(&text) };
                let outcome = twins.prepare([oracle, subject], protocol).run_batch(batch);
                assert_reports(outcome, &[&format!(": {command}\n   Redis: ")]);
            }
        }
    }
}

#[test]
fn different_data_is_caught() {
    let twins = Twins::start();
    for scripts in [
        ["SET k a", "SET k b"],
        ["SET k a", ""],
        ["", "SELECT 15; SET k a"],
        ["SADD k a", "RPUSH k a"],
        ["RPUSH k a b", "RPUSH k b a"],
        ["HSET k a 1 b 2", "HSET k a 2 b 1"],
        ["ZADD k 1 a", "ZADD k 2 a"],
        ["SET k a", "SET k a EX 90000"],
        ["SET k a EX 90000", "SET k a EX 95000"],
        [&claimed("TIME 1"), &claimed("TIME 900000")],
        [&claimed("RETRYCOUNT 1"), &claimed("RETRYCOUNT 2")],
    ] {
        let outcome = twins.prepare(scripts, Protocol::Resp2).compare_datasets();
        assert_reports(outcome, &["\"k\" in database"]);
    }
}

#[test]
fn a_random_run_finds_a_server_that_behaves_differently() {
    let subject = Server::redis().set("rename-command", "LINSERT ''");
    let [oracle, subject] = Packing::Default.start([Server::redis(), subject]);
    let outcome = Comparison::new(&oracle, &subject, Protocol::Resp2).run(1, 10_000);
    assert_reports(outcome, &["LINSERT", "Ringkeep: -ERR "]);
}

#[test]
fn a_report_tells_the_history_of_the_keys_involved() {
    let twins = Twins::start();
    let batch = Batch { connection: 1, commands: script("APPEND s:a y; SET s:b z; GET s:a") };
    let mut comparison = twins.prepare(["SET s:a x", "SET s:a X"], Protocol::Resp2);
    let expected = [
        "the replies differ at step 3: GET s:a",
        "   Redis: \"xy\"",
        "Ringkeep: \"Xy\"",
        "before that, with Redis's replies:",
        "       1 client 1: APPEND s:a y  ->  :2",
    ];
    assert!(comparison.run_batch(batch).unwrap_err().lines().eq(expected));
}

#[test]
fn different_events_are_caught() {
    let twins = Twins::start();
    for (scripts, flags, commands, event) in [
        (["", "SET k a"], "KEAmn", "SET k b", "new"),
        (["SET k a", ""], "KEAmn", "MULTI; SET k b; EXEC", "new"),
        (["", ""], "KEAn", "SMEMBERS k", "keymiss"),
        (["SET a 1", "SET b 1"], "KEAmn", "DEL a b", "del"),
    ] {
        let comparison = twins.prepare(scripts, Protocol::Resp2);
        let mut comparison = comparison.heard_by(Listeners::new(&twins.0[0], &twins.0[1], "KEAmn"));
        twins.0[1].client().expect(["CONFIG", "SET", "notify-keyspace-events", flags], "OK");
        let outcome = comparison.run_batch(Batch { connection: 0, commands: script(commands) });
        assert_reports(outcome, &["the events differ", event]);
    }
}

#[test]
fn events_change_places_only_between_both_keys_and_commands() {
    // An event is the letter of its key, and a digit.
    let event = |word: &str| {
        let parts = [format!("__keyspace@0__:{}", &word[..1]), word[1..].to_owned()];
        Value::Array(parts.map(|part| Value::Bulk(part.into())).into())
    };
    let events = |words: &str| words.split(' ').map(event).collect();
    for (expected, actual, is_allowed) in [
        ("a1|b1", "b1 a1", true),
        ("a1 b1|c1", "a1 c1 b1", true),
        ("a1 b1", "b1 a1", false),
        ("a1|a2", "a2 a1", false),
        ("a1|b1", "a1", false),
        ("a1", "a1 a1", false),
    ] {
        let heard =
            Heard { expected: expected.split('|').map(events).collect(), actual: events(actual) };
        assert_eq!(heard.difference().is_none(), is_allowed, "{expected} as {actual}");
    }
}

#[test]
fn a_different_session_is_caught() {
    let subject = Server::redis().set("rename-command", "SPUBLISH ''");
    let outcome = sessions::compare([&Server::redis().start(), &subject.start()], (1, 500), || ());
    assert_reports(outcome, &["SPUBLISH", "unknown command"]);
}

#[test]
fn a_different_wait_is_caught() {
    let subject = Server::redis().set("rename-command", "BRPOP ''");
    let outcome = waiters::compare([&Server::redis().start(), &subject.start()], (1, 500), || ());
    assert_reports(outcome, &["BRPOP", "unknown command"]);
}

/// Faults that no Redis can be made to show.
#[test]
fn impossible_replies_are_refused() {
    let bulks = |words: &str| words.split(' ').map(|word| Value::Bulk(word.into())).collect();
    let array = |words| Value::Array(bulks(words));
    let name = |word: &str| Value::Bulk(word.into());
    let dumped = |text| Value::Bulk(super::payloads::string(text));
    for (command, probes, expected, actual) in [
        ("SRANDMEMBER k 2", vec![array("a b c")], array("a b"), array("a a")),
        ("SPOP k 2", vec![array("a b c")], Value::Set(bulks("a b")), array("a b")),
        ("HKEYS k", vec![name("listpack")], array("a b"), array("b a")),
        ("SMEMBERS k", vec![name("intset")], array("1 2"), array("2 1")),
        ("SORT k BY w* ALPHA", vec![name("set"), array("x a x b")], array("a b"), array("a a")),
        ("SORT k ALPHA", vec![name("list"), array("a a b b")], array("a b"), array("b a")),
        ("SCAN 7", vec![], Value::Array(vec![name("0"), array("a")]), array("0 a")),
        ("DUMP k", vec![], dumped(b"a"), dumped(b"b")),
        ("DUMP k", vec![], name("a"), name("b")),
        ("LPOP k 1", vec![], Value::NullArray, Value::NullBulk),
    ] {
        let outcome = Outcome { expected: &expected, actual: &actual, probes: &probes };
        assert!(!Rule::of(&command.into()).allows(&outcome, Lag::default()), "{command}");
    }
}
