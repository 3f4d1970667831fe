//! Runs a workload on two servers, and stops at the first difference.

use std::collections::BTreeSet;
use std::time::Instant;
use std::{io, mem, slice};

use resp::Protocol;
use ringkeep_integration::{Client, Command, Server, Value};

use super::cold::{Before, Chiller};
use super::coverage::Coverage;
use super::dataset::{Dataset, Difference};
use super::events::{self, Listeners};
use super::history::{Event, History, contrast};
use super::inspect::Inspect;
use super::rules::{self, Lag, Outcome, Rule, Sort, level_scores};
use super::words::is_key;
use super::workload::{Batch, CONNECTIONS, Values, Workload};

const ORACLE_VERSION: &str = "7.0.15";
const STEPS_BETWEEN_DATASETS: u64 = 500;
/// Far more than any collection has elements.
const MAX_PAGES: usize = 100_000;

/// A difference, described for a person.
pub type Report = String;

/// A connection to each server.
struct Link {
    oracle: Client,
    subject: Client,
    /// The commands of the open transaction.
    queued: Vec<Command>,
    /// As of the last command sent, whereas `queued` follows the replies.
    in_transaction: bool,
}

impl Link {
    fn new(oracle: &Server, subject: &Server, protocol: Protocol) -> Self {
        let [oracle, subject] = [oracle, subject].map(|server| match protocol {
            Protocol::Resp2 => server.client(),
            Protocol::Resp3 => server.client().resp3(),
        });
        Self { oracle, subject, queued: Vec::new(), in_transaction: false }
    }

    /// Returns Redis's replies, and the subject's.
    fn ask_both(
        &mut self,
        commands: &[Command],
        chiller: Option<&mut Chiller>,
    ) -> (Vec<Value>, io::Result<Vec<Value>>) {
        if let Some(chiller) = chiller {
            if chiller.before == Before::EachCommand {
                let expected = self.ask_oracle(commands);
                let call = |command| {
                    chiller.chill();
                    self.subject.try_call(command)
                };
                return (expected, commands.iter().map(call).collect());
            }
            chiller.chill();
        }
        let sent = self.subject.try_send_all(commands);
        let expected = self.ask_oracle(commands);
        (expected, sent.and_then(|count| (0..count).map(|_| self.subject.try_read()).collect()))
    }

    /// Runs commands on Redis, each after its probes, and marks where each command or transaction
    /// begins among the events.
    fn ask_oracle(&mut self, commands: &[Command]) -> Vec<Value> {
        let (mut script, start) = (Vec::new(), events::start_marker());
        for command in commands {
            script.extend((!self.in_transaction).then(|| start.clone()));
            script.extend(events::unheard(Rule::of(command).probes(command)));
            script.push(command.clone());
            match (command.name().as_str(), command.len()) {
                ("MULTI", 1) => self.in_transaction = true,
                ("EXEC", _) | ("DISCARD" | "RESET", 1) => self.in_transaction = false,
                _ => {}
            }
        }
        let replies = script.iter().zip(self.oracle.pipeline(&script));
        replies.filter(|(command, _)| **command != start).map(|(_, reply)| reply).collect()
    }
}

pub struct Comparison {
    links: [Link; CONNECTIONS],
    /// Reads the datasets, so that the workload's connections keep their state.
    auditor: Link,
    listeners: Option<Listeners>,
    chiller: Option<Chiller>,
    values: Values,
    /// Names of commands that the workload is to leave out.
    omitted: &'static [&'static str],
    protocol: Protocol,
    step: u64,
    lag: Lag,
    history: History,
    coverage: Coverage,
}

impl Comparison {
    pub fn new(oracle: &Server, subject: &Server, protocol: Protocol) -> Self {
        let link = || Link::new(oracle, subject, protocol);
        let mut auditor = link();
        let version = auditor.oracle.info_field("redis_version");
        assert_eq!(version, ORACLE_VERSION, "the redis-server on the PATH is not the oracle");
        Self {
            links: [(); CONNECTIONS].map(|()| link()),
            auditor,
            listeners: None,
            chiller: None,
            values: Values::Short,
            omitted: &[],
            protocol,
            step: 0,
            lag: Lag::default(),
            history: History::default(),
            coverage: Coverage::default(),
        }
    }

    /// Also compares what these hear.
    pub fn heard_by(self, listeners: Listeners) -> Self {
        Self { listeners: Some(listeners), ..self }
    }

