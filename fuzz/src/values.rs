//! What clients put into arguments.

use std::cell::RefCell;
use std::sync::LazyLock;

use commands::{Action, Table};
use keyspace::{Db, KeyHasher, Keyspace, Layout, Pattern, Settings, UnixMillis};
use resp::{Args, Reply, ReplyReader, Requests, split_words};
use script::{Engine, Host, LogLevel, Script};

use crate::stored::{PACK_LIMITS, check_value};

pub static TABLE: LazyLock<Table<()>> = LazyLock::new(|| Table::new(&[]));

fn first_line_and_rest(input: &[u8]) -> (&[u8], &[u8]) {
    let mut parts = input.splitn(2, |&byte| byte == b'\n');
    (parts.next().unwrap_or_default(), parts.next().unwrap_or_default())
}

/// The input is a pattern and a text.
pub fn glob(input: &[u8]) {
    let (pattern, text) = first_line_and_rest(input);
    let escaped: Vec<_> = text.iter().flat_map(|&byte| [b'\\', byte]).collect();
    assert!(Pattern::new(&escaped).matches(text));
    // A leading star must find a match that begins anywhere. Stars have a rule of their own for an empty text.
    let is_found = (0..text.len()).any(|start| Pattern::new(pattern).matches(&text[start..]));
    if !pattern.is_empty() && !text.is_empty() {
        assert_eq!(Pattern::new(&[b"*", pattern].concat()).matches(text), is_found);
    }
}

/// The input is inline commands. One with an unknown name is given a name by its first byte.
pub fn commands(input: &[u8]) {
    let layout = Layout { databases: 2, shards: 1, hasher: KeyHasher::new(1) };
    let settings =
        Settings { packing: PACK_LIMITS, string_bytes_max: 1 << 16, ..Settings::default() };
    let (mut keyspace, now) = (Keyspace::new(layout, settings, 1), UnixMillis(1_700_000_000_000));
    for mut words in input.split(|&byte| byte == b'\n').filter_map(|line| split_words(line).ok()) {
        let Some(&first) = words.first().and_then(|name| name.first()) else { continue };
        if TABLE.get(&words[0]).is_none() {
            words[0] = TABLE.entries()[usize::from(first) % TABLE.entries().len()].spec.name.into();
        }
        let (mut requests, mut out) = (Requests::default(), Reply::default());
        let request = requests.push(words.iter().map(Vec::as_slice));
        let args = requests.args(request);
        let Ok(command) = TABLE.resolve(args) else { continue };
        let Action::Data(handler) = command.action else { continue };
        assert!(command.spec.key_positions(args).all(|position| position < args.len()));
        out.set_limit(1 << 16);
        if handler(&mut Db::of_one(&mut keyspace, 0, now), args, &mut out).is_ok()
            && !out.overflowed()
        {
            assert_eq!(ReplyReader::new(out.as_bytes()).encoded(), Some(out.as_bytes()));
        }
    }
    let db = Db::of_one(&mut keyspace, 0, now);
    db.resident_keys().filter_map(|key| db.peek(key).value()).for_each(check_value);
}

const CODECS: &str = "
    local form, text = ARGV[1], ARGV[2]
    local function again(read, write) return pcall(function() return read(write(read(text))) end) end
    again(cjson.decode, cjson.encode)
    again(cmsgpack.unpack, cmsgpack.pack)
    pcall(struct.unpack, form, text)
    pcall(struct.pack, form, 1, text, -2.5)
    pcall(string.find, text, form)
    pcall(string.gsub, text, form, '%1')
    pcall(string.format, form, text, 1)
    return 1";

/// The input is a format or a Lua pattern, and a text.
pub fn lua_codecs(input: &[u8]) {
    thread_local!(static ENGINE: RefCell<Engine> = RefCell::new(Engine::new(16 << 20)));
    let (form, text) = first_line_and_rest(input);
    let (mut requests, mut out, mut host) =
        (Requests::default(), Reply::default(), Impatient(false));
    let request = requests.push([form, text]);
    let (args, script) = (requests.args(request), Script::new(CODECS.as_bytes()).unwrap());
    let ran =
        ENGINE.with_borrow_mut(|it| it.eval(&script, args.take(0), args, &mut host, &mut out));
    assert!(host.0 || ran.is_ok() && out.as_bytes() == b":1\r\n");
}

/// Stops a script at its first tick, and notes that.
struct Impatient(bool);

impl Host for Impatient {
    fn call(&mut self, _: Args<'_>, out: &mut Reply) {
        out.null();
    }

    fn permits(&mut self, _: Args<'_>) -> Result<bool, script::Error> {
        Ok(false)
    }

    fn log(&mut self, _: LogLevel, _: &[u8]) {}

    fn tick(&mut self) -> bool {
        self.0 = true;
        false
    }
}
