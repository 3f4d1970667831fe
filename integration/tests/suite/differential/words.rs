//! The pools that arguments come from. They are small, so that commands meet each other's keys and
//! elements.

use std::ops::Range;

use fastrand::Rng;

use super::{payloads, scripts};

pub type Terminal = fn(&mut Rng) -> Vec<u8>;
type Pool = &'static [&'static [u8]];

// Keys that share a `{tag}` are on one shard, and the others spread. Some are named after members,
// for the patterns of SORT.
const STRINGS: Pool = &[b"s:a", b"s:b", b"s:1", b"{t}s", b"{u}s"];
const HASHES: Pool = &[b"h:a", b"h:1", b"h:2", b"{t}h"];
const LISTS: Pool = &[b"l:a", b"l:b", b"{t}l", b"l{t}"];
const SETS: Pool = &[b"set:a", b"set:b", b"{t}set", b"set{t}"];
const ZSETS: Pool = &[b"z:a", b"z:b", b"{t}z", b"z{t}"];
const STREAMS: Pool = &[b"x:a", b"x:b", b"{t}x"];
const MAPS: Pool = &[b"geo:a", b"{t}geo"];
// These mostly hold numbers alone.
const COUNTERS: Pool = &[b"n:1", b"n:2", b"n:3", b"{t}n"];
const NUMBER_LISTS: Pool = &[b"l:n"];
const NUMBER_SETS: Pool = &[b"set:n", b"{t}set:n"];
const ODD_KEYS: Pool = &[b"", b"{}", b"{t", b"k[1]*?", b"k\\", b"\xff\xfe\r\n", b"two words"];
const KEYS: [Pool; 11] = [
    STRINGS,
    HASHES,
    LISTS,
    SETS,
    ZSETS,
    STREAMS,
    MAPS,
    COUNTERS,
    NUMBER_LISTS,
    NUMBER_SETS,
    ODD_KEYS,
];

/// Keys for the BYLEX commands. They are not in [`KEYS`], so that nothing mixes their scores.
const LEX_ZSETS: Pool = &[b"lex:a", b"lex:b", b"{t}lex"];
const LEX_STRING: &[u8] = b"lex:string";

/// Not in [`KEYS`] either. The disk tier stores the last name apart from its record.
const LONG_STRINGS: Pool = &[b"long:a", b"long:b", b"{t}long", &[b'k'; 600]];

/// Nor are these, for Redis reads past the end of some HyperLogLogs that have been edited as strings.
const SKETCHES: Pool = &[b"hll:a", b"hll:b", b"{t}hll"];

const ODD_TEXTS: Pool = &[
    b"",
    b" ",
    b"nul\0byte",
    b"\r\n",
    b"\xff\xfe",
    b"caf\xc3\xa9",
    b"A",
    b"007",
    b"-0",
    b"+1",
    b"1.0",
];
const LETTERS: Pool = &[b"a", b"b", b"c", b"d", b"aa", b"ab"];
const ODD_CHANNELS: Pool = &[b"", b"*", b"[", b"s:a", b"k[1]*?", b"k\\", b"\xff\0\r\n"];

/// Each side of every width that an integer is packed into.
const EDGE_INTEGERS: &str = "0 -1 127 128 -129 4096 32767 32768 -32769 8388608 536870912 \
    2147483647 2147483648 -2147483648 -2147483649 4294967296 9007199254740993 9223372036854775 \
    9223372036854776 4611686018427387904 -4611686018427387905 9223372036854775806 \
    9223372036854775807 -9223372036854775807 -9223372036854775808";
const EDGE_FLOATS: &str = "inf +inf -inf Infinity -0 -0.0 0.1 .5 5. 1e3 1E-7 1e17 1e21 0x10 0x1p-2 \
    3.0000000000000004 1.7976931348623157e308 -1.7976931348623157e308 5e-324 123456789.123456789";
const BAD_NUMBERS: Pool = &[
    b"9223372036854775808",
    b"-9223372036854775809",
    b"18446744073709551616",
    b"nan",
    b"-nan",
    b"1e400",
    b"-1e400",
    b"1e-400",
    b"1e5000",
    b" 1",
    b"1 ",
    b"\t1",
    b"1x",
    b"1e",
    b"0x",
    b"1,5",
    b"--1",
    b"-",
    b"+",
    b".",
    b"(",
    b"[",
    b"((1",
    b"(nan",
];

