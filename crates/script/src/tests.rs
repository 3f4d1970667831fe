//! Scripts run against a fake host. In `conversions`, `language` and `codecs`, each expected reply
//! is the one that Redis 7.0.15 gives.

mod codecs;
mod conversions;
mod functions;
mod language;
mod limits;
mod sandbox;

use resp::{Args, Protocol, Reply, Requests};

use crate::{Engine, Error, Host, LogLevel, Script};

const MEMORY_BYTES_MAX: usize = 16 << 20;

#[derive(Default)]
struct FakeHost {
    commands: usize,
    ticks: usize,
    ticks_max: Option<usize>,
    lines: Vec<(LogLevel, String)>,
}

impl Host for FakeHost {
    fn call(&mut self, args: Args<'_>, out: &mut Reply) {
        self.commands += 1;
        match &args[0] {
            b"echo" => out.bulk(&args[1]),
            b"set" => out.ok(),
            b"get" => out.null(),
            b"rpush" => out.count(args.len() - 2),
            b"zscore" => out.double(1.5),
            b"smembers" => {
                out.set(1);
                out.bulk("m");
            }
            b"hgetall" => {
                out.map(1);
                out.bulk("f");
                out.bulk("v");
            }
            b"lolwut" => out.verbatim("art"),
            b"huge" => out.bulk(vec![0; 2 * MEMORY_BYTES_MAX]),
            _ => out.error(b"ERR value is not an integer or out of range"),
        }
    }

    fn permits(&mut self, args: Args<'_>) -> Result<bool, Error> {
        match &args[0] {
            b"get" | b"set" => Ok(args.is(0, "get")),
            _ => Err(Error::new("ERR Invalid command passed to redis.acl_check_cmd()")),
        }
    }

    fn log(&mut self, level: LogLevel, text: &[u8]) {
        self.lines.push((level, String::from_utf8_lossy(text).into()));
    }

    fn tick(&mut self) -> bool {
        self.ticks += 1;
        self.ticks_max.is_none_or(|max| self.ticks < max)
    }
}

struct Fixture {
    engine: Engine,
    host: FakeHost,
    out: Reply,
}

impl Fixture {
    fn new() -> Self {
        let engine = Engine::new(MEMORY_BYTES_MAX);
        Self { engine, host: FakeHost::default(), out: Reply::default() }
    }

    fn speaking(protocol: Protocol) -> Self {
        Self { out: Reply::new(protocol), ..Self::new() }
    }

    /// Runs a script with one key and one argument.
    fn try_eval(&mut self, body: &str) -> Result<(), Error> {
        let script = Script::new(body.as_bytes())?;
        self.with_arguments(|this, keys, argv| {
            this.engine.eval(&script, keys, argv, &mut this.host, &mut this.out)
        })
    }

    /// The reply, with `|` for each line end and `SHA` for the script's digest.
    fn eval(&mut self, body: &str) -> String {
        let outcome = self.try_eval(body);
        self.show(outcome).replace(&crate::Sha::of(body.as_bytes()).to_string(), "SHA")
    }

    #[track_caller]
    fn expect(&mut self, cases: &[(&str, &str)]) {
        for (body, reply) in cases {
            assert_eq!(self.eval(body), *reply, "{body}");
        }
    }

    #[track_caller]
    fn expect_error(&mut self, body: &str, part: &str) {
        let reply = self.eval(body);
        assert!(reply.starts_with('-') && reply.contains(part), "{body} gave {reply:.200}");
    }

    fn with_arguments<T>(&mut self, run: impl FnOnce(&mut Self, Args<'_>, Args<'_>) -> T) -> T {
        let mut requests = Requests::default();
        let request = requests.push([&b"key"[..], b"arg"]);
        let words = requests.args(request);
        self.out.clear(0);
        run(self, words.take(1), words.from(1))
    }

    fn show(&mut self, outcome: Result<(), Error>) -> String {
        if let Err(error) = outcome {
            self.out.clear(0);
            self.out.error(&error.text);
        }
        String::from_utf8_lossy(self.out.as_bytes()).replace("\r\n", "|")
    }
}

/// Runs a test on as much stack as the engine is promised.
fn on_full_stack(test: fn()) {
    std::thread::Builder::new().stack_size(8 << 20).spawn(test).unwrap().join().unwrap();
}
