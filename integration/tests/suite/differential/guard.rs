//! Keeps the workload to commands that have one right answer, and that Redis survives.
//!
//! It judges a command's words after mutation, and never the data, so that a seed always gives the
//! same workload.

use resp::Protocol;
use ringkeep_integration::Command;

use super::inspect::Inspect;
use super::rules::Sort;
use super::words::{BRIEF_MILLIS, BRIEF_SECONDS, LONG_IDLE, RANDOM_TTLS, is_lex_key};

pub fn admits(command: &Command) -> bool {
    [stays_small, ignores_the_clock, waits_briefly, keeps_lex_order].iter().all(|it| it(command))
}

/// `command`, between the commands that keep its outcome the same on every run.
pub fn escort(command: Command, protocol: Protocol) -> Vec<Command> {
    match command.name().as_str() {
        // Redis stores a key whose deadline has passed, and DBSIZE counts it until it is noticed.
        "SET" if command.len() > 1 && (command.has("EXAT") || command.has("PXAT")) => {
            let notice = Command::from("EXISTS").arg(&command[1]);
            vec![command, notice]
        }
        "SORT" | "SORT_RO" if let Some(sort) = Sort::parse(&command) => {
            let mut commands = Vec::new();
            if sort.is_numeric() {
                // Redis checks `errno` without clearing it, so the sort fails after any number out
                // of range, even a tiny score that it meets while unpacking its own key. So the key
                // is unpacked first, and then parsing a score clears `errno`.
                let unpack = Command::from("SORT_RO").arg(&command[1]);
                commands.push(unpack.args(["BY", "nosort", "LIMIT", "0", "0"]));
                commands.push("ZADD no-such-key XX 0 member".into());
            }
            commands.push(command);
            let undefined = sort.destination_in_undefined_order();
            commands.extend(undefined.map(|key| Command::from("DEL").arg(key)));
            commands
        }
        // One that only grows its string breaks WATCH in Ringkeep, and not in Redis.
        "BITFIELD" if command.has("FAIL") => {
            vec![Command::from("APPEND").arg(&command[1]).arg(""), command]
        }
        "RESET" if command.len() == 1 && protocol == Protocol::Resp3 => {
            vec![command, "HELLO 3".into()]
        }
        _ => vec![command],
    }
}

/// Refuses sizes that Redis would really allocate. Those that it rejects are welcome.
fn stays_small(command: &Command) -> bool {
    const MAX_STRING_BYTES: i64 = 512 << 20;
    if ["SETBIT", "BITFIELD"].contains(&command.name().as_str()) {
        let is_offset =
            |at: usize| at == 2 && command.name() == "SETBIT" || is_field_type(&command[at - 1]);
        let is_far =
            |at| command.integer(at).is_some_and(|it| (8000..MAX_STRING_BYTES * 8).contains(&it));
        return !(2..command.len()).any(|at| is_offset(at) && is_far(at));
    }
    let Some(size) = command.integer(2) else { return true };
    match command.name().as_str() {
        "SETRANGE" => !(1000..MAX_STRING_BYTES).contains(&size),
        "SRANDMEMBER" | "HRANDFIELD" | "ZRANDMEMBER" => {
            let lowest_accepted = if command.len() == 3 { -i64::MAX } else { -i64::MAX / 2 };
            !(lowest_accepted..-1000).contains(&size)
        }
        _ => true,
    }
}

fn is_field_type(word: &[u8]) -> bool {
    matches!(word, [b'i' | b'u', b'0'..=b'9', ..])
}