    pub fn without(self, omitted: &'static [&'static str]) -> Self {
        Self { omitted, ..self }
    }

    pub fn with_long_values(self) -> Self {
        Self { values: Values::AlsoLong, ..self }
    }

    pub fn chill_with(&mut self, chiller: Option<Chiller>) {
        self.chiller = chiller;
    }

    /// For after a restart of the subject. Redis gets new connections too, so that both forget alike.
    pub fn reconnect(&mut self, oracle: &Server, subject: &Server) {
        for link in self.links.iter_mut().chain([&mut self.auditor]) {
            *link = Link::new(oracle, subject, self.protocol);
        }
        self.auditor.oracle.expect("SCRIPT FLUSH", "OK");
        self.chiller = None;
    }

    /// For after something that breaks only the subject's watches.
    pub fn unwatch(&mut self) {
        for link in &mut self.links {
            [&mut link.oracle, &mut link.subject]
                .into_iter()
                .for_each(|it| it.expect("UNWATCH", "OK"));
        }
    }

    pub fn coverage(&self) -> &Coverage {
        &self.coverage
    }

    /// Runs at least `steps` more commands.
    pub fn run(&mut self, seed: u64, steps: u64) -> Result<(), Report> {
        let mut workload = Workload::new(seed, self.protocol, self.values);
        let steps = self.step + steps;
        while self.step < steps {
            let pause_at = steps.min(self.step + STEPS_BETWEEN_DATASETS);
            while self.step < pause_at {
                workload.next_round().into_iter().try_for_each(|batch| self.run_batch(batch))?;
            }
            self.compare_datasets()?;
        }
        Ok(())
    }

    pub fn compare_datasets(&mut self) -> Result<(), Report> {
        let expected = Dataset::read(&mut self.auditor.oracle);
        self.chiller.iter_mut().for_each(Chiller::chill);
        let actual = Dataset::read(&mut self.auditor.subject);
        let Some(difference) = expected.difference(&actual, self.lag) else { return Ok(()) };
        let history = self.history.of(difference.key.as_slice());
        Err(format!(
            "the data differs after step {}: {}\n{history}",
            self.step, difference.description
        ))
    }

    pub fn run_batch(&mut self, Batch { connection, mut commands }: Batch) -> Result<(), Report> {
        commands.retain(|command| !self.omitted.contains(&command.name().as_str()));
        let (link, start) = (&mut self.links[connection], Instant::now());
        let (expected, actual) = link.ask_both(&commands, self.chiller.as_mut());
        self.lag = Lag(self.lag.0.max(start.elapsed()));

        let actual = actual.map_err(|error| {
            let batch: String =
                commands.iter().map(|command| format!("  {command:.200}\n")).collect();
            format!("{error} after step {}, during:\n{batch}{}", self.step, self.history.of(&[]))
        })?;
        let ran = || link.queued.iter().chain(&commands);
        let heard = self.listeners.as_mut().map(|listeners| {
            let is_sort =
                |command: &&Command| ["SORT", "SORT_RO"].contains(&command.name().as_str());
            let mut sorts = ran().filter(is_sort).filter_map(Sort::parse);
            let mut heard = listeners.collect();
            // Which keys a pattern reaches, and in which order, depends on the order of a set.
            if sorts.any(|sort| sort.reads_other_keys()) {
                heard.forget_misses();
            }
            (heard, ran().any(|command| Rule::of(command).must_run_last()))
        });
        for_each_outcome(commands, expected, actual, |command, outcome| {
            self.step += 1;
            self.check(connection, command, outcome)
        })?;

        let Some((heard, was_followed_up)) = heard else { return Ok(()) };
        if was_followed_up && let Some(listeners) = &mut self.listeners {
            listeners.collect();
        }
        heard.difference().map_or(Ok(()), |Difference { key, description }| {
            let history = self.history.of(key.as_slice());
            Err(format!("the events differ by step {}: {description}\n{history}", self.step))
        })
    }

    fn check(
        &mut self,
        connection: usize,
        command: Command,
        outcome: Outcome,
    ) -> Result<(), Report> {
        let Outcome { expected, actual, .. } = outcome;
        let queued = &mut self.links[connection].queued;
        match (expected, actual) {
            (Value::Status(status), _) if status == b"QUEUED" => {
                if expected != actual {
                    return Err(self.report(&command, expected, actual));
                }
                queued.push(command);
                return Ok(());
            }
            (Value::Status(_), _) if command.name() == "MULTI" => {
                queued.clear();
                self.apply_rule(connection, &command, &outcome)?;
            }
            (Value::Array(expected), Value::Array(actual))
                if command.name() == "EXEC" && actual.len() == queued.len() =>
            {
                let (expected, actual) = (expected.clone(), actual.clone());
                for_each_outcome(mem::take(queued), expected, actual, |command, outcome| {
                    self.check(connection, command, outcome)
                })?;
            }
            // Redis's array also holds the replies to probes, so equality would prove nothing.
            (Value::Array(_), _) if command.name() == "EXEC" => {
                let expected = format!("an array of {} replies", queued.len());
                return Err(self.report(&command, &expected, actual));
            }
            _ => self.apply_rule(connection, &command, &outcome)?,
        }
        self.coverage.record(&command, expected);
        self.history.record(Event {
            step: self.step,
            connection,
            command,
            reply: expected.clone(),
        });
        Ok(())
    }

    fn apply_rule(
        &mut self,
        connection: usize,
        command: &Command,
        outcome: &Outcome,
    ) -> Result<(), Report> {
        let (rule, Outcome { expected, actual, .. }) = (Rule::of(command), *outcome);
        if !rule.allows(outcome, self.lag) {
            return Err(self.report(command, expected, actual));
        }
        let link = &mut self.links[connection];
        match rule {
            _ if expected.is_error() => {}
            Rule::Random(draw) if draw.removes => {
                follow_pop(&mut link.oracle, &command[1], expected, actual);
            }
            Rule::Iteration { cursor_at, width } => {
                let finish = |client, first| finish_scan(client, command, cursor_at, width, first);
                let expected = finish(&mut link.oracle, expected);
                let actual = finish(&mut link.subject, actual);
                if expected != actual {
                    let [expected, actual] = [expected, actual].map(|found| match found {
                        Ok(elements) => format!("over all pages, {elements:?}"),
                        Err(fault) => fault,
                    });
                    return Err(self.report(command, &expected, &actual));
                }
            }
            _ => {}
        }
        Ok(())
    }

    fn report(
        &self,
        command: &Command,
        expected: &impl ToString,
        actual: &impl ToString,
    ) -> Report {
        let keys: Vec<_> = command.iter().skip(1).filter(|word| is_key(word)).cloned().collect();
        let replies = contrast(&command.to_string(), &expected.to_string(), &actual.to_string());
        format!("the replies differ at step {}: {replies}\n{}", self.step, self.history.of(&keys))
    }
}

