//! The bounds on time, memory and depth.

use super::{Fixture, MEMORY_BYTES_MAX, on_full_stack};
use crate::Engine;

#[test]
fn the_host_is_asked_every_hundred_thousand_instructions() {
    let mut lua = Fixture::new();
    lua.eval("for i = 1, 1050000 do end");
    assert_eq!(lua.host.ticks, 10);
}

#[test]
fn a_stopped_script_cannot_go_on() {
    on_full_stack(|| {
        let mut lua = Fixture::new();
        lua.host.ticks_max = Some(2);
        for body in [
            "spin()",
            "while true do pcall(spin) end",
            "return pcall(spin)",
            "xpcall(spin, spin)",
            "xpcall(error, spin)",
            "coroutine.resume(coroutine.create(spin)) redis.pcall('set', 'k', 1)",
            "coroutine.resume(coroutine.create(spin)) return 1",
            "local function tree(n) for i = 1, n do coroutine.wrap(tree)(n - 1) end end tree(40)",
            "load(math.random)",
            "string.find(('a'):rep(100), ('a*'):rep(100) .. 'b')",
            "local t = {} t[1], t[2] = t, t return t",
        ] {
            lua.host.ticks = 0;
            let body = format!("local function spin() while true do end end {body}");
            lua.expect_error(&body, "-ERR Script killed by user with SCRIPT KILL...");
            assert_eq!((lua.host.ticks, lua.host.commands), (2, 0), "{body}");
            assert_eq!(lua.eval("for i = 1, 9000 do end return 1"), ":1|");
            assert_eq!(lua.host.ticks, 2);
        }
    });
}

#[test]
fn memory_is_bounded_and_comes_back() {
    on_full_stack(|| {
        let mut lua = Fixture::new();
        for body in [
            "local t = {} for i = 1, 1e9 do t[i] = i end",
            "while true do s = s .. s end",
            "return s:rep(2^31 - 1)",
            "return s:gsub('a', s)",
            "return many",
            "return cjson.encode(many)",
            "return cmsgpack.pack(many)",
            "return struct.pack(('s'):rep(#many), unpack(many))",
            "redis.log(0, unpack(many))",
            "redis.pcall('rpush', unpack(many))",
            "redis.pcall('huge')",
        ] {
            let many = "local s, many = ('a'):rep(1e5), {} for i = 1, 1000 do many[i] = s end";
            lua.expect_error(&format!("{many} {body}"), "not enough memory");
            assert_eq!(lua.engine.script_bytes(), 0);
            assert_eq!(lua.eval("return redis.call('echo', 1)"), "$1|1|");
        }
    });
}

#[test]
fn memory_may_run_out_at_any_allocation() {
    let body = "local t = cjson.decode(cjson.encode({redis.call('hgetall', 'h'), ('a'):rep(999)}))
        local f = coroutine.wrap(function() return loadstring('return 1')() end)
        return {cmsgpack.unpack(cmsgpack.pack(t))[1], f(), (t[2]:gsub('a+', string.len))}";
    let mut has_succeeded = false;
    for bytes_max in (0..80_000).step_by(97) {
        let mut lua = Fixture { engine: Engine::new(bytes_max), ..Fixture::new() };
        let reply = lua.eval(body);
        has_succeeded = reply == "*3|*2|$1|f|$1|v|:1|$3|999|";
        assert!(has_succeeded || reply.contains("not enough memory"), "{bytes_max}: {reply}");
    }
    assert!(has_succeeded);
}

#[test]
fn garbage_does_not_count_against_the_limit() {
    let mut lua = Fixture::new();
    let body = "local s = ('a'):rep(3e6) for i = 1, 50 do local garbage = s .. i end return 1";
    assert_eq!(lua.eval(body), ":1|");
    assert!(lua.engine.script_bytes() < MEMORY_BYTES_MAX / 3);
}

#[test]
fn compiled_scripts_do_not_pile_up() {
    let mut lua = Fixture { engine: Engine::new(1 << 20), ..Fixture::new() };
    for number in 0..10_000 {
        assert_eq!(lua.eval(&format!("return {number}")), format!(":{number}|"));
    }
    lua.engine.forget_scripts();
    assert_eq!(lua.engine.script_bytes(), 0);
}

#[test]
fn a_reply_stops_when_its_buffer_overflows() {
    let mut lua = Fixture::new();
    lua.out.set_limit(1000);
    lua.try_eval("local t = {} t[1], t[2] = t, {map = t} return t").unwrap();
    assert!(lua.out.overflowed());
}

#[test]
fn depth_is_bounded() {
    on_full_stack(|| {
        let mut lua = Fixture::new();
        for (body, text) in [
            ("local function f() f() end f()", "stack overflow"),
            ("local function f() ('a'):gsub('a', f) end f()", "C stack overflow"),
            ("local function f() coroutine.wrap(f)() end f()", "C stack overflow"),
            ("assert(loadstring(('('):rep(1e5)))", "too many syntax levels"),
            ("('a'):rep(1e5):find(('a?'):rep(1e5))", "pattern too complex"),
            ("cmsgpack.unpack(('\\145'):rep(1e5))", "stack overflow"),
            ("cjson.decode_max_depth(1e9) cjson.decode(('['):rep(1e5))", "too many nested"),
            ("cjson.encode_max_depth(1e9) cjson.encode(cycle)", "excessive nesting"),
        ] {
            lua.expect_error(&format!("local cycle = {{}} cycle[1] = cycle; {body}"), text);
        }
        let reply = lua.eval("local t = {} t[1] = t return t");
        assert!(reply.ends_with("*1|*1|-ERR reached lua stack limit|"));

        // Each handler runs on top of the recursion that failed.
        let body = "cjson.decode_max_depth(1e9) local text = ('['):rep(1e4)
            local function f() text:find(('.?'):rep(999)) cjson.decode(text) end
            return {xpcall(f, f)}";
        assert_eq!(lua.eval(body), "*2|$-1|$23|error in error handling|");
    });
}
