//! Compares the keyspace events and the messages that a batch causes.
//!
//! Those of one command or transaction must come in Redis's order, and so must those of one key.
//! The rest may interleave, since shards work through a pipeline side by side. Only Redis is sent
//! markers, so the subject runs its batches as it would for any client.

use std::collections::{BTreeMap, VecDeque};

use ringkeep_integration::{Client, Command, Server, Value};

use super::dataset::Difference;
use super::history::contrast;
use crate::subscriber::{drain, listen};

const MARKERS: &str = "markers";

/// Published before each command or transaction.
pub fn start_marker() -> Command {
    ["PUBLISH", MARKERS, "start"].into()
}

/// `probes`, between markers that have their events ignored.
pub fn unheard(mut probes: Vec<Command>) -> Vec<Command> {
    if !probes.is_empty() {
        probes.insert(0, ["PUBLISH", MARKERS, "pause"].into());
        probes.push(["PUBLISH", MARKERS, "resume"].into());
    }
    probes
}

pub struct Listeners {
    oracle: Client,
    subject: Client,
}

impl Listeners {
    pub fn new(oracle: &Server, subject: &Server, flags: &str) -> Self {
        let [oracle, subject] = [oracle, subject].map(|server| {
            let mut client = listen(server, flags, "__key*");
            // No channel matches two patterns, which would be served in any order.
            client.send_all([
                &format!("SUBSCRIBE {MARKERS} a b ''"),
                "PSUBSCRIBE a*",
                "SSUBSCRIBE a c",
            ]);
            drain(&mut client);
            client
        });
        Self { oracle, subject }
    }

    /// All that was published since the last call.
    pub fn collect(&mut self) -> Heard {
        let (mut expected, mut is_paused) = (vec![Vec::new()], false);
        for message in drain(&mut self.oracle) {
            match channel_and_payload(&message) {
                (channel, marker) if channel == MARKERS.as_bytes() => {
                    is_paused = marker == b"pause";
                    expected.extend((marker == b"start").then(Vec::new));
                }
                _ if is_paused => {}
                _ => expected.last_mut().expect("never empty").push(message),
            }
        }
        Heard { expected, actual: drain(&mut self.subject) }
    }
}

pub struct Heard {
    /// By command or transaction.
    pub expected: Vec<Vec<Value>>,
    pub actual: Vec<Value>,
}

impl Heard {
    pub fn forget_misses(&mut self) {
        for messages in self.expected.iter_mut().chain([&mut self.actual]) {
            messages.retain(|message| {
                let (channel, payload) = channel_and_payload(message);
                payload != b"keymiss" && !channel.ends_with(b":keymiss")
            });
        }
    }

    pub fn difference(&self) -> Option<Difference> {
        let mut places = BTreeMap::<_, VecDeque<_>>::new();
        for (place, message) in self.actual.iter().enumerate() {
            places.entry(key_of(message)).or_default().push_back(place);
        }
        for group in &self.expected {
            let mut found = Vec::new();
            for message in group {
                match places.get_mut(key_of(message)).and_then(VecDeque::pop_front) {
                    Some(place) if self.actual[place] == *message => found.push(place),
                    _ => return Some(self.difference_in(key_of(message))),
                }
            }
            if !found.is_sorted() {
                found.sort_unstable();
                let actual = show(found.iter().map(|&place| &self.actual[place]));
                let description = contrast("in one command or transaction", &show(group), &actual);
                return Some(Difference { key: Some(key_of(&group[0]).to_vec()), description });
            }
        }
        places.iter().find(|(_, extra)| !extra.is_empty()).map(|(key, _)| self.difference_in(key))
    }

    fn difference_in(&self, key: &[u8]) -> Difference {
        let is_about_key = |message: &&Value| key_of(message) == key;
        let description = contrast(
            &format!("for \"{}\"", key.escape_ascii()),
            &show(self.expected.iter().flatten().filter(is_about_key)),
            &show(self.actual.iter().filter(is_about_key)),
        );
        Difference { key: Some(key.to_vec()), description }
    }
}

fn channel_and_payload(message: &Value) -> (&[u8], &[u8]) {
    let [.., channel, payload] = message.items() else { panic!("not a message: {message}") };
    (channel.bytes(), payload.bytes())
}

/// The key of an event, or the channel of any other message.
fn key_of(message: &Value) -> &[u8] {
    match channel_and_payload(message) {
        (channel, key) if channel.starts_with(b"__keyevent@") => key,
        (channel, _) if channel.starts_with(b"__keyspace@") => {
            channel.splitn(2, |&byte| byte == b':').nth(1).unwrap_or(channel)
        }
        (channel, _) => channel,
    }
}

fn show<'a>(messages: impl IntoIterator<Item = &'a Value>) -> String {
    let messages = messages.into_iter().map(channel_and_payload);
    messages.map(|(channel, payload)| format!("{}; ", Command::from([channel, payload]))).collect()
}
