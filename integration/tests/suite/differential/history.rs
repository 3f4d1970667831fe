//! What a failure report is made of.

use std::collections::VecDeque;

use ringkeep_integration::{Command, Value};

use super::inspect::Inspect;

const KEPT: usize = 5000;
const SHOWN: usize = 30;

/// The latest commands, with Redis's replies.
#[derive(Default)]
pub struct History(VecDeque<Event>);

pub struct Event {
    pub step: u64,
    pub connection: usize,
    pub command: Command,
    pub reply: Value,
}

impl History {
    pub fn record(&mut self, event: Event) {
        if self.0.len() == KEPT {
            self.0.pop_front();
        }
        self.0.push_back(event);
    }

    /// The latest commands that could have affected `keys`, or simply the latest if there are none.
    pub fn of(&self, keys: &[Vec<u8>]) -> String {
        let is_relevant = |Event { command, reply, .. }: &&Event| {
            let affects_all = ["SELECT", "RESET", "SWAPDB", "FLUSHDB", "FLUSHALL"]
                .contains(&command.name().as_str());
            keys.is_empty()
                || !reply.is_error()
                    && (affects_all || keys.iter().any(|key| command.contains(key)))
        };
        let show = |Event { step, connection, command, reply }: &Event| {
            format!("{step:>8} client {connection}: {command:.160}  ->  {reply:.100}\n")
        };
        let latest: Vec<_> = self.0.iter().rev().filter(is_relevant).take(SHOWN).collect();
        let lines: String = latest.into_iter().rev().map(show).collect();
        format!("before that, with Redis's replies:\n{lines}")
    }
}

/// Sets two ASCII texts one above the other. Long ones are shown from just before they part.
pub fn contrast(subject: &str, expected: &str, actual: &str) -> String {
    let common = expected.bytes().zip(actual.bytes()).take_while(|(a, b)| a == b).count();
    let (start, gap) = if common > 400 { (common - 200, "...") } else { (0, "") };
    let (expected, actual) = (&expected[start..], &actual[start..]);
    format!("{subject:.1000}\n   Redis: {gap}{expected:.1000}\nRingkeep: {gap}{actual:.1000}")
}