/// Refuses any timeout that would be waited for, but the brief one.
fn waits_briefly(command: &Command) -> bool {
    let is_brief = |at: usize, brief| {
        let word = command.keyword(at);
        let is_negative = word.parse::<f64>().is_ok_and(|it| (-1e9..=-0.01).contains(&it));
        let is_no_number = !word.contains(|it: char| it.is_ascii_digit()) && !word.contains("INF");
        word == brief || is_negative || is_no_number
    };
    match command.name().as_str() {
        "BLPOP" | "BRPOP" | "BLMOVE" | "BRPOPLPUSH" | "BZPOPMIN" | "BZPOPMAX" => {
            is_brief(command.len() - 1, BRIEF_SECONDS)
        }
        "BLMPOP" | "BZMPOP" => is_brief(1, BRIEF_SECONDS),
        "XREAD" | "XREADGROUP" => after(command, "BLOCK").all(|at| is_brief(at, BRIEF_MILLIS)),
        _ => true,
    }
}

/// The places of the words that follow `option`.
fn after(command: &Command, option: &str) -> impl Iterator<Item = usize> {
    (2..command.len()).filter(move |at| command.keyword(at - 1) == option)
}

/// Refuses deadlines that could pass during a run, and comparisons that the clock would decide.
fn ignores_the_clock(command: &Command) -> bool {
    let millis = |index, unit: i128| command.integer(index).map(|time| i128::from(time) * unit);
    let limit = i128::from(i64::MAX);

    let ttl_is_safe = |index, unit| {
        millis(index, unit).is_none_or(|ttl| {
            if command.has("GT") || command.has("LT") {
                // Given the same TTL twice, they would tell whether a millisecond had passed.
                ttl <= 0 || ttl >= limit - 1 || RANDOM_TTLS.contains(&(ttl as i64))
            } else {
                !(1..1_000_000_000).contains(&ttl)
            }
        })
    };
    let deadline_is_safe = |index, unit| {
        millis(index, unit).is_none_or(|deadline| {
            let this_century = 1_600_000_000_000..4_200_000_000_000;
            // Redis's EXPIRETIME overflows when it rounds these.
            let last_half_second = limit - 499..=limit;
            !this_century.contains(&deadline) && !last_half_second.contains(&deadline)
        })
    };

    let min_idle_is_safe =
        |index| command.integer(index).is_none_or(|it| it <= 0 || it == LONG_IDLE || it > 1 << 42);

    match command.name().as_str() {
        "XADD" => !command.has("*"),
        "XCLAIM" | "XAUTOCLAIM" => min_idle_is_safe(4),
        "XPENDING" => after(command, "IDLE").all(min_idle_is_safe),
        "EXPIRE" | "SETEX" => ttl_is_safe(2, 1000),
        "PEXPIRE" | "PSETEX" => ttl_is_safe(2, 1),
        "EXPIREAT" => deadline_is_safe(2, 1000),
        "PEXPIREAT" => deadline_is_safe(2, 1),
        "RESTORE" if command.has("ABSTTL") => deadline_is_safe(2, 1),
        // Redis lets the deadline overflow, and then answers OK and stores nothing.
        "RESTORE" => ttl_is_safe(2, 1) && millis(2, 1).is_none_or(|ttl| ttl < limit - (1 << 42)),
        "SET" | "GETEX" => (2..command.len()).all(|at| match command.keyword(at).as_str() {
            "EX" => ttl_is_safe(at + 1, 1000),
            "PX" => ttl_is_safe(at + 1, 1),
            "EXAT" => deadline_is_safe(at + 1, 1000),
            "PXAT" => deadline_is_safe(at + 1, 1),
            _ => true,
        }),
        _ => true,
    }
}

/// A range by name is undefined unless all scores are equal. So such ranges are only taken from
/// the lex keys, and those only ever get the score 0.
fn keeps_lex_order(command: &Command) -> bool {
    let is_lex = |index: usize| command.get(index).map(|word| is_lex_key(word));
    let name = command.name();
    match name.as_str() {
        "ZRANGESTORE" => {
            is_lex(1) != Some(true) && (!command.has("BYLEX") || is_lex(2) != Some(false))
        }
        _ if name.contains("LEX") || command.has("BYLEX") && name.contains("RANGE") => {
            is_lex(1) != Some(false)
        }
        _ if is_lex(1) != Some(true) => true,
        "ZADD" => command.iter().skip(2).step_by(2).all(|score| score == b"0"),
        _ => name == "SET",
    }
}
