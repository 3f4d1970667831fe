//! From a key to a place on a ring: `array-function`, `array-algorithm` and `array-distributor`.

use std::borrow::Cow;
use std::cell::RefCell;

use config::{ArrayConfig, Distributor, KeyFunction};
use resp::{Args, Item, Reply, ReplyReader, Requests};
use ring::{Algorithm, Placement, Scheme, Subject};
use script::{Engine, Host, LogLevel, Script};

use crate::Fault;

const LUA_BYTES_MAX: usize = 64 << 20;

/// Of about 100,000 instructions each.
const LUA_TICKS_MAX: u32 = 10;

pub struct Locator {
    scheme: Scheme,
    algorithm: Algorithm,
    part: Part,
    distributor: Option<Function>,
}

enum Part {
    Plain(Subject),
    Lua(Function),
}

impl Locator {
    /// Fails if a function does not compile.
    pub fn new(config: &ArrayConfig) -> Result<Self, String> {
        let part = match &config.function {
            KeyFunction::Part(subject) => Part::Plain(*subject),
            KeyFunction::Lua(source) => Part::Lua(Function::new("array-function", source)?),
        };
        let distributor = match &config.distributor {
            Distributor::Lua(source) => Some(Function::new("array-distributor", source)?),
            _ => None,
        };
        Ok(Self { scheme: config.placement, algorithm: config.algorithm, part, distributor })
    }

    /// The part of a key that is hashed. Keys that share it are a *group*.
    #[inline]
    pub(crate) fn subject<'a>(&self, key: &'a [u8]) -> Result<Cow<'a, [u8]>, Fault> {
        match &self.part {
            Part::Plain(subject) => Ok(subject.of(key, self.scheme).into()),
            Part::Lua(function) => function.call(key, 0, "a string", |result| match result {
                Item::Bulk(subject) => Some(subject.to_vec().into()),
                Item::Integer(number) => Some(number.to_string().into_bytes().into()),
                _ => None,
            }),
        }
    }

    /// The number of the key's owner among the `count` nodes of a placement.
    #[inline]
    pub(crate) fn owner(
        &self,
        key: &[u8],
        placement: &Placement,
        count: usize,
    ) -> Result<usize, Fault> {
        let Some(distributor) = &self.distributor else {
            return Ok(
                placement.owner_at(self.algorithm.position(&self.subject(key)?, self.scheme))
            );
        };
        distributor.call(key, count, "a node's number, from 0", |result| match result {
            Item::Integer(number) => usize::try_from(number).ok().filter(|&it| it < count),
            _ => None,
        })
    }

    /// Whether all keys that begin with `start` are of its group, and so on its node.
    pub fn is_decided_by(&self, start: &[u8]) -> bool {
        match self.part {
            _ if self.distributor.is_some() => false,
            Part::Plain(tag @ Subject::Tag(_)) => tag.of(start, self.scheme) != start,
            Part::Plain(Subject::Prefix(bytes)) => start.len() >= bytes,
            Part::Plain(Subject::Key) | Part::Lua(_) => false,
        }
    }

    /// A glob for all keys that are more than their subject, if there can be any.
    pub(crate) fn glob_of_grouped(&self) -> Option<Vec<u8>> {
        match self.part {
            Part::Plain(Subject::Tag([open, close])) => {
                Some(vec![b'*', b'\\', open, b'*', b'\\', close, b'*'])
            }
            Part::Plain(Subject::Key) => None,
            Part::Plain(Subject::Prefix(_)) | Part::Lua(_) => Some(b"*".into()),
        }
    }
}

/// A Lua function of a key and the number of nodes.
struct Function {
    directive: &'static str,
    script: Script,
}

thread_local! {
    static ENGINE: RefCell<Engine> = RefCell::new(Engine::new(LUA_BYTES_MAX));
}

impl Function {
    /// `source` is a function, or else the body of one whose parameters are `key` and `count`.
    fn new(directive: &'static str, source: &[u8]) -> Result<Self, String> {
        let after_keyword = source.trim_ascii_start().strip_prefix(b"function");
        let (start, end): (&[u8], &[u8]) = match after_keyword.map(<[u8]>::trim_ascii_start) {
            Some([b'(', ..]) => (b"return (", b"\n)(KEYS[1], tonumber(ARGV[1]))"),
            _ => (b"local key, count = KEYS[1], tonumber(ARGV[1]) ", b""),
        };
        let compiled = Script::new(&[start, source, end].concat()).and_then(|script| {
            Engine::new(LUA_BYTES_MAX).compile(&script).map(|()| Self { directive, script })
        });
        compiled.map_err(|error| format!("'{directive}' does not compile: {}", reason(&error)))
    }

    #[inline(never)]
    fn call<R>(
        &self,
        key: &[u8],
        count: usize,
        expected: &str,
        read: impl FnOnce(Item<'_>) -> Option<R>,
    ) -> Result<R, Fault> {
        let (mut requests, mut out, name) = (Requests::default(), Reply::default(), self.directive);
        let request = requests.push([key, count.to_string().as_bytes()]);
        let (args, mut host) = (requests.args(request), Alone { ticks: 0 });
        let ran = ENGINE.with_borrow_mut(|engine| {
            engine.eval(&self.script, args.take(1), args.from(1), &mut host, &mut out)
        });
        match ran {
            Err(_) if host.ticks >= LUA_TICKS_MAX => Err(format!("'{name}' takes too long")),
            Err(error) => Err(format!("'{name}' failed: {}", reason(&error))),
            Ok(()) => (ReplyReader::new(out.as_bytes()).item().and_then(read))
                .ok_or_else(|| format!("'{name}' did not return {expected}")),
        }
        .map_err(Fault::other)
    }
}

fn reason(error: &script::Error) -> Cow<'_, str> {
    String::from_utf8_lossy(error.text.strip_prefix(b"ERR ").unwrap_or(&error.text))
}

/// A host with no server behind it.
struct Alone {
    ticks: u32,
}

impl Host for Alone {
    fn call(&mut self, _: Args<'_>, out: &mut Reply) {
        out.error(b"ERR a function that places keys cannot call commands");
    }

    fn permits(&mut self, _: Args<'_>) -> Result<bool, script::Error> {
        Ok(false)
    }

    fn log(&mut self, _: LogLevel, text: &[u8]) {
        tracing::debug!("a function that places keys says: {}", text.escape_ascii());
    }

    fn tick(&mut self) -> bool {
        self.ticks += 1;
        self.ticks < LUA_TICKS_MAX
    }
}
