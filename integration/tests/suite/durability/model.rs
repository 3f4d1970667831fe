//! A workload of numbered steps, and a check that a server has the data of exactly one of them.
//!
//! A step is a command or a transaction, followed by a write of its number. Redis is the model: it is
//! given the steps up to the number that the server has, and perhaps the one after.

use std::io;
use std::ops::RangeInclusive;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::thread;

use fastrand::Rng;
use ringkeep_integration::{Client, Command, Server, Value, wait_until};

use crate::support::field;

const DATABASES: usize = 2;
/// The step's number is kept in a database that the steps leave alone.
const SELECT_COUNTER: &str = "SELECT 2";
const FAR_FUTURE_MS: u64 = 4_000_000_000_000;
const STEPS_PER_PIPELINE: u64 = 8;

/// A key's first letter gives its type. Each has its number of keys, and the way to read one.
const FAMILIES: [(char, usize, &str); 6] = [
    ('v', 120, "GET _"),
    ('a', 12, "GET _"),
    ('l', 12, "LRANGE _ 0 -1"),
    ('h', 12, "HGETALL _"),
    ('s', 6, "SMEMBERS _"),
    ('z', 6, "ZRANGE _ 0 -1 WITHSCORES"),
];

pub struct Model {
    seed: u64,
    redis: Server,
    /// The last step that Redis has been given.
    step: u64,
}

/// How far a running workload has come.
#[derive(Default)]
pub struct Progress {
    sent: AtomicU64,
    acknowledged: AtomicU64,
    is_over: AtomicBool,
}

impl Progress {
    pub fn acknowledged(&self) -> u64 {
        self.acknowledged.load(SeqCst)
    }

    pub fn sent(&self) -> u64 {
        self.sent.load(SeqCst)
    }

    #[track_caller]
    pub fn wait_for_steps(&self, count: u64) {
        let goal = self.acknowledged() + count;
        wait_until("more steps are acknowledged", || self.acknowledged() >= goal);
    }
}

/// Ends the workload when the test fails too.
struct Ender<'a>(&'a Progress);

impl Drop for Ender<'_> {
    fn drop(&mut self) {
        self.0.is_over.store(true, SeqCst);
    }
}

impl Model {
    pub fn new(seed: u64) -> Self {
        Self { seed, redis: Server::redis().start(), step: 0 }
    }

    pub fn step(&self) -> u64 {
        self.step
    }

    /// Gives the next steps to both the server and the model.
    pub fn advance(&mut self, server: &Server, count: u64) {
        self.send(&mut server.client(), self.step + 1..=self.step + count).unwrap();
        self.catch_up(self.step + count);
    }

    /// Sends the next steps for as long as `action` runs and the server answers. Returns the last
    /// that was acknowledged, up to the last that was sent.
    pub fn run_during(
        &self,
        mut client: Client,
        action: impl FnOnce(&Progress),
    ) -> RangeInclusive<u64> {
        let progress = Progress {
            sent: self.step.into(),
            acknowledged: self.step.into(),
            ..Default::default()
        };
        thread::scope(|scope| {
            scope.spawn(|| {
                while !progress.is_over.load(SeqCst) {
                    let first = progress.sent.fetch_add(STEPS_PER_PIPELINE, SeqCst) + 1;
                    let steps = first..=progress.sent();
                    let note = |step| progress.acknowledged.store(step, SeqCst);
                    match self.send_noting(&mut client, steps, note) {
                        Ok(()) => {}
                        Err(error) if error.kind() == io::ErrorKind::TimedOut => panic!("{error}"),
                        Err(_) => return,
                    }
                }
            });
            let _ender = Ender(&progress);
            action(&progress);
        });
        progress.acknowledged()..=progress.sent()
    }

    /// Checks that the server has the data of the model's own step.
    #[track_caller]
    pub fn expect_same(&mut self, server: &Server) {
        self.expect_one_of(server, self.step..=self.step);
    }

    /// Checks that the server has the data of one of `steps`, and moves the model there.
    #[track_caller]
    pub fn expect_one_of(&mut self, server: &Server, steps: RangeInclusive<u64>) {
        let mut client = server.client();
        client.expect(SELECT_COUNTER, "OK");
        let counter = client.call("GET step");
        let counted = if counter.is_nil() { 0 } else { counter.text().parse().unwrap() };
        let candidates =
            counted.max(self.step).max(*steps.start())..=*steps.end().min(&(counted + 1));
        let (found, mut differences) = (contents(&mut client), String::new());
        for step in candidates {
            self.catch_up(step);
            let mut pairs = found.iter().zip(contents(&mut self.redis.client()));
            let Some(((query, got), (_, wanted))) = pairs.find(|(ours, model)| *ours != model)
            else {
                return;
            };
            differences += &format!("\nat step {step}, {query}\n is {got:.300}\nnot {wanted:.300}");
        }
        panic!("the server counts {counted} steps, and should have one of {steps:?}{differences}");
    }

    fn catch_up(&mut self, step: u64) {
        self.send(&mut self.redis.client(), self.step + 1..=step).unwrap();
        self.step = step;
    }

    fn send(&self, client: &mut Client, steps: RangeInclusive<u64>) -> io::Result<()> {
        let last = *steps.end();
        let mut firsts = steps.step_by(64);
        firsts.try_for_each(|first| self.send_noting(client, first..=last.min(first + 63), drop))
    }

