//! The scripts and libraries of the workload.

use fastrand::Rng;
use ringkeep_integration::Command;
use sha1::{Digest, Sha1};

use super::rules::{Rule, has_scores};
use super::words::pick;

/// Each gets up to three keys and four arguments, of any kind.
pub const SCRIPTS: &[&str] = &[
    "return {KEYS, ARGV}",
    "return redis.call('GET', KEYS[1])",
    "return redis.call('SET', KEYS[#KEYS], ARGV[1])",
    "redis.call('APPEND', KEYS[1], 'x') return redis.call('INCRBY', 'n:1', ARGV[1])",
    "local all = {} for i, key in ipairs(KEYS) do all[i] = redis.pcall('STRLEN', key) end return all",
    "redis.call('SELECT', 1) return redis.call('DEL', unpack(KEYS))",
    "return {tonumber(ARGV[1]) and tostring(ARGV[1] / 4), true, false, {ok = KEYS[1]}}",
    "redis.setresp(3) return {redis.call('MGET', unpack(KEYS)), {double = #ARGV / 8}, #ARGV > 1}",
    "return redis.error_reply(ARGV[1])",
    "error(ARGV[1] or 'nothing')",
    "return {cjson.encode(ARGV), cmsgpack.pack(ARGV), redis.sha1hex(KEYS[1])}",
    "return {cmsgpack.unpack(cmsgpack.pack(KEYS, #ARGV)), cjson.decode(cjson.encode(ARGV))}",
    "return {struct.pack('>I2s', #ARGV, KEYS[1]), bit.tohex(bit.bxor(#KEYS[1], -3))}",
    "#!lua\nreturn redis.call('SETNX', KEYS[1], 'flagged')",
    "#!lua flags=no-writes\nreturn redis.call(#ARGV > 1 and 'DEL' or 'EXISTS', KEYS[1])",
    "#!lua flags=allow-oom\nreturn redis.call('APPEND', KEYS[1], 'y')",
    "#!lua flags=unheard-of\nreturn 1",
    "return undefined",
    "return (",
];

/// What a function does, and its flag. One of each to a library keeps `FUNCTION LIST` in one shape.
const FUNCTIONS: &[(&str, &str)] = &[
    ("return {keys, args}", "no-writes"),
    ("return redis.call('GET', keys[1])", "no-writes"),
    ("return redis.call('SET', keys[1], 'from a function')", "no-writes"),
    ("return redis.call('INCRBY', keys[1], args[1])", "allow-stale"),
    ("return redis.pcall('MSET', keys[1], #args, 's:b', keys[#keys])", "allow-oom"),
    ("return (", "allow-stale"),
];

/// Each runs its arguments as a command.
const RELAYS: &[&str] = &[
    "return redis.call(unpack(ARGV))",
    "return redis.pcall(unpack(ARGV))",
    "redis.setresp(3) return redis.call(unpack(ARGV))",
];

pub fn script(rng: &mut Rng) -> Vec<u8> {
    pick(rng, SCRIPTS).as_bytes().to_vec()
}

pub fn digest(rng: &mut Rng) -> Vec<u8> {
    Sha1::digest(script(rng)).iter().flat_map(|byte| format!("{byte:02x}").into_bytes()).collect()
}

pub fn library_name(rng: &mut Rng) -> Vec<u8> {
    format!("lib{}", rng.u8(..3)).into()
}

pub fn function_name(rng: &mut Rng) -> Vec<u8> {
    format!("f{}", rng.u8(..3)).into()
}

pub fn library(rng: &mut Rng) -> Vec<u8> {
    let (body, flag) = pick(rng, FUNCTIONS);
    let (library, function) = (library_name(rng), function_name(rng));
    format!(
        "#!lua name={}\nredis.register_function{{function_name = '{}', flags = {{'{flag}'}}, \
         callback = function(keys, args) {body} end}}",
        library.escape_ascii(),
        function.escape_ascii()
    )
    .into()
}

/// A script that runs `command` and declares no keys, if its reply needs no rule.
pub fn relay(command: &Command, rng: &mut Rng) -> Option<Command> {
    let is_exact = matches!(Rule::of(command), Rule::Exact);
    (is_exact && !has_scores(command))
        .then(|| Command::from(["EVAL", *pick(rng, RELAYS), "0"]).args(command.iter()))
}
