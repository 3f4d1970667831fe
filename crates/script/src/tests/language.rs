//! The stock functions that we replace, and the small ones of `redis`.

use super::Fixture;

#[test]
fn pcall_gives_the_text_of_an_error_table() {
    Fixture::new().expect(&[
        (
            "return {pcall(redis.call, 'incrby', 'k', 'x')}",
            "*2|$-1|$43|ERR value is not an integer or out of range|",
        ),
        ("return select('#', pcall(error, {}))", ":3|"),
        ("return select('#', pcall(unpack, {}, 1, 7000))", ":7001|"),
        ("return {xpcall(function() return 1, 2 end, error)}", "*3|:1|:1|:2|"),
        ("return {xpcall(function() error('a', 0) end, string.upper)}", "*2|$-1|$1|A|"),
        ("return {xpcall(error, error)}", "*2|$-1|$23|error in error handling|"),
    ]);
}

#[test]
fn patterns_match() {
    Fixture::new().expect(&[
        ("return {('key:12'):find('(%a+):()', -6)}", "*4|:1|:4|$3|key|:5|"),
        ("return {('a.b'):find('.', 1, true)}", "*2|:2|:2|"),
        ("return ('f(a(b))c'):match('%b()')", "$6|(a(b))|"),
        (r#"return ('say "hi" x'):match('([\'"])(.-)%1', 2)"#, r#"$1|"|"#),
        (
            "return {('THE (quick) fox'):gsub('%f[%a]%a+', '<%0>', 2)}",
            "*2|$19|<THE> (<quick>) fox|:2|",
        ),
        ("return {('abc'):gsub('b*', '-')}", "*2|$6|-a--c-|:4|"),
        ("return {('abc'):gsub('[^b]', {a = 1, c = false})}", "*2|$3|1bc|:2|"),
        ("return {('a]-'):gsub('[]-]', string.byte)}", "*2|$5|a9345|:2|"),
        (
            "local t = {} for w in ('a,,b'):gmatch('[^,]*') do t[#t + 1] = w end return t",
            "*5|$1|a|$0||$0||$1|b|$0||",
        ),
        ("return {pcall(string.find, 'a', '[a')}", "*2|$-1|$31|malformed pattern (missing ']')|"),
        ("return {pcall(string.match, 'a', '(a')}", "*2|$-1|$18|unfinished capture|"),
        ("return {pcall(string.gsub, 'a', 'a', '%2')}", "*2|$-1|$21|invalid capture index|"),
    ]);
}

#[test]
fn read_only_tables_can_still_be_read() {
    Fixture::new().expect(&[
        ("local n = 0 for _ in pairs(bit) do n = n + 1 end return n", ":12|"),
        ("return {rawget(_G, 'nothing') == nil, rawget(redis, 'LOG_WARNING')}", "*2|:1|:3|"),
        ("return {type(next(math)), type(getmetatable(math))}", "*2|$6|string|$3|nil|"),
        ("return getmetatable('').__index == string", ":1|"),
    ]);
}

#[test]
fn source_can_be_loaded() {
    Fixture::new().expect(&[
        ("return loadstring('return ... + 1')(1)", ":2|"),
        ("local t = {1, 'return '} return load(function() return table.remove(t) end)()", ":1|"),
    ]);
}

#[test]
fn a_seed_gives_the_sequence_of_redis() {
    Fixture::new().expect(&[
        (
            "math.randomseed(10) return {tostring(math.random()), math.random(1000)}",
            "*2|$16|0.87885112309775|:796|",
        ),
        ("math.randomseed(-7) return math.random(-500, 500)", ":-425|"),
        (
            "return {pcall(math.random, 0)}",
            "*2|$-1|$42|bad argument #1 to '?' (interval is empty)|",
        ),
    ]);
}

#[test]
fn the_small_functions_of_redis() {
    Fixture::new().expect(&[
("return redis.sha1hex('')", "$40|da39a3ee5e6b4b0d3255bfef95601890afd80709|"),
("return {redis.REDIS_VERSION, redis.REDIS_VERSION_NUM, redis.REPL_ALL}", "*3|$6|7.0.15|:458767|:3|"),
("return {redis.replicate_commands(), redis.breakpoint()}", "*2|:1|$-1|"),
("return {pcall(redis.setresp, 4)}", "*2|$-1|$32|ERR RESP version must be 2 or 3.|"),
("return {pcall(redis.set_repl, 4)}", "*2|$-1|$81|ERR Invalid replication flags. Use REPL_AOF, REPL_REPLICA, REPL_ALL or REPL_NONE.|"),
("return {pcall(redis.log, 4, 'a')}", "*2|$-1|$24|ERR Invalid debug level.|"),
]);
}
