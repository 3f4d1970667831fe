//! Values on their way between commands, scripts and clients.

use resp::Protocol;

use super::Fixture;

#[test]
fn results_become_replies() {
    Fixture::new().expect(&[
        (
            "return {KEYS[1], ARGV[1], 3.9, true, false, {}, nil, 1}",
            "*6|$3|key|$3|arg|:3|:1|$-1|*0|",
        ),
        ("return {2^63, -1/0, error}", "*3|:-9223372036854775808|:-9223372036854775808|$-1|"),
        (r"return {ok = 'a\r\nb'}", "+a  b|"),
        (
            r"return {{err = 'NO way'}, {double = 0.1}, {big_number = '1\n2'}}",
            "*3|-NO way|$19|0.10000000000000001|$3|1 2|",
        ),
        ("return {{map = {a = 1}}, {set = {a = true}}}", "*2|*2|$1|a|:1|*1|$1|a|"),
        ("return {verbatim_string = {format = 'md', string = 'hi'}}", "$2|hi|"),
        ("return setmetatable({}, {__index = error})", "*0|"),
        ("redis.setresp(3) return {true, false}", "*2|:1|:0|"),
    ]);
}

#[test]
fn results_have_their_own_types_in_resp3() {
    Fixture::speaking(Protocol::Resp3).expect(&[
        ("return {true, false, {double = 1/0}, {big_number = '12'}}", "*4|:1|_|,inf|(12|"),
        ("return {{map = {a = 1}}, {set = {a = true}}}", "*2|%1|$1|a|:1|~1|$1|a|"),
        ("return {verbatim_string = {format = 'md', string = 'hi'}}", "=6|md :hi|"),
        ("redis.setresp(3) return {true, false}", "*2|#t|#f|"),
        ("return true", ":1|"),
    ]);
}

#[test]
fn replies_become_values() {
    Fixture::new().expect(&[
        (
            "return {redis.call('set', 'k', 1).ok, type(redis.call('get', 'none'))}",
            "*2|$2|OK|$7|boolean|",
        ),
        (
            "return {redis.call('hgetall', 'h'), redis.call('zscore', 'z', 'm')}",
            "*2|*2|$1|f|$1|v|$3|1.5|",
        ),
        ("redis.setresp(3) return type(redis.call('get', 'none'))", "$3|nil|"),
        ("redis.setresp(3) return redis.call('hgetall', 'h').map.f", "$1|v|"),
        ("redis.setresp(3) return redis.call('zscore', 'z', 'm').double * 2", ":3|"),
        ("redis.setresp(3) return redis.call('smembers', 's').set.m", ":1|"),
        ("redis.setresp(3) return redis.call('lolwut').verbatim_string.format", "$3|txt|"),
    ]);
}

#[test]
fn numbers_become_arguments_with_all_their_digits() {
    Fixture::new().expect(&[
        ("return redis.call('echo', 2^53 - 1)", "$16|9007199254740991|"),
        ("return redis.call('echo', 0.1)", "$19|0.10000000000000001|"),
        ("return redis.call('echo', 1e17)", "$5|1e+17|"),
        ("return redis.call('rpush', 'l', ('a'):rep(7997):byte(1, -1))", ":7997|"),
        (
            "return redis.pcall('echo', true)",
            "-ERR Lua redis lib command arguments must be strings or integers|",
        ),
        (
            "return redis.pcall()",
            "-ERR Please specify at least one argument for this redis lib call|",
        ),
    ]);
}

#[test]
fn errors_say_where_they_were_raised() {
    Fixture::new().expect(&[
("return +", "-ERR Error compiling script (new function): user_script:1: unexpected symbol near '+'|"),
("error('a')", "-ERR user_script:1: a script: SHA, on @user_script:1.|"),
("error({err = 'MY own'})", "-MY own script: SHA, on @user_script:1.|"),
("error()", "-ERR nil script: SHA, on @user_script:1.|"),
("return redis.call('incrby', 'k', 'x')", "-ERR value is not an integer or out of range script: SHA, on @user_script:1.|"),
("return redis.pcall('incrby', 'k', 'x')", "-ERR value is not an integer or out of range|"),
("loadstring('error(1, 0)', '@inner')()", "-ERR 1 script: SHA, on @inner:1.|"),
("return nothing", "-ERR user_script:1: Script attempted to access nonexistent global variable 'nothing' script: SHA, on @user_script:1.|"),
]);
}

#[test]
fn error_replies_get_a_code() {
    Fixture::new().expect(&[
        ("return redis.error_reply('alone')", "-ERR alone|"),
        (r"return redis.error_reply('-MY own\r\n')", "-MY own|"),
        ("return redis.status_reply(1)", "-ERR wrong number or type of arguments|"),
        (r"return {err = 'as is\n'}", "-as is|"),
    ]);
}
