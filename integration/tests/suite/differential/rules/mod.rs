//! Every way in which a reply may differ from Redis's. Anything else must be the same bytes, and
//! under every rule so must errors, nulls and wire types.

mod scores;
mod sort;
mod times;

use std::mem::discriminant;
use std::time::Duration;

use ringkeep_integration::{Command, Value};

use super::inspect::Inspect;
use super::words::FIXED_DEADLINES;
use crate::serialized::Content;

pub use scores::{has_scores, level_scores};
pub use sort::Sort;
pub use times::same_but_for_times;

/// `width` is the number of strings that make one element: two for a field and its value.
pub enum Rule {
    Exact,
    /// The same elements in any order, because Redis reads them from a hash table.
    AnyOrder,
    /// The same, but only once Redis keeps this key in a hash table. Until then its order is fixed,
    /// and programs rely on that: a hash in order of insertion, a set of integers ascending.
    AnyOrderOnceUnpacked {
        width: usize,
    },
    /// As many elements as Redis chose, all of them from the collection.
    Random(Draw),
    /// The same elements over the whole iteration, however it is cut into pages.
    Iteration {
        cursor_at: usize,
        width: usize,
    },
    /// Any page: a cursor that the server did not hand out has no meaning.
    AnyPage,
    /// The same time, give or take the [`Lag`].
    TimeToLive {
        unit_millis: i64,
    },
    /// The same, but exact for a deadline that was given as a date.
    Deadline {
        unit_millis: i64,
    },
    /// The same, but that times of delivery may differ by the [`Lag`].
    Deliveries,
    /// Elements that tie may change places.
    Sort(Sort),
    /// Any encoding that Redis has for the key's type.
    Encoding,
    /// Any serialized form of the same value.
    Payload,
    /// Any count: it describes the server's memory or clock, not the data.
    Statistic,
    /// Any lines of text.
    Help,
    /// The same fields, with any values.
    Hello,
}

pub struct Draw {
    /// Lists what can be drawn.
    population: Command,
    population_width: usize,
    width: usize,
    may_repeat: bool,
    pub removes: bool,
}

/// What the two servers made of one command.
#[derive(Clone, Copy)]
pub struct Outcome<'a> {
    pub expected: &'a Value,
    pub actual: &'a Value,
    /// Redis's replies to [`Rule::probes`].
    pub probes: &'a [Value],
}

/// The longest time so far between the two servers running the same command. Tolerances grow with
/// it, so a stalled machine causes no failure.
#[derive(Clone, Copy, Default)]
pub struct Lag(pub Duration);

impl Lag {
    pub fn explains_deadlines(self, expected: i64, actual: i64, unit_millis: i64) -> bool {
        let is_date = FIXED_DEADLINES.contains(&expected.saturating_mul(unit_millis));
        expected == actual || !is_date && self.explains(expected, actual, unit_millis)
    }

    fn explains(self, expected: i64, actual: i64, unit_millis: i64) -> bool {
        expected > 0 && actual > 0 && self.covers(expected, actual, unit_millis)
    }

    fn covers(self, expected: i64, actual: i64, unit_millis: i64) -> bool {
        // A server may read its clock once for many commands.
        const STALE_CLOCK: Duration = Duration::from_millis(250);
        // The lag counts once when a TTL is set, and again when it is read.
        let tolerance = (self.0 * 2 + STALE_CLOCK).as_millis().div_ceil(unit_millis as u128);
        u128::from(expected.abs_diff(actual)) <= tolerance
    }
}