    fn send_noting(
        &self,
        client: &mut Client,
        steps: RangeInclusive<u64>,
        note: impl Fn(u64),
    ) -> io::Result<()> {
        let steps: Vec<_> = steps.map(|step| (step, commands(self.seed, step))).collect();
        client.try_send_all(steps.iter().flat_map(|(_, commands)| commands))?;
        for (step, commands) in steps {
            for command in commands {
                let reply = client.try_read()?;
                let parts = reply.as_items().unwrap_or(std::slice::from_ref(&reply));
                let is_fine = |it: &Value| !it.is_error() || it.to_string() == "-ERR no such key";
                assert!(parts.iter().all(is_fine), "step {step}: {command:.80} gave {reply:.500}");
            }
            note(step);
        }
        Ok(())
    }
}

fn commands(seed: u64, step: u64) -> Vec<Command> {
    let mut rng = Rng::with_seed(Rng::with_seed(seed).u64(..) ^ step);
    let count = [SELECT_COUNTER.into(), format!("SET step {step}").into()];
    let mut commands = vec![format!("SELECT {}", rng.usize(..DATABASES)).into()];
    match rng.u32(..3000) {
        0 => {
            commands.extend(["MULTI".into(), "FLUSHALL".into()]);
            commands.extend(count.clone());
            commands.push("EXEC".into());
        }
        1..3 => commands.push("FLUSHDB".into()),
        3..15 => commands.push("SWAPDB 0 1".into()),
        15..600 => {
            commands.push("MULTI".into());
            commands.extend((0..4).map(|_| write(&mut rng, step)));
            commands.push("EXEC".into());
        }
        _ => commands.push(write(&mut rng, step)),
    }
    commands.extend(count);
    commands
}

fn write(rng: &mut Rng, step: u64) -> Command {
    let mut text = |max: usize| {
        let len = if rng.u8(..4) == 0 { rng.usize(..20) } else { rng.usize(..max) };
        format!("{step}{}", rng.alphabetic().to_string().repeat(len))
    };
    let (long, other_long, short) = (text(12_000), text(12_000), text(400));
    let [v, a, l, h, s, z] = FAMILIES
        .map(|(letter, keys, _)| [(); 2].map(|()| format!("{letter}{}", rng.usize(..keys))));
    let [any, alike] = rng.choice([&v, &v, &v, &a, &l, &h, &s, &z]).unwrap();
    let (number, deadline) = (rng.u32(..200), FAR_FUTURE_MS + step);
    let line = match rng.u8(..40) {
        0..8 => return Command::from(["MSET", &v[0], &long, &v[1], &other_long]),
        8..10 => format!("SET {} {long} PXAT {deadline}", v[0]),
        10..15 => format!("APPEND {} {short}", a[0]),
        15 => format!("SETRANGE {} {number} {step}", a[0]),
        16..21 => format!("RPUSH {} {short} {step}", l[0]),
        21 => format!("LMOVE {} {} LEFT RIGHT", l[0], l[1]),
        22 => format!("LPOP {} 2", l[0]),
        23..26 => format!("HINCRBY {} n{} 1", h[0], number % 5),
        26..28 => format!("HSET {} f{number} {short}", h[0]),
        28..30 => format!("SADD {} {number} {short}", s[0]),
        30 => format!("SUNIONSTORE {} {}", s[0], s[1]),
        31..33 => format!("ZINCRBY {} 1 m{number}", z[0]),
        33 => format!("RENAME {any} {alike}"),
        34 => format!("DEL {any} {}", v[1]),
        35..38 => format!("PEXPIREAT {any} {deadline}"),
        38 => format!("PERSIST {any}"),
        _ => format!("COPY {any} {} REPLACE", alike_but_other(any, alike)),
    };
    line.into()
}

fn alike_but_other(key: &str, alike: &str) -> String {
    match alike == key {
        true => format!("{}{}", &key[..1], u8::from(&key[1..] == "0")),
        false => alike.to_owned(),
    }
}

/// Queries with their replies. Keys are read by name first, since a listing waits for recovery.
fn contents(client: &mut Client) -> Vec<(String, Value)> {
    let mut queries = Vec::new();
    for db in 0..DATABASES {
        queries.push(format!("SELECT {db}"));
        for (letter, keys, read) in FAMILIES {
            for key in (0..keys).map(|number| format!("{letter}{number}")) {
                queries.extend([read.replace('_', &key), format!("PEXPIRETIME {key}")]);
            }
        }
    }
    for db in 0..DATABASES {
        queries.extend([format!("SELECT {db}"), "DBSIZE".into(), "KEYS *".into()]);
    }
    let replies = client.pipeline(&queries);
    let mut contents: Vec<_> = queries.into_iter().zip(replies).collect();
    for (query, reply) in &mut contents {
        match (query.split(' ').next().unwrap(), reply) {
            ("KEYS" | "SMEMBERS", Value::Array(items)) => items.sort(),
            ("HGETALL", Value::Array(items)) => items.as_chunks_mut::<2>().0.sort(),
            _ => {}
        }
    }
    let info = client.call("INFO keyspace").text();
    for db in 0..DATABASES {
        let line = info.lines().find_map(|line| line.strip_prefix(&format!("db{db}:")));
        for name in ["keys", "expires"] {
            let count = line.map_or(0, |line| field(line, name));
            contents.push((format!("{name} of db{db} in INFO"), Value::Integer(count)));
        }
    }
    contents
}
