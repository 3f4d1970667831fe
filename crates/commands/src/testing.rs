//! Runs commands against one keyspace with a clock that the test moves.

use std::fmt::{self, Display};
use std::sync::LazyLock;

use keyspace::{Db, EventClasses, KeyHasher, Keyspace, Layout, Settings, UnixMillis, Watch};
use resp::{Protocol, Reply, Request, Requests, split_words};

use crate::{Action, Block, CommandError, Table};

static TABLE: LazyLock<Table<()>> = LazyLock::new(|| Table::new(&[]));

pub(crate) struct TestShard {
    pub(crate) keyspace: Keyspace,
    now: UnixMillis,
    pub(crate) protocol: Protocol,
}

/// A request that is blocked.
pub(crate) struct Wait {
    pub(crate) block: Block,
    requests: Requests,
    request: Request,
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
        let (requests, request) = parse(line);
        let args = requests.args(request);
        let mut out = Reply::new(self.protocol);
        out.set_limit(16 << 20);
        let outcome =
            TABLE.resolve(args).map_err(|rejection| rejection.error).and_then(|command| {
                let Action::Data(handler) = command.action else {
                    panic!("{line} needs the front")
                };
                handler(&mut self.db(), args, &mut out)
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

    /// Runs a request that has to wait.
    #[track_caller]
    pub(crate) fn block(&mut self, line: &str) -> Wait {
        let ((requests, request), mut out) = (parse(line), Reply::new(self.protocol));
        let args = requests.args(request);
        let spec = TABLE.resolve(args).ok().unwrap().spec;
        let attempt = spec.attempt(args).expect("it does not ask to wait");
        let block = attempt(&mut self.db(), args, &mut out).unwrap().expect("it was answered");
        assert!(out.is_empty() && spec.key_positions(args).any(|it| it == block.keys.start));
        Wait { block, requests, request }
    }

    /// Offers a key to a blocked request, and returns the reply if that ends the wait.
    pub(crate) fn serve(&mut self, wait: &Wait, key: &str) -> Option<String> {
        let (args, mut out) = (wait.requests.args(wait.request), Reply::new(self.protocol));
        let position = wait.block.keys.clone().find(|&it| &args[it] == key.as_bytes()).unwrap();
        match (wait.block.serve)(&mut self.db(), args, position, &mut out) {
            Ok(is_served) => {
                assert_eq!(is_served, !out.is_empty());
                is_served.then(|| render(&mut out.as_bytes()))
            }
            Err(error) => Some(error.to_string()),
        }
    }

    pub(crate) fn watch(&mut self, key: &str) -> Watch {
        let watch = Watch::default();
        self.db().watch(key.as_bytes(), &watch);
        watch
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

    pub(crate) fn forget_events(&mut self) {
        self.keyspace.take_notifications().for_each(drop);
    }

    fn db(&mut self) -> Db<'_> {
        Db::of_one(&mut self.keyspace, 0, self.now)
    }
}

impl Display for CommandError {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        String::from_utf8_lossy(self.message()).fmt(formatter)
    }
}

fn parse(line: &str) -> (Requests, Request) {
    let mut requests = Requests::default();
    let request = requests.push(split_words(line.as_bytes()).unwrap().iter().map(Vec::as_slice));
    (requests, request)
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
