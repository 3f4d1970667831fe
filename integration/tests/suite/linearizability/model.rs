//! The operations, and what a server that runs one at a time would answer.

use std::collections::VecDeque;

use fastrand::Rng;
use ringkeep_integration::{Command, Value};

use crate::support::SHARDS;

const LISTS: usize = 2;

/// Runs the commands in `ARGV`, each of which follows its length.
const SCRIPT: &str = "
    local replies, at = {}, 1
    while ARGV[at] do
        replies[#replies + 1] = redis.call(unpack(ARGV, at + 1, at + ARGV[at]))
        at = at + ARGV[at] + 1
    end
    return replies";

/// A counter on each shard, and lists on two of them.
pub struct Keys {
    counters: [String; SHARDS],
    lists: [String; LISTS],
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct State {
    counters: [Option<i64>; SHARDS],
    lists: [VecDeque<i64>; LISTS],
}

/// Keys are numbers here. The two of a move are a list and the other.
#[derive(Clone, Debug)]
pub enum Operation {
    Incr(usize),
    MGet(Vec<usize>),
    MSet(Vec<usize>, i64),
    Del(Vec<usize>),
    Push(usize, i64),
    Pop(usize),
    Transaction(Vec<Operation>),
    MSetNx(Vec<usize>, i64),
    Copy(usize, usize),
    Move(usize),
    Script(Vec<Operation>),
    BlockingPop,
    BlockingMove(usize),
}

#[derive(Clone, Copy)]
pub enum Mix {
    /// Shards run their parts of these apart, so only the one order keeps them whole.
    Split,
    All,
}

impl Keys {
    pub fn on(counters: [String; SHARDS]) -> Self {
        Self { lists: std::array::from_fn(|list| format!("{}list", counters[2 * list])), counters }
    }

    /// Puts a list's number in the place of its name.
    pub fn shorten(&self, mut reply: Value) -> Value {
        if let Value::Array(items) = &mut reply
            && let Some(list) =
                self.lists.iter().position(|it| items[0].as_bytes() == Some(it.as_bytes()))
        {
            items[0] = Value::Integer(list as i64);
        }
        reply
    }
}

impl Mix {
    pub fn pick(self, rng: &mut Rng) -> Operation {
        let kind = rng.u8(..if matches!(self, Self::All) { 14 } else { 10 });
        let several = |rng: &mut Rng| (0..rng.u8(2..5)).map(|_| self.pick_plain(rng)).collect();
        match kind {
            ..8 => self.pick_plain(rng),
            8 | 9 => Operation::Transaction(several(rng)),
            10 | 11 => Operation::Script(several(rng)),
            12 => Operation::BlockingPop,
            _ => Operation::BlockingMove(rng.usize(..LISTS)),
        }
    }

    fn pick_plain(self, rng: &mut Rng) -> Operation {
        let mut keys: Vec<_> = (0..SHARDS).collect();
        rng.shuffle(&mut keys);
        let (first, second, list) = (keys[0], keys[1], rng.usize(..LISTS));
        keys.truncate(rng.usize(1..=SHARDS + 2));
        let value = 1000 * rng.i64(1..1_000_000);
        match rng.u8(..if matches!(self, Self::All) { 13 } else { 10 }) {
            0 | 1 => Operation::Incr(first),
            2..5 => Operation::MGet(keys),
            5 | 6 => Operation::MSet(keys, value),
            7 => Operation::Del(keys),
            8 => Operation::Push(list, value),
            9 => Operation::Pop(list),
            10 => Operation::MSetNx(keys, value),
            11 => Operation::Copy(first, second),
            _ => Operation::Move(list),
        }
    }
}

impl Operation {
    /// The reply that counts is that to the last.
    pub fn requests(&self, keys: &Keys) -> Vec<Command> {
        let Keys { counters, lists } = keys;
        let each = |keys: &[usize], after: &str| -> String {
            keys.iter().map(|&key| format!(" {} {after}", counters[key])).collect()
        };
        let line = match self {
            Self::Incr(key) => format!("INCR {}", counters[*key]),
            Self::MGet(keys) => format!("MGET{}", each(keys, "")),
            Self::MSet(keys, value) => format!("MSET{}", each(keys, &value.to_string())),
            Self::MSetNx(keys, value) => format!("MSETNX{}", each(keys, &value.to_string())),
            Self::Del(keys) => format!("DEL{}", each(keys, "")),
            Self::Copy(from, to) => format!("COPY {} {} REPLACE", counters[*from], counters[*to]),
            Self::Push(list, value) => format!("RPUSH {} {value}", lists[*list]),
            Self::Pop(list) => format!("LPOP {}", lists[*list]),
            Self::Move(from) => format!("LMOVE {} {} LEFT RIGHT", lists[*from], lists[1 - from]),
            Self::BlockingPop => format!("BLPOP {} 0.01", lists.join(" ")),
            Self::BlockingMove(from) => {
                format!("BLMOVE {} {} LEFT RIGHT 0.01", lists[*from], lists[1 - from])
            }
            Self::Transaction(parts) => {
                let parts = parts.iter().flat_map(|part| part.requests(keys));
                return ["MULTI".into()].into_iter().chain(parts).chain(["EXEC".into()]).collect();
            }
            Self::Script(parts) => {
                let parts: Vec<_> = parts.iter().flat_map(|part| part.requests(keys)).collect();
                let is_used =
                    |key: &&String| parts.iter().any(|it| it.contains(&key.as_bytes().into()));
                let used: Vec<_> = counters.iter().chain(lists).filter(is_used).collect();
                let head = Command::from(["EVAL", SCRIPT, &used.len().to_string()]).args(used);
                return vec![
                    parts.iter().fold(head, |all, it| all.arg(it.len().to_string()).args(&**it)),
                ];
            }
        };
        vec![line.into()]
    }

    /// Changes `state`, and returns whether the operation could have had this reply in it.
    pub fn explains(&self, reply: &Value, state: &mut State) -> bool {
        let bulk = |value: Option<i64>| {
            value.map_or(Value::NullBulk, |it| Value::Bulk(it.to_string().into()))
        };
        let State { counters, lists } = state;
        let expected = match self {
            Self::Incr(key) => {
                Value::Integer(*counters[*key].insert(counters[*key].unwrap_or(0) + 1))
            }
            Self::MGet(keys) => Value::Array(keys.iter().map(|&key| bulk(counters[key])).collect()),
            Self::MSet(keys, value) => {
                keys.iter().for_each(|&key| counters[key] = Some(*value));
                Value::Status("OK".into())
            }
            Self::MSetNx(keys, value) => {
                let are_free = keys.iter().all(|&key| counters[key].is_none());
                keys.iter().filter(|_| are_free).for_each(|&key| counters[key] = Some(*value));
                Value::Integer(are_free.into())
            }
            Self::Del(keys) => {
                Value::Integer(keys.iter().filter_map(|&key| counters[key].take()).count() as i64)
            }
            Self::Copy(from, to) => {
                counters[*to] = counters[*from].or(counters[*to]);
                Value::Integer(counters[*from].is_some().into())
            }
            Self::Push(list, value) => {
                lists[*list].push_back(*value);
                Value::Integer(lists[*list].len() as i64)
            }
            Self::Pop(list) => bulk(lists[*list].pop_front()),
            Self::BlockingMove(from) if reply.is_nil() => return lists[*from].is_empty(),
            Self::Move(from) | Self::BlockingMove(from) => {
                let element = lists[*from].pop_front();
                lists[1 - from].extend(element);
                bulk(element)
            }
            // One that has waited gets the list that was filled first, which need not be the first that it named.
            Self::BlockingPop => match reply.as_items() {
                Some([list, _]) => Value::Array(vec![
                    list.clone(),
                    bulk(lists[list.integer() as usize].pop_front()),
                ]),
                _ => return reply.is_nil() && lists.iter().all(VecDeque::is_empty),
            },
            Self::Transaction(parts) | Self::Script(parts) => {
                let replies = reply.as_items().unwrap_or_default();
                return replies.len() == parts.len()
                    && parts.iter().zip(replies).all(|(it, reply)| it.explains(reply, state));
            }
        };
        expected == *reply
    }
}