/// Lines up commands with their replies. In `expected`, each follows the replies to its probes.
fn for_each_outcome(
    commands: Vec<Command>,
    expected: Vec<Value>,
    actual: Vec<Value>,
    mut visit: impl FnMut(Command, Outcome) -> Result<(), Report>,
) -> Result<(), Report> {
    let mut expected = expected.into_iter();
    let mut next_for = |command: &Command| level_scores(command, expected.next().expect("a reply"));
    for (command, actual) in commands.into_iter().zip(actual) {
        let mut probes = Vec::new();
        for probe in events::unheard(Rule::of(&command).probes(&command)) {
            let reply = next_for(&probe);
            probes.extend((probe.name() != "PUBLISH").then_some(reply));
        }
        let (expected, actual) = (next_for(&command), level_scores(&command, actual));
        visit(command, Outcome { expected: &expected, actual: &actual, probes: &probes })?;
    }
    Ok(())
}

/// Makes Redis's set lose what the subject popped, in place of what Redis popped. The subject is
/// left alone, so later commands show whether it removed what it said.
fn follow_pop(oracle: &mut Client, key: &[u8], expected: &Value, actual: &Value) {
    // It keeps the key and its deadline alive in between. It also unpacks the set, whose encoding
    // would otherwise depend on what was drawn.
    const PLACEHOLDER: &str = "placeholder";
    let [restore, remove] = [expected, actual].map(|popped| {
        let members = popped.as_items().unwrap_or(slice::from_ref(popped));
        members.iter().filter_map(Value::as_bytes).collect::<Vec<_>>()
    });
    if !remove.is_empty() {
        let edit = |name, members| Command::from(name).arg(key).arg(PLACEHOLDER).args(members);
        oracle.expect(edit("SADD", &restore), restore.len() + 1);
        oracle.expect(edit("SREM", &remove), remove.len() + 1);
    }
}

/// Follows the cursor to its end. A scan may repeat an element, so they are gathered in a set.
fn finish_scan(
    client: &mut Client,
    command: &Command,
    cursor_at: usize,
    width: usize,
    first_page: &Value,
) -> Result<BTreeSet<Vec<Value>>, String> {
    let (mut words, mut reply) = (command.to_vec(), first_page.clone());
    let mut elements = BTreeSet::new();
    for _ in 0..MAX_PAGES {
        let (cursor, items) = rules::page(&reply).ok_or_else(|| format!("not a page: {reply}"))?;
        elements.extend(items.chunks(width).map(<[_]>::to_vec));
        if cursor == b"0" {
            return Ok(elements);
        }
        words[cursor_at] = cursor.to_vec();
        reply = client.try_call(words.clone()).map_err(|error| error.to_string())?;
        reply = level_scores(command, reply);
    }
    Err(format!("no end after {MAX_PAGES} pages"))
}