const GLOBS: &str = r"* * ** ? ?? ??? a* *a *:* ?:? *1* m1* 1? {t}* *{t} [ab] [^a]* [a-c]* [c-a] []
    [^] [ [a [a- [a-] []a] *[0-9] [\]] \ *\ *\\ \a k\[1\]\*\? k[[]* s:a S:* *a*b* *?*?* [!a]";
const SORT_PATTERNS: &str = "n:* n:* s:* s:* h:*->a h:*->1 h:*-> l:* * n:*:* h:a->* # missing:*";

/// The only timeouts that a blocking command may really wait for.
pub const BRIEF_SECONDS: &str = "0.002";
pub const BRIEF_MILLIS: &str = "2";
/// A time of idleness, in milliseconds, that no entry comes to have during a run.
pub const LONG_IDLE: i64 = 100_000_000;

/// Times to live, in milliseconds. No edge integer is in this range, in either unit.
pub const RANDOM_TTLS: Range<i64> = 100_000_000_000..1_000_000_000_000;
/// Deadlines in Unix milliseconds, in the 23rd century. No time to live ends in this range.
pub const FIXED_DEADLINES: Range<i64> = 8_000_000_000_000..9_000_000_000_000;

pub fn terminal(name: &str) -> Terminal {
    match name {
        "<key>" => any_key,
        "<string>" => |rng| key(rng, STRINGS, COUNTERS),
        "<counter>" => |rng| key(rng, COUNTERS, STRINGS),
        "<hash>" => |rng| key(rng, HASHES, HASHES),
        "<list>" => |rng| key(rng, LISTS, NUMBER_LISTS),
        "<number_list>" => |rng| from(rng, NUMBER_LISTS),
        "<set>" => |rng| key(rng, SETS, NUMBER_SETS),
        "<number_set>" => |rng| from(rng, NUMBER_SETS),
        "<zset>" => |rng| key(rng, ZSETS, ZSETS),
        "<zset_or_set>" => |rng| key(rng, ZSETS, SETS),
        "<stream>" => |rng| key(rng, STREAMS, STREAMS),
        "<map>" => |rng| key(rng, MAPS, MAPS),
        "<sketch>" => |rng| if rng.u8(..40) == 0 { from(rng, LISTS) } else { from(rng, SKETCHES) },
        "<long_string>" => |rng| from(rng, LONG_STRINGS),
        "<lex_zset>" => |rng| from(rng, LEX_ZSETS),
        "<lex_string>" => |_| LEX_STRING.to_vec(),
        "<lex_key>" => |rng| if rarely(rng) { LEX_STRING.to_vec() } else { from(rng, LEX_ZSETS) },

        "<member>" => member,
        "<value>" => |rng| if rng.bool() { integer(rng) } else { text(rng) },
        "<text>" => text,
        // Larger than one node of a list.
        "<page>" => |rng| from(rng, LETTERS).repeat(9000),
        "<long>" => long,
        "<serial>" => |rng| spell(rng.i32(-500..9500)),
        "<serial_name>" => |rng| format!("m{}", rng.u32(..10_000)).into(),

        "<integer>" => integer,
        "<float>" => float,
        "<index>" => |rng| signed(rng, 5),
        // Ranges lean towards having something in them.
        "<start>" => |rng| if rng.bool() { spell(rng.u8(..2)) } else { signed(rng, 5) },
        "<stop>" => |rng| if rng.bool() { spell(rng.i8(-2..0)) } else { signed(rng, 5) },
        "<limit>" => |rng| if rng.bool() { spell(rng.u8(1..4)) } else { signed(rng, 5) },
        "<signed_count>" => |rng| signed(rng, 8),
        "<count>" => |rng| spell(if rarely(rng) { rng.u32(..700) } else { rng.u32(..5) }),
        "<offset>" => |rng| spell(if rarely(rng) { rng.u32(..300) } else { rng.u32(..12) }),
        "<min>" => |rng| score_bound(rng, "-inf"),
        "<max>" => |rng| score_bound(rng, "+inf"),
        "<lex_min>" => |rng| lex_bound(rng, "-"),
        "<lex_max>" => |rng| lex_bound(rng, "+"),

        "<id>" => stream_id,
        "<first_id>" => |rng| id_bound(rng, "-"),
        "<last_id>" => |rng| id_bound(rng, "+"),
        "<length>" => |rng| spell(rng.u8(..20)),
        "<group>" => |rng| from_line(rng, "g g g h"),
        "<consumer>" => |rng| if rarely(rng) { member(rng) } else { from_line(rng, "c d") },
        "<min_idle>" => |rng| spell(if rng.u8(..4) == 0 { LONG_IDLE } else { 0 }),
        "<idle>" => |rng| spell(LONG_IDLE * rng.i64(-1..3)),

        "<bit_offset>" => bit_offset,
        "<field_offset>" => |rng| {
            if rng.bool() { bit_offset(rng) } else { format!("#{}", rng.u8(..6)).into() }
        },
        "<field_type>" => |rng| from_line(rng, "u1 u2 u4 u8 u13 u63 i1 i3 i5 i8 i32 i63 i64"),

        "<longitude>" => |rng| degrees(rng, 180.0),
        "<latitude>" => |rng| degrees(rng, 85.051_128_78),
        "<distance>" => |rng| from_line(rng, "0 0.5 30 120 250 600 9000 45000 250000"),

        "<script>" => scripts::script,
        "<script_digest>" => scripts::digest,
        "<library>" => scripts::library,
        "<library_name>" => scripts::library_name,
        "<function>" => scripts::function_name,

        "<brief_seconds>" => |_| spell(BRIEF_SECONDS),
        "<brief_millis>" => |_| spell(BRIEF_MILLIS),
        "<seconds>" => |rng| time(rng, RANDOM_TTLS, 1000),
        "<millis>" => |rng| time(rng, RANDOM_TTLS, 1),
        "<unix_seconds>" => |rng| deadline(rng, 1000),
        "<unix_millis>" => |rng| deadline(rng, 1),

        "<string_payload>" => |rng| payloads::string(&text(rng)),
        "<hash_payload>" => |rng| payloads::hash(rng, member, text),
        "<list_payload>" => |rng| payloads::list(rng, member),
        "<set_payload>" => |rng| payloads::set(rng, member),
        "<zset_payload>" => |rng| payloads::sorted_set(rng, member),

        "<db>" => |rng| from_line(rng, "0 0 0 1 1 1 1 2 15 16 -1"),
        "<glob>" => |rng| if rarely(rng) { member(rng) } else { from_line(rng, GLOBS) },
        "<channel>" => |rng| if rng.bool() { from(rng, LETTERS) } else { from(rng, ODD_CHANNELS) },
        "<sort_pattern>" => |rng| from_line(rng, SORT_PATTERNS),
        _ => panic!("the grammar has no terminal {name}"),
    }
}

/// A word that is likely to be wrong wherever it is put.
pub fn troublemaker(rng: &mut Rng) -> Vec<u8> {
    match rng.u8(..10) {
        0..3 => from_line(rng, EDGE_INTEGERS),
        3 => from_line(rng, EDGE_FLOATS),
        4..6 => from(rng, BAD_NUMBERS),
        6 => from(rng, ODD_TEXTS),
        7 => spell(rng.i32(-2..5)),
        8 => any_key(rng),
        _ => member(rng),
    }
}

pub fn is_key(word: &[u8]) -> bool {
    KEYS.iter().chain(&[LONG_STRINGS, SKETCHES]).any(|pool| pool.contains(&word))
        || is_lex_key(word)
}

pub fn is_lex_key(word: &[u8]) -> bool {
    LEX_ZSETS.contains(&word) || word == LEX_STRING
}

pub fn pick<'a, T>(rng: &mut Rng, items: &'a [T]) -> &'a T {
    &items[rng.usize(..items.len())]
}

