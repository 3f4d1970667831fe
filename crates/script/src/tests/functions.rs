//! Libraries, on the engine that loaded them and on others.

use std::sync::Arc;
use std::time::Duration;

use super::Fixture;
use crate::{Engine, Error, Libraries, Library, ScriptFlags};

impl Fixture {
    fn load(&mut self, name: &str, code: &str) -> Result<Arc<Library>, Error> {
        let code = format!("#!lua name={name}\n{code}");
        self.engine.load(code.as_bytes(), Some(Duration::ZERO), &mut |_, _| {})
    }

    /// A library whose functions all return 1.
    fn library(&mut self, name: &str, functions: &[&str]) -> Arc<Library> {
        let line = |name| format!("redis.register_function('{name}', function() return 1 end)");
        self.load(name, &functions.iter().map(line).collect::<String>()).unwrap()
    }

    fn call(&mut self, library: &Arc<Library>, function: usize) -> String {
        let outcome = self.with_arguments(|this, keys, argv| {
            this.engine.call(library, function, keys, argv, &mut this.host, &mut this.out)
        });
        self.show(outcome)
    }
}

fn text(error: Error) -> String {
    String::from_utf8(error.text).unwrap()
}

#[test]
fn engines_and_libraries_cross_threads() {
    fn is_send<T: Send>() {}
    fn is_shared<T: Send + Sync>() {}
    is_send::<Engine>();
    is_shared::<Libraries>();
}

#[test]
fn each_engine_has_its_own_copy_of_a_library() {
    let code = "local count = 0
        redis.register_function{function_name = 'f', description = 'd', flags = {'No-Writes'},
            callback = function(keys, args) count = count + 1 return {count, keys, args} end}";
    let (mut first, mut second) = (Fixture::new(), Fixture::new());
    let library = first.load("lib", code).unwrap();
    let function = &library.functions[0];
    assert_eq!(function.description.as_deref(), Some(&b"d"[..]));
    assert_eq!((&*function.name, function.flags), ("f", ScriptFlags::NO_WRITES));

    assert_eq!(first.call(&library, 0), "*3|:1|*1|$3|key|*1|$3|arg|");
    assert!(first.call(&library, 0).starts_with("*3|:2|"));
    assert!(second.call(&library, 0).starts_with("*3|:1|"));

    let mut libraries = Libraries::default();
    libraries.insert(first.library("other", &["g"]), false).unwrap();
    first.engine.retain_libraries(&libraries);
    assert!(first.call(&library, 0).starts_with("*3|:1|"));
}

#[test]
fn a_loading_library_can_only_register() {
    let mut lua = Fixture::new();
    let missing = |name| {
        format!("user_function:2: Script attempted to access nonexistent global variable '{name}'")
    };
    for (code, cause) in [
        ("redis.call('ping')", &*missing("call")),
        ("math.random()", &missing("math")),
        ("redis.call = 1", "user_function:2: Attempt to modify a readonly table"),
        ("while true do end", "FUNCTION LOAD timeout"),
        ("redis.register_function()", "wrong number of arguments to redis.register_function"),
        ("redis.register_function{flags = {'fast'}}", "unknown flag given"),
        (
            "for i = 1, 2 do redis.register_function('f', redis.log) end",
            "Function already exists in the library",
        ),
    ] {
        let expected = format!("ERR Error registering functions: ERR {cause}");
        assert_eq!(text(lua.load("lib", code).unwrap_err()), expected);
    }
    assert_eq!(text(lua.load("lib", "").unwrap_err()), "ERR No functions registered");
    let expected = "ERR Error compiling function: user_function:2: unexpected symbol near '+'";
    assert_eq!(text(lua.load("lib", "+").unwrap_err()), expected);
}

#[test]
fn a_running_function_sees_neither_scripts_nor_registration() {
    let code = "local register = redis.register_function
        register('f', function() return KEYS end)
        register('g', function() register('h', redis.log) end)";
    let library = Fixture::new().load("lib", code).unwrap();
    let mut lua = Fixture::new();
    lua.eval("return 1");
    assert!(lua.call(&library, 1).contains("can only be called on FUNCTION LOAD command"));
    assert!(lua.call(&library, 0).ends_with("variable 'KEYS' script: f, on @user_function:3.|"));
}

#[test]
fn a_library_that_fills_the_memory_starts_again() {
    let code = "local kept = {}
        redis.register_function('f', function() kept[#kept + 1] = ('a'):rep(3e6 + #kept) end)";
    let mut lua = Fixture::new();
    let library = lua.load("lib", code).unwrap();
    assert!((0..10).any(|_| lua.call(&library, 0).contains("not enough memory")));
    assert_eq!(lua.call(&library, 0), "$-1|");
}

#[test]
fn names_are_unique_among_libraries() {
    let mut lua = Fixture::new();
    let mut libraries = Libraries::default();
    libraries.insert(lua.library("a", &["f", "G"]), false).unwrap();
    let before = libraries.clone();
    let mut refusal = |name, function, replace| {
        text(libraries.insert(lua.library(name, &[function]), replace).unwrap_err())
    };
    assert_eq!(refusal("a", "h", false), "ERR Library 'a' already exists");
    assert_eq!(refusal("A", "F", true), "ERR Function F already exists");

    libraries.insert(lua.library("a", &["g"]), true).unwrap();
    assert!(libraries.function(b"f").is_none());
    assert_eq!(libraries.function(b"G").unwrap().1, 0);
    assert_eq!(before.function(b"g").unwrap().1, 1);
    assert!(libraries.remove(b"a") && !libraries.remove(b"a"));
    assert!(libraries.function(b"g").is_none());
}

#[test]
fn a_join_is_all_or_nothing() {
    let mut lua = Fixture::new();
    let mut set = |contents: &[(&str, &str)]| {
        let mut libraries = Libraries::default();
        for (name, function) in contents {
            libraries.insert(lua.library(name, &[function]), false).unwrap();
        }
        libraries
    };
    let mut libraries = set(&[("a", "f"), ("b", "g")]);
    let swapped = set(&[("a", "g"), ("b", "f")]);
    assert_eq!(text(libraries.join(&swapped, false).unwrap_err()), "ERR Library a already exists");
    let clash = libraries.join(&set(&[("c", "h"), ("d", "g")]), true).unwrap_err();
    assert_eq!((&*text(clash), libraries.iter().len()), ("ERR Function g already exists", 2));

    libraries.join(&swapped, true).unwrap();
    assert_eq!(libraries.function(b"f").unwrap().0.name, "b");
}
