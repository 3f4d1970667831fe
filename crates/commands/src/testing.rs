//! Runs commands against one keyspace with a clock that the test moves.

use std::fmt::{self, Display};
use std::sync::LazyLock;

use keyspace::{Db, EventClasses, KeyHasher, Keyspace, Layout, Settings, UnixMillis};
use resp::{Protocol, Reply, Requests, split_words};

use crate::{Action, CommandError, Table};

static TABLE: LazyLock<Table<()>> = LazyLock::new(|| Table::new(&[]));

pub(crate) struct TestShard {
    keyspace: Keyspace,
    now: UnixMillis,
    pub(crate) protocol: Protocol,
}

impl TestShard {
    pub(crate) fn new() -> Self {
        Self::with(Settings::default())
    }

    pub(crate) fn with(settings: Settings) -> Self {
        let layout = Layout { databases: 16, shards: 1, hasher: KeyHasher::new(1) };
        let mut keyspace = Keyspace::new(layout, settings, 1);
        keyspace.listen_to(!EventClasses::KEY_MISS);
        Self { keyspace, now: UnixMillis(1_700_000_000_000), protocol: Protocol::Resp2 }
    }

    pub(crate) fn advance_ms(&mut self, millis: i64) {
        self.now.0 += millis;
    }

    /// Returns the reply as text: `OK`, `42`, `nil`, `[a, [b, c]]`, or an error's message.
    pub(crate) fn call(&mut self, line: &str) -> String {
        let mut requests = Requests::default();
        let request =
            requests.push(split_words(line.as_bytes()).unwrap().iter().map(Vec::as_slice));
        let args = requests.args(request);
        let mut out = Reply::new(self.protocol);
        out.set_limit(16 << 20);
        let outcome =
            TABLE.resolve(args).map_err(|rejection| rejection.error).and_then(|command| {
                let Action::Data(handler) = command.action else {
                    panic!("{line} needs the front")
                };
                handler(&mut Db::of_one(&mut self.keyspace, 0, self.now), args, &mut out)
            });
        if let Err(error) = outcome {
            return error.to_string();
        }
        if out.overflowed() {
            return "overflow".into();
        }
        let mut encoded = out.as_bytes();
        let text = render(&mut encoded);
        assert!(encoded.is_empty(), "{line} wrote more than one reply");
        text
    }

    /// Returns the words of the reply, however they are nested.
    pub(crate) fn elements(&mut self, line: &str) -> Vec<String> {
        let reply = self.call(line);
        let words = reply.split(['[', ']', ',', ' ']).filter(|word| !word.is_empty());
        words.map(String::from).collect()
    }

    #[track_caller]
    pub(crate) fn expect(&mut self, line: &str, reply: impl Display) {
        assert_eq!(self.call(line), reply.to_string(), "{line}");
    }

    /// Checks the events since the last check, written as `event key, event key`.
    #[track_caller]
    pub(crate) fn expect_events(&mut self, expected: &str) {
        let describe =
            |it: keyspace::Notification| format!("{} {}", it.event.name(), it.key.escape_ascii());
        let events: Vec<String> = self.keyspace.take_notifications().map(describe).collect();
        assert_eq!(events.join(", "), expected);
    }
}

impl Display for CommandError {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        String::from_utf8_lossy(self.message()).fmt(formatter)
    }
}

fn render(encoded: &mut &[u8]) -> String {
    let end = encoded.iter().position(|&byte| byte == b'\r').unwrap();
    let (kind, line) = (encoded[0], String::from_utf8_lossy(&encoded[1..end]).into_owned());
    *encoded = &encoded[end + 2..];
    match (kind, line.parse::<usize>()) {
        (b'$', Ok(len)) => {
            let text = String::from_utf8_lossy(&encoded[..len]).into_owned();
            *encoded = &encoded[len + 2..];
            text
        }
        (b'*' | b'~' | b'%', Ok(len)) => {
            let items = if kind == b'%' { 2 * len } else { len };
            format!("[{}]", (0..items).map(|_| render(encoded)).collect::<Vec<_>>().join(", "))
        }
        (b'$' | b'*' | b'_', _) => "nil".into(),
        _ => line,
    }
}