fn from(rng: &mut Rng, pool: Pool) -> Vec<u8> {
    pick(rng, pool).to_vec()
}

fn from_line(rng: &mut Rng, line: &str) -> Vec<u8> {
    let words: Vec<_> = line.split_whitespace().collect();
    spell(pick(rng, &words))
}

fn spell(value: impl ToString) -> Vec<u8> {
    value.to_string().into()
}

fn rarely(rng: &mut Rng) -> bool {
    rng.u8(..12) == 0
}

fn any_key(rng: &mut Rng) -> Vec<u8> {
    let pool = *pick(rng, &KEYS);
    from(rng, pool)
}

fn key(rng: &mut Rng, usual: Pool, related: Pool) -> Vec<u8> {
    match rng.u8(..40) {
        0 => any_key(rng),
        1..5 => from(rng, related),
        _ => from(rng, usual),
    }
}

fn member(rng: &mut Rng) -> Vec<u8> {
    match rng.u8(..60) {
        // Each side of the 64 bytes that a packed element may have, and far past them.
        0 => b"x".repeat(*pick(rng, &[64, 65, 300])),
        1..3 => from_line(rng, EDGE_INTEGERS),
        3..8 => from(rng, ODD_TEXTS),
        8..16 => spell(rng.u8(..5)),
        16..48 => from_line(rng, "a b 1 2"),
        _ => from(rng, LETTERS),
    }
}

