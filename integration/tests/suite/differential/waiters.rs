//! Clients that block for good, and a writer. The same ones must be served, with the same replies.

use fastrand::Rng;
use ringkeep_integration::{Client, Command, Server, Value, wait_until};

use super::comparison::Report;
use super::dataset::Dataset;
use super::grammar::Line;
use super::history::contrast;
use super::rules::Lag;
use super::seed_and_steps;
use super::words::pick;
use crate::support::{describe, field};

const WAITERS: usize = 6;
const HISTORY_SHOWN: usize = 25;

const WAITER_LINES: &[&str] = &[
    "(BLPOP | BRPOP) <list>... 0",
    "(BLPOP | BRPOP) <list> 0",
    "BLMPOP 0 <n> <list>*N (LEFT | RIGHT) [COUNT 2]",
    "BLMOVE <list> <list> (LEFT | RIGHT) (LEFT | RIGHT) 0",
    "BRPOPLPUSH <list> <list> 0",
    "(BZPOPMIN | BZPOPMAX) <zset>... 0",
    "BZMPOP 0 <n> <zset>*N (MIN | MAX) [COUNT 2]",
    "XREAD [COUNT 1] BLOCK 0 STREAMS <stream>*N $*N",
    "XREADGROUP GROUP g <consumer> [COUNT 1] [NOACK] BLOCK 0 STREAMS <stream>*N >*N",
];

const WRITER_LINES: &[&str] = &[
    "(LPUSH | RPUSH) <list> <member> [<member> [<member>]]",
    "(LPUSH | RPUSH) <list> <member>",
    "LMOVE <list> <list> LEFT RIGHT",
    "LPOP <list> 9",
    "ZADD <zset> <count> <member> [<count> <member>]",
    "ZPOPMIN <zset> 9",
    "XADD <stream> 7-* a <member>",
    "XGROUP CREATE <stream> g $ MKSTREAM",
    "(DEL (<list> | <zset> | <stream>) | XGROUP DESTROY <stream> g)",
    "(RENAME | COPY) (<list> <list> | <zset> <zset>)",
];

/// One server's clients.
struct Party {
    writer: Client,
    /// With their ids.
    waiters: [(Client, i64); WAITERS],
    is_waiting: [bool; WAITERS],
}

impl Party {
    fn new(server: &Server) -> Self {
        let waiters = std::array::from_fn(|index| {
            let mut client = if index % 2 == 0 { server.client() } else { server.client().resp3() };
            let id = client.call("CLIENT ID").integer();
            (client, id)
        });
        Self { writer: server.client(), waiters, is_waiting: [false; WAITERS] }
    }

    /// The replies of the client that acts, and then what each waiter got.
    fn play(&mut self, step: &Step) -> Vec<Option<Value>> {
        let written = match step {
            Step::Wait(index, command) => {
                self.waiters[*index].0.send(command);
                self.is_waiting[*index] = true;
                self.settle(*index).into_iter().collect()
            }
            Step::Unblock(index, how) => {
                self.writer.pipeline([format!("CLIENT UNBLOCK {} {how}", self.waiters[*index].1)])
            }
            Step::Write(commands) => self.writer.pipeline(commands),
        };
        let served = (0..WAITERS).map(|index| self.settle(index));
        written.into_iter().map(Some).chain(served).collect()
    }

    /// The reply of a waiter, unless it is blocked. A writer is answered only once all whom it serves
    /// have been served, so one who is blocked now stays so.
    fn settle(&mut self, index: usize) -> Option<Value> {
        let (client, id) = &mut self.waiters[index];
        if self.is_waiting[index] {
            wait_until("the client is blocked or answered", || {
                self.is_waiting[index] = !client.has_reply();
                !self.is_waiting[index]
                    || field::<String>(&describe(&mut self.writer, *id), "flags").contains('b')
            });
            return (!self.is_waiting[index]).then(|| client.read());
        }
        None
    }
}

enum Step {
    Wait(usize, Command),
    Unblock(usize, &'static str),
    Write(Vec<Command>),
}

impl Step {
    fn draw(rng: &mut Rng, is_waiting: &[bool], waits: &[Line], writes: &[Line]) -> Self {
        let index = rng.usize(..WAITERS);
        if !is_waiting[index] {
            return Self::Wait(index, pick(rng, waits).generate(rng));
        }
        if rng.u8(..10) == 0 {
            return Self::Unblock(index, if rng.bool() { "TIMEOUT" } else { "ERROR" });
        }
        let mut commands: Vec<_> =
            (0..rng.u8(1..=3)).map(|_| pick(rng, writes).generate(rng)).collect();
        if rng.u8(..3) == 0 {
            commands.insert(0, "MULTI".into());
            commands.push("EXEC".into());
        }
        Self::Write(commands)
    }

    fn describe(&self) -> String {
        match self {
            Self::Wait(index, command) => format!("waiter {index}: {command}"),
            Self::Unblock(index, how) => format!("unblock waiter {index} with {how}"),
            Self::Write(commands) => {
                commands.iter().map(|command| format!("{command}; ")).collect()
            }
        }
    }
}

/// Plays `steps` steps on both servers, Redis being the first.
pub fn compare(
    servers: [&Server; 2],
    (seed, steps): (u64, u64),
    mut before_step: impl FnMut(),
) -> Result<(), Report> {
    let [waits, writes] = [WAITER_LINES, WRITER_LINES]
        .map(|lines| lines.iter().map(|text| Line::parse(0, text)).collect::<Vec<_>>());
    let (mut parties, mut rng, mut history) =
        (servers.map(Party::new), Rng::with_seed(seed), Vec::new());
    let report = |history: &[String], difference| {
        let recent = history[history.len().saturating_sub(HISTORY_SHOWN)..].concat();
        Err(format!("{difference}\nafter, with Redis's replies:\n{recent}"))
    };
    for _ in 0..steps {
        before_step();
        let step = Step::draw(&mut rng, &parties[0].is_waiting, &waits, &writes);
        let [expected, actual] = parties.each_mut().map(|party| format!("{:?}", party.play(&step)));
        if expected != actual {
            return report(&history, contrast(&step.describe(), &expected, &actual));
        }
        history.push(format!("{}  ->  {expected}\n", step.describe()));
    }
    let [expected, actual] = servers.map(|server| Dataset::read(&mut server.client()));
    let difference = expected.difference(&actual, Lag(ringkeep_integration::PATIENCE));
    difference.map_or(Ok(()), |it| report(&history, it.description))
}

#[test]
fn blocked_clients_on_one_shard_and_on_four() {
    let (seed, steps) = seed_and_steps(32, 2000);
    for (seed, shards) in (seed..).zip([1, 4]) {
        let servers = [Server::redis().start(), Server::ringkeep().threads(shards).start()];
        compare(servers.each_ref(), (seed, steps), || ())
            .unwrap_or_else(|report| panic!("on {shards} shards, {report}"));
    }
}
