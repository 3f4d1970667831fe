//! Arranges random commands into pipelines and transactions.

use std::mem;
use std::sync::LazyLock;

use fastrand::Rng;
use resp::Protocol;
use ringkeep_integration::Command;

use super::families::{long_values, weighted};
use super::grammar::{GRAMMAR, Line};
use super::rules::Rule;
use super::words::{pick, terminal};
use super::{guard, mutation, scripts};

pub const CONNECTIONS: usize = 2;

const MUTANT_PERCENT: u8 = 25;
/// Lower, because one command that is refused while queueing discards a whole transaction.
const QUEUED_MUTANT_PERCENT: u8 = 10;
/// A pipeline deeper than this leaves out whatever would cut it short.
const DEEP: usize = 32;
const LONG_VALUE_PERCENT: u8 = 12;
const SCRIPTED_PERCENT: u8 = 6;

static LONG_VALUES: LazyLock<Vec<Line>> =
    LazyLock::new(|| weighted(long_values::LINES).map(|text| Line::parse(0, text)).collect());

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Values {
    Short,
    AlsoLong,
}

/// Commands that are sent in one write. All their replies are read before the next batch.
pub struct Batch {
    pub connection: usize,
    pub commands: Vec<Command>,
}

pub struct Workload {
    rng: Rng,
    protocol: Protocol,
    values: Values,
    /// The most commands in a batch of this round.
    depth: usize,
    batches: Vec<Batch>,
    open: Batch,
}

impl Workload {
    pub fn new(seed: u64, protocol: Protocol, values: Values) -> Self {
        let open = Batch { connection: 0, commands: Vec::new() };
        Self { rng: Rng::with_seed(seed), protocol, values, depth: 1, batches: Vec::new(), open }
    }

    /// The next few batches. They leave no transaction open, so the data can be compared.
    pub fn next_round(&mut self) -> Vec<Batch> {
        let deepest = *pick(&mut self.rng, &[1, 1, 1, 4, 4, 8, 8, DEEP, DEEP, 300]);
        self.depth = self.rng.usize(1..=deepest);
        let connection = self.rng.usize(..CONNECTIONS);
        for _ in 0..self.depth.max(8) {
            if self.percent(3) {
                self.transaction(connection);
            } else {
                let command = self.command(MUTANT_PERCENT);
                self.push(connection, command);
            }
        }
        self.end_batch();
        mem::take(&mut self.batches)
    }

    fn transaction(&mut self, connection: usize) {
        let mut watched = Vec::new();
        if self.percent(60) {
            watched.extend((0..self.rng.u8(1..=3)).map(|_| terminal("<key>")(&mut self.rng)));
            self.push(connection, Command::from("WATCH").args(&watched));
            self.interfere(connection, &watched);
        }
        let multi = if self.percent(3) { "MULTI now" } else { "MULTI" };
        self.push(connection, multi.into());

        let mut is_cut_short = false;
        for _ in 0..self.rng.u8(..8) {
            if self.percent(10) {
                self.interfere(connection, &watched);
            }
            let command =
                if self.percent(2) { "MULTI".into() } else { self.command(QUEUED_MUTANT_PERCENT) };
            is_cut_short = Rule::of(&command).must_run_last();
            self.push(connection, command);
            if is_cut_short {
                break;
            }
        }

        let end = if self.percent(90) { "EXEC" } else { "DISCARD" };
        self.push(connection, end.into());
        if is_cut_short {
            self.end_batch();
        }
    }

    /// Has the other connection use a watched key. That may or may not count as changing it.
    fn interfere(&mut self, watcher: usize, watched: &[Vec<u8>]) {
        if self.depth > DEEP {
            return;
        }
        let mut command = self.command(QUEUED_MUTANT_PERCENT);
        while !watched.is_empty()
            && !watched.iter().any(|key| command.contains(key))
            && !self.percent(2)
        {
            command = self.command(QUEUED_MUTANT_PERCENT);
        }
        self.push((watcher + 1) % CONNECTIONS, command);
    }

    fn command(&mut self, mutant_percent: u8) -> Command {
        loop {
            let is_mutant = self.percent(mutant_percent);
            let is_long = self.values == Values::AlsoLong && self.percent(LONG_VALUE_PERCENT);
            let rng = &mut self.rng;
            let command = if is_long {
                pick(rng, &LONG_VALUES).generate(rng)
            } else if is_mutant {
                // Frequencies shape the data, which a mutant seldom changes.
                mutation::mutant(pick(rng, &GRAMMAR.lines), rng)
            } else {
                GRAMMAR.by_frequency(rng).generate(rng)
            };
            let fits = self.depth <= DEEP || !Rule::of(&command).must_run_last();
            if !fits || !guard::admits(&command) {
                continue;
            }
            let needs_escort = guard::escort(command.clone(), self.protocol).len() > 1;
            if self.percent(SCRIPTED_PERCENT) && !needs_escort {
                return scripts::relay(&command, &mut self.rng).unwrap_or(command);
            }
            return command;
        }
    }

    fn push(&mut self, connection: usize, command: Command) {
        if connection != self.open.connection {
            self.end_batch();
            self.open.connection = connection;
        }
        // An escort stays in its command's batch, so that no background work comes between them.
        for command in guard::escort(command, self.protocol) {
            let is_last = Rule::of(&command).must_run_last();
            self.open.commands.push(command);
            if is_last {
                self.end_batch();
            }
        }
        if self.open.commands.len() >= self.depth {
            self.end_batch();
        }
    }

    fn end_batch(&mut self) {
        if !self.open.commands.is_empty() {
            let commands = mem::take(&mut self.open.commands);
            self.batches.push(Batch { connection: self.open.connection, commands });
        }
    }

    fn percent(&mut self, chance: u8) -> bool {
        self.rng.u8(..100) < chance
    }
}
