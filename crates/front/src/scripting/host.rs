//! The server, as a running script sees it.

use std::collections::HashSet;
use std::sync::Arc;

use commands::{Action, CommandError, Flags, Outcome, Rejection};
use config::ScriptKeys;
use resp::{Args, Reply};
use script::{Library, LogLevel, Script, ScriptFlags};
use shard::Held;

use super::running::Progress;
use crate::context::{Caller, Context};
use crate::handlers::{Entry, FrontHandler, key_handler};
use crate::memory_limit::estimate;
use crate::{errors, users};

/// A script that spends its time in commands runs few instructions, so it is also asked after this.
const TICK_NANOS: u64 = 500_000;

/// Up to this many declared keys are searched in place.
const FEW_KEYS: usize = 16;

pub(crate) enum Program {
    Script(Arc<Script>),
    /// With its index in the library.
    Function(Arc<Library>, usize),
}

impl Program {
    pub(super) fn name(&self) -> String {
        match self {
            Self::Script(script) => script.sha.to_string(),
            Self::Function(library, index) => library.functions[*index].name.clone(),
        }
    }

    fn flags(&self) -> Option<ScriptFlags> {
        match self {
            Self::Script(script) => script.flags,
            Self::Function(library, index) => Some(library.functions[*index].flags),
        }
    }
}

/// The keys that a script may use.
enum Allowed<'a> {
    Any,
    Few(Args<'a>),
    Many(HashSet<&'a [u8]>),
}

struct Host<'a, 'c, 'h> {
    context: &'a mut Context<'c>,
    held: &'a mut Held<'h>,
    progress: Progress<'a>,
    allowed: Allowed<'a>,
    is_read_only: bool,
    allows_oom: bool,
    nanos_since_tick: u64,
}

/// Runs a request such as `EVAL script key-count key... argument...`, whose count has been checked.
pub(crate) fn run(
    context: &mut Context<'_>,
    held: &mut Held<'_>,
    program: &Program,
    (request, key_count): (Args<'_>, usize),
    out: &mut Reply,
) -> Outcome {
    let (server, flags) = (context.server, program.flags());
    let (keys, argv) = (request.from(3).take(key_count), request.from(3 + key_count));
    let is_called_read_only =
        request[0].last().is_some_and(|last| last.eq_ignore_ascii_case(&b'o'));
    let has = |flag| flags.is_some_and(|flags| flags.contains(flag));
    if flags.is_none() && server.is_stale() {
        return Err(CommandError::PRIMARY_IS_DOWN);
    } else if flags.is_some() && !has(ScriptFlags::NO_WRITES) && is_called_read_only {
        return Err(errors::WRITING_SCRIPT_AS_READ_ONLY);
    }
    let (config, first_shard) = (server.config(), held.shards().first().expect("a shard is held"));
    // The setting may have changed since the shards were chosen.
    let allowed =
        match config.script_keys == ScriptKeys::Any && held.shards() == server.shards.all() {
            true => Allowed::Any,
            false if keys.len() <= FEW_KEYS => Allowed::Few(keys),
            false => Allowed::Many(keys.iter().collect()),
        };
    let memory_bytes_max = config.script_max_memory;
    drop(config);

    // The script has a database of its own, and must not be sent its client's messages.
    let (db, subscriber) = (context.session.status.db, context.session.subscriber.take());
    let caller = std::mem::replace(&mut context.caller, Caller::Script);
    let mut host = Host {
        context,
        held,
        progress: Progress::new(server, program, request),
        allowed,
        is_read_only: is_called_read_only || has(ScriptFlags::NO_WRITES),
        allows_oom: has(ScriptFlags::ALLOW_OOM),
        nanos_since_tick: 0,
    };
    let outcome = server.scripts.with_engine(first_shard, |engine| {
        engine.set_memory_limit(memory_bytes_max);
        match program {
            Program::Script(script) => engine.eval(script, keys, argv, &mut host, out),
            Program::Function(library, index) => {
                engine.call(library, *index, keys, argv, &mut host, out)
            }
        }
    });
    drop(host);
    (context.session.status.db, context.session.subscriber, context.caller) =
        (db, subscriber, caller);
    context.is_passing_error_on = outcome.as_ref().is_err_and(|error| error.is_from_host);
    outcome.map_err(super::failure)
}

impl Host<'_, '_, '_> {
    /// The checks that come before a command, in Redis's order.
    fn admit(&mut self, command: &Entry, args: Args<'_>) -> Outcome {
        let (server, flags) = (self.context.server, command.spec.flags);
        if flags.contains(Flags::NOSCRIPT) {
            return Err(errors::NOT_IN_SCRIPT);
        }
        if !flags.contains(Flags::STALE) && server.is_stale() {
            return Err(errors::STALE_IN_SCRIPT);
        }
        let authorized = self.context.session.authorize(server, command, args, Caller::Script);
        authorized.map_err(|denial| users::refusal(denial, command, args, Caller::Script))?;
        if self.is_read_only && flags.intersects(Flags::WRITE | Flags::MAY_REPLICATE) {
            return Err(errors::WRITE_IN_READ_ONLY_SCRIPT);
        }
        self.check_keys(command, args)?;
        // Once a script has written, it is not stopped half-way.
        if flags.contains(Flags::WRITE) && !self.progress.has_written() {
            let config = server.config();
            server.write_refusal(&config).map_or(Ok(()), Err)?;
            if flags.contains(Flags::DENYOOM)
                && !self.allows_oom
                && server.is_out_of_memory(&config)
            {
                return Err(CommandError::OUT_OF_MEMORY);
            }
            self.progress.begin_write()?;
        }
        Ok(())
    }

    fn check_keys(&self, command: &Entry, args: Args<'_>) -> Outcome {
        let is_declared = |key: &[u8]| match &self.allowed {
            Allowed::Any => true,
            Allowed::Few(keys) => keys.iter().any(|declared| declared == key),
            Allowed::Many(keys) => keys.contains(key),
        };
        match command.action {
            _ if matches!(self.allowed, Allowed::Any) => Ok(()),
            Action::Front(FrontHandler::Holding(_)) => Err(errors::UNDECLARED_KEYS),
            _ if key_handler(command).is_none() => Ok(()),
            _ if command.spec.reaches_everything(args) => Err(errors::UNDECLARED_KEYS),
            _ if command.spec.key_positions(args).all(|key| is_declared(&args[key])) => Ok(()),
            _ => Err(errors::UNDECLARED_KEY),
        }
    }
}