impl Rule {
    pub fn of(command: &Command) -> Self {
        let name = command.name();
        let draw = |population, population_width| {
            Self::Random(Draw {
                population,
                population_width,
                width: if command.len() == 4 { 2 } else { 1 },
                may_repeat: command.integer(2).is_some_and(|count| count < 0),
                removes: name == "SPOP",
            })
        };
        let scan = |cursor_at, width| match command.get(cursor_at) {
            Some(cursor) if cursor == b"0" => Self::Iteration { cursor_at, width },
            _ => Self::AnyPage,
        };
        match (name.as_str(), command.get(1)) {
            ("KEYS" | "SINTER" | "SUNION" | "SDIFF", _) => Self::AnyOrder,
            ("SMEMBERS" | "HKEYS" | "HVALS", Some(_)) => Self::AnyOrderOnceUnpacked { width: 1 },
            ("HGETALL", Some(_)) => Self::AnyOrderOnceUnpacked { width: 2 },
            ("RANDOMKEY", _) => draw("KEYS *".into(), 1),
            ("SPOP" | "SRANDMEMBER", Some(key)) => draw(Command::from("SMEMBERS").arg(key), 1),
            ("HRANDFIELD", Some(key)) => draw(Command::from("HGETALL").arg(key), 2),
            ("ZRANDMEMBER", Some(key)) => {
                draw(Command::from("ZRANGE").arg(key).args(["0", "-1", "WITHSCORES"]), 2)
            }
            ("SCAN", _) => scan(1, 1),
            ("SSCAN", _) => scan(2, 1),
            ("HSCAN" | "ZSCAN", _) => scan(2, 2),
            ("TTL", _) => Self::TimeToLive { unit_millis: 1000 },
            ("PTTL", _) => Self::TimeToLive { unit_millis: 1 },
            ("EXPIRETIME", _) => Self::Deadline { unit_millis: 1000 },
            ("PEXPIRETIME", _) => Self::Deadline { unit_millis: 1 },
            ("SORT" | "SORT_RO", _) => {
                Sort::parse(command).filter(Sort::may_show_ties).map_or(Self::Exact, Self::Sort)
            }
            ("OBJECT", _) => match command.keyword(1).as_str() {
                "ENCODING" if command.len() == 3 => Self::Encoding,
                "REFCOUNT" | "IDLETIME" | "FREQ" => Self::Statistic,
                "HELP" => Self::Help,
                _ => Self::Exact,
            },
            ("PUBSUB", _) => match command.keyword(1).as_str() {
                "CHANNELS" | "SHARDCHANNELS" => Self::AnyOrder,
                "HELP" => Self::Help,
                _ => Self::Exact,
            },
            ("XGROUP" | "XINFO" | "SCRIPT" | "FUNCTION", _) if command.keyword(1) == "HELP" => {
                Self::Help
            }
            ("XINFO" | "XPENDING", _) => Self::Deliveries,
            ("FUNCTION", _) if command.keyword(1) == "LIST" => Self::AnyOrder,
            ("DUMP", _) => Self::Payload,
            ("HELLO", _) => Self::Hello,
            _ => Self::Exact,
        }
    }

    /// Whether the comparison needs the data as the command left it: to finish an iteration, or to
    /// make both servers lose the same elements.
    pub fn must_run_last(&self) -> bool {
        matches!(self, Self::Iteration { .. } | Self::Random(Draw { removes: true, .. }))
    }

    /// Reads that Redis alone runs, just before the command, to learn what a reply may hold.
    pub fn probes(&self, command: &Command) -> Vec<Command> {
        match self {
            Self::AnyOrderOnceUnpacked { .. } => {
                vec![Command::from("OBJECT ENCODING").arg(&command[1])]
            }
            Self::Random(draw) => vec![draw.population.clone()],
            Self::Sort(sort) => sort.probes(),
            Self::Encoding => vec![Command::from("TYPE").arg(&command[2])],
            _ => Vec::new(),
        }
    }

