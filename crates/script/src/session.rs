//! The state of one run. The next run starts afresh, so nothing here passes between scripts.

use resp::{Protocol, Reply, Requests};

use crate::api::{JsonSettings, Random};
use crate::vm::Stack;
use crate::{Function, Host, failure};

const INSTRUCTIONS_PER_TICK: usize = 100_000;

/// What each of the [`Buffers`] may keep from one run to the next.
const KEPT_BYTES: usize = 16 << 10;

/// The memory that `redis.call` uses again and again.
#[derive(Default)]
pub struct Buffers {
    pub requests: Requests,
    /// The arguments that were numbers, as text, each followed by a space.
    pub numbers: Vec<u8>,
    pub reply: Reply,
}

impl Buffers {
    /// Requests pile up, and are dropped a few hundred at a time.
    #[inline]
    pub fn trim_requests(&mut self) {
        if self.requests.used_bytes() > KEPT_BYTES {
            self.requests = Requests::default();
        }
    }

    /// Gives back the memory that a large command took.
    pub fn trim(&mut self) {
        self.trim_requests();
        self.reply.clear(KEPT_BYTES);
    }
}

/// What a loading library has registered so far.
#[derive(Default)]
pub struct Registered {
    pub functions: Vec<Function>,
    pub bytes: usize,
}

pub struct Session<'r> {
    pub host: &'r mut dyn Host,
    pub buffers: &'r mut Buffers,
    /// What `redis.setresp` chose.
    pub protocol: Protocol,
    pub json: JsonSettings,
    pub random: Random,
    pub has_tuned_collector: bool,
    /// Only while a library loads.
    pub registered: Option<Registered>,
    /// The error to raise once the host says not to go on.
    pub stop_text: &'static str,
    pub is_stopped: bool,
    instructions_left: usize,
}

impl<'r> Session<'r> {
    pub fn new(host: &'r mut dyn Host, buffers: &'r mut Buffers) -> Self {
        Self {
            host,
            buffers,
            protocol: Protocol::Resp2,
            json: JsonSettings::default(),
            random: Random::default(),
            has_tuned_collector: false,
            registered: None,
            stop_text: "ERR Script killed by user with SCRIPT KILL...",
            is_stopped: false,
            instructions_left: INSTRUCTIONS_PER_TICK,
        }
    }

    /// Counts work towards the host's next tick. Once the script has been stopped, every call
    /// raises an error, so that catching one gains it nothing.
    #[inline]
    pub fn work(&mut self, lua: &mut Stack<'_>, instructions: usize) {
        self.instructions_left = self.instructions_left.saturating_sub(instructions);
        if self.instructions_left == 0 {
            self.tick(lua);
        }
    }

    #[cold]
    fn tick(&mut self, lua: &mut Stack<'_>) {
        self.is_stopped = self.is_stopped || !self.host.tick();
        if self.is_stopped {
            failure::push(lua, self.stop_text.as_bytes());
            lua.raise_and_watch();
        }
        self.instructions_left = INSTRUCTIONS_PER_TICK;
    }
}
