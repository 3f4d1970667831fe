//! What a script cannot reach, or leave behind for the next.

use super::Fixture;
use crate::LogLevel;

#[test]
fn nothing_leads_outside() {
    let mut lua = Fixture::new();
    let libraries = ["os", "io", "debug", "package", "require", "dofile", "loadfile", "print"];
    for name in libraries.into_iter().chain(["getfenv", "setfenv", "newproxy"]) {
        let text = format!("nonexistent global variable '{name}'");
        lua.expect_error(&format!("return {name}"), &text);
    }
}

#[test]
fn shared_tables_are_read_only() {
    let mut lua = Fixture::new();
    let libraries = ["redis", "string", "table", "math", "coroutine", "cjson", "cmsgpack", "bit"];
    let others = ["struct", "_G", "_G._G", "getmetatable(_G)", "getmetatable('')"];
    let indirect = ["getmetatable('').__index", "rawget(_G, 'math')", "select(2, pairs(math))"];
    for table in libraries.into_iter().chain(others).chain(indirect) {
        for change in [
            "t.new = 1",
            "t[next(t)] = nil",
            "rawset(t, 'new', 1)",
            "setmetatable(t, nil)",
            "table.insert(t, 1)",
            "setmetatable({}, {__newindex = t}).new = 1",
        ] {
            let body = format!("local t = {table} {change}");
            lua.expect_error(&body, "Attempt to modify a readonly table");
        }
    }
    lua.expect_error("new = 1", "user_script:1: Attempt to modify a readonly table");
    lua.expect_error("loadstring('KEYS = 1')()", "Attempt to modify a readonly table");
}

#[test]
fn settings_last_for_one_run() {
    Fixture::new().expect(&[
        ("cjson.encode_number_precision(2) return cjson.encode(1/3)", "$4|0.33|"),
        ("return cjson.encode_number_precision()", ":14|"),
        ("collectgarbage('stop') collectgarbage('setpause', 1e6)", "$-1|"),
        ("return collectgarbage('setpause', 200)", ":200|"),
        ("KEYS[2] = 1 return #KEYS", ":2|"),
        ("return #KEYS", ":1|"),
    ]);
}

#[test]
fn engines_do_not_deal_the_same_random_numbers() {
    let draw = || {
        let mut lua = Fixture::new();
        lua.eval("math.randomseed(1)");
        lua.eval("return tostring(math.random())")
    };
    assert_ne!(draw(), draw());
}

#[test]
fn bytecode_is_never_loaded() {
    let mut lua = Fixture::new();
    let dump = "local code = string.dump(function() end)";
    let reader = "function() local piece = code code = nil return piece end";
    let refusal = "unexpected symbol near 'char(27)'";
    lua.expect_error("\x1bLuaQ", refusal);
    lua.expect_error(&format!("{dump} assert(loadstring(code))"), refusal);
    lua.expect_error(&format!("{dump} assert(load({reader}))"), refusal);
}

#[test]
fn a_reader_may_collect_garbage() {
    let body = "local pieces = {'(\"x\")', 'rror', 'e'}
        load(function() collectgarbage() return table.remove(pieces) end, '@na' .. 'me')()";
    Fixture::new().expect_error(body, "ERR name:1: x script: SHA, on @name:1.");
}

#[test]
fn the_edges_of_an_int_are_harmless() {
    let mut lua = Fixture::new();
    lua.expect_error("unpack({1}, -2^31, 2^31 - 1)", "too many results to unpack");
    lua.expect_error("unpack({1}, 0, 2^31 - 1)", "too many results to unpack");
    lua.expect_error("table.insert({}, -2^31, 1)", "position out of bounds");
    lua.expect(&[
        ("return select('#', unpack({1}, 2^31 - 1, 2^31 - 1))", ":1|"),
        ("return select('#', unpack({1}, -2^31, -2^31))", ":1|"),
        ("return bit.tohex(255, -2^31)", "$8|000000FF|"),
    ]);
}

/// The Lua that we build has the fix for this. The test is for the day when we take another.
#[test]
fn missing_arguments_of_a_vararg_function_fit_on_the_stack() {
    let names: Vec<_> = (0..150).map(|number| format!("p{number}")).collect();
    let function = format!("function({}, ...) return select('#', ...) end", names.join(", "));
    assert_eq!(Fixture::new().eval(&format!("return coroutine.wrap({function})()")), ":0|");
}

#[test]
fn any_value_can_be_raised() {
    let mut lua = Fixture::new();
    for value in ["{}", "_G", "setmetatable({}, {__index = error, __newindex = error})"] {
        lua.expect_error(&format!("error({value})"), "ERR unknown error script: SHA");
    }
}

#[test]
fn the_host_hears_what_it_should() {
    let mut lua = Fixture::new();
    lua.eval("redis.log(redis.LOG_NOTICE, 'a', {}, 1)");
    assert_eq!(lua.host.lines, [(LogLevel::Notice, "a 1".into())]);
    lua.expect(&[(
        "return {redis.acl_check_cmd('get'), redis.acl_check_cmd('set')}",
        "*2|:1|$-1|",
    )]);
    lua.expect_error("redis.acl_check_cmd('nope')", "ERR Invalid command passed");

    for (body, is_from_host) in [
        ("redis.call('incrby')", true),
        ("return redis.pcall('incrby')", true),
        ("return redis.pcall()", false),
        ("error(redis.pcall('incrby').err)", false),
    ] {
        assert_eq!(lua.try_eval(body).unwrap_err().is_from_host, is_from_host, "{body}");
    }
}