/// Over three letters, so that two texts have a common subsequence worth finding.
fn text(rng: &mut Rng) -> Vec<u8> {
    match rng.u8(..4) {
        0 => member(rng),
        1 => float(rng),
        _ => {
            let length = if rarely(rng) { rng.u32(40..270) } else { rng.u32(1..16) };
            (0..length).map(|_| *pick(rng, b"abc")).collect()
        }
    }
}

/// Around each size at which the disk tier changes its ways.
fn long(rng: &mut Rng) -> Vec<u8> {
    let size = if rarely(rng) { 64 * 1024 } else { *pick(rng, &[128, 128, 1024, 1024, 3000]) };
    let (length, pattern) = (rng.usize(size - 3..size + 30), format!("<{}>", rng.u32(..)));
    pattern.bytes().cycle().take(length).collect()
}

fn integer(rng: &mut Rng) -> Vec<u8> {
    if rarely(rng) { from_line(rng, EDGE_INTEGERS) } else { spell(rng.i32(-3..12)) }
}

fn signed(rng: &mut Rng, usual_limit: i32) -> Vec<u8> {
    let limit = if rarely(rng) { 600 } else { usual_limit };
    spell(rng.i32(-limit..=limit))
}

fn float(rng: &mut Rng) -> Vec<u8> {
    match rng.u8(..10) {
        0 => from_line(rng, EDGE_FLOATS),
        1..4 => spell(f64::from(rng.i32(-300..1200)) / 100.0),
        _ => integer(rng),
    }
}

fn score_bound(rng: &mut Rng, unbounded: &str) -> Vec<u8> {
    match rng.u8(..3) {
        0 => spell(unbounded),
        1 => [spell('('), float(rng)].concat(),
        _ => float(rng),
    }
}

fn lex_bound(rng: &mut Rng, unbounded: &str) -> Vec<u8> {
    match rng.u8(..12) {
        0 => from_line(rng, "- +"),
        1..5 => spell(unbounded),
        _ => [from_line(rng, "[ ("), member(rng)].concat(),
    }
}

fn stream_id(rng: &mut Rng) -> Vec<u8> {
    match rng.u8(..30) {
        0 => from_line(
            rng,
            "0 0-0 0-1 6 7 6-18446744073709551615 7-18446744073709551616 7- -7 7-0-0",
        ),
        1..3 => format!("{}-{}", rng.u8(..7), rng.u8(..3)).into(),
        _ => {
            let limit = *pick(rng, &[4, 12, 40]);
            format!("7-{}", rng.u8(..limit)).into()
        }
    }
}

fn id_bound(rng: &mut Rng, unbounded: &str) -> Vec<u8> {
    match rng.u8(..4) {
        0 => stream_id(rng),
        1 => [spell('('), stream_id(rng)].concat(),
        _ => spell(unbounded),
    }
}

fn bit_offset(rng: &mut Rng) -> Vec<u8> {
    spell(if rarely(rng) { rng.u32(..2000) } else { rng.u32(..70) })
}

/// Mostly within 200 km of one point, and now and then anywhere up to `limit`.
fn degrees(rng: &mut Rng, limit: f64) -> Vec<u8> {
    match rng.u8(..24) {
        0 => spell(if rng.bool() { limit } else { -limit }),
        1..3 => spell((rng.f64() * 2.0 - 1.0) * limit),
        _ => spell(f64::from(rng.u32(44_000..46_000)) / 1000.0),
    }
}

/// A time in `range`, or now and then one that has passed.
fn time(rng: &mut Rng, range: Range<i64>, unit_millis: i64) -> Vec<u8> {
    spell(if rarely(rng) { rng.i64(-1..=0) } else { rng.i64(range) / unit_millis })
}

fn deadline(rng: &mut Rng, unit_millis: i64) -> Vec<u8> {
    match rng.u8(..8) {
        0 => spell(rng.i64(1..1000)),
        // Few values, so that GT and LT see ties and EXPIRETIME has to round a half.
        1..5 => spell((FIXED_DEADLINES.start + *pick(rng, &[0, 499, 500, 1000])) / unit_millis),
        _ => time(rng, FIXED_DEADLINES, unit_millis),
    }
}