    /// For an [`Iteration`](Self::Iteration), this judges only the form of a page.
    pub fn allows(&self, outcome: &Outcome, lag: Lag) -> bool {
        let Outcome { expected, actual, probes } = *outcome;
        if expected == actual {
            return true;
        }
        if expected.is_error() || discriminant(expected) != discriminant(actual) {
            return false;
        }
        let same_elements =
            |width| sorted_elements(expected, width) == sorted_elements(actual, width);
        let same_shape = || same_shape(expected, actual);
        match self {
            Self::Exact => false,
            Self::AnyOrder => same_shape() && same_elements(1),
            Self::AnyOrderOnceUnpacked { width } => {
                probes[0].as_bytes() == Some(b"hashtable") && same_shape() && same_elements(*width)
            }
            Self::Random(draw) => same_shape() && draw.allows(actual, &probes[0]),
            Self::Iteration { .. } | Self::AnyPage => page(actual).is_some(),
            Self::TimeToLive { unit_millis } => {
                lag.explains(expected.integer(), actual.integer(), *unit_millis)
            }
            Self::Deadline { unit_millis } => {
                lag.explains_deadlines(expected.integer(), actual.integer(), *unit_millis)
            }
            Self::Deliveries => same_but_for_times(expected, actual, lag),
            Self::Sort(sort) => {
                expected.items().len() == actual.items().len() && sort.allows(actual, probes)
            }
            Self::Encoding => encodings(probes[0].bytes()).contains(&actual.bytes()),
            Self::Payload => {
                let [ours, theirs] = [actual, expected].map(|it| Content::of_payload(it.bytes()));
                ours.is_some() && ours == theirs
            }
            Self::Statistic => actual.integer() >= 0,
            Self::Help => {
                let is_line = |line: &Value| matches!(line, Value::Status(_));
                !actual.items().is_empty() && actual.items().iter().all(is_line)
            }
            Self::Hello => {
                let [ours, theirs] = [actual, expected].map(|map| map.items().iter().step_by(2));
                ours.eq(theirs)
            }
        }
    }
}

impl Draw {
    fn allows(&self, drawn: &Value, population: &Value) -> bool {
        let mut population = sorted_elements(population, self.population_width);
        population.iter_mut().for_each(|element| element.truncate(self.width));
        let drawn = sorted_elements(drawn, self.width);
        drawn.iter().all(|element| population.binary_search(element).is_ok())
            && (self.may_repeat || drawn.is_sorted_by(|a, b| a < b))
    }
}

fn encodings(kind: &[u8]) -> &'static [&'static [u8]] {
    match kind {
        b"string" => &[b"int", b"embstr", b"raw"],
        b"hash" => &[b"listpack", b"hashtable"],
        b"set" => &[b"intset", b"hashtable"],
        b"zset" => &[b"listpack", b"skiplist"],
        _ => &[],
    }
}

/// The cursor and the elements, if `reply` is a well-formed page of a scan.
pub fn page(reply: &Value) -> Option<(&[u8], &[Value])> {
    let Value::Array(parts) = reply else { return None };
    let [Value::Bulk(cursor), Value::Array(items)] = parts.as_slice() else { return None };
    str::from_utf8(cursor).ok()?.parse::<u64>().ok()?;
    items.iter().all(|item| matches!(item, Value::Bulk(_))).then_some((cursor, items))
}

/// The same wire types and lengths, at every depth.
fn same_shape(a: &Value, b: &Value) -> bool {
    let [a_items, b_items] = [a, b].map(|value| value.as_items().unwrap_or_default());
    discriminant(a) == discriminant(b)
        && a_items.len() == b_items.len()
        && a_items.iter().zip(b_items).all(|(a, b)| same_shape(a, b))
}

/// The scalars of `reply` in groups of `width`, however they are nested.
pub fn sorted_elements(reply: &Value, width: usize) -> Vec<Vec<&Value>> {
    fn flatten<'a>(value: &'a Value, scalars: &mut Vec<&'a Value>) {
        match value.as_items() {
            Some(items) => items.iter().for_each(|item| flatten(item, scalars)),
            None => scalars.push(value),
        }
    }
    let mut scalars = Vec::new();
    flatten(reply, &mut scalars);
    let mut elements: Vec<_> = scalars.chunks(width).map(<[_]>::to_vec).collect();
    elements.sort();
    elements
}