impl script::Host for Host<'_, '_, '_> {
    fn call(&mut self, args: Args<'_>, out: &mut Reply) {
        let admitted = match self.context.server.table.resolve(args) {
            Ok(command) => self
                .admit(command, args)
                .map(|()| command)
                .map_err(|error| (Some(command.id), error)),
            Err(Rejection { command: None, .. }) => Err((None, errors::UNKNOWN_IN_SCRIPT)),
            Err(Rejection { command, .. }) => Err((command, errors::ARITY_IN_SCRIPT)),
        };
        let command = match admitted {
            Ok(command) => command,
            Err((command, error)) => {
                self.held.stats().record_rejection(command, &error);
                return out.error(error.message());
            }
        };
        let scripted = &mut self.context.scripted;
        scripted.flags |= command.spec.flags;
        if command.spec.flags.contains(Flags::WRITE)
            && self.context.server.config().memory_target() > 0
        {
            scripted.stored_bytes += estimate(args);
        }
        let mark = out.mark();
        self.nanos_since_tick += self.context.run(self.held, command, args, out);
        if self.nanos_since_tick > TICK_NANOS && !self.tick() {
            out.rewind(mark);
            out.error(errors::KILLED.message());
        }
    }

    fn permits(&mut self, args: Args<'_>) -> Result<bool, script::Error> {
        let Context { server, session, .. } = &self.context;
        let command = server.table.resolve(args).map_err(|rejection| {
            let error = if rejection.command.is_some() {
                errors::ARITY_IN_SCRIPT
            } else {
                errors::UNKNOWN_IN_ACL_CHECK
            };
            script::Error::new(error.message())
        })?;
        Ok(session.user(server).rules().check(command.id, &command.spec, args).is_ok())
    }

    fn log(&mut self, level: LogLevel, text: &[u8]) {
        super::log(level, text);
    }

    fn tick(&mut self) -> bool {
        self.nanos_since_tick = 0;
        self.progress.tick(self.held)
    }
}
