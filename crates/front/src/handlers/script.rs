//! `EVAL`, `FCALL` and their kin, and `SCRIPT`.

use std::sync::Arc;

use commands::{KeyUse, Keys};
use script::{Engine, Script, Sha};
use shard::Held;

use super::HoldingHandler;
use super::prelude::*;
use crate::Server;
use crate::scripting::{self, Program, failure};

const RUNNING: Flags =
    NOSCRIPT.union(Flags::STALE).union(Flags::SKIP_MONITOR).union(Flags::NO_MANDATORY_KEYS);

const fn writing(name: &'static str, handler: HoldingHandler) -> FrontCommand {
    FrontCommand::new(name, AtLeast(3), Scripting(handler))
        .flags(&[RUNNING, Flags::MAY_REPLICATE])
        .keys(Keys::CountedAt(2), KeyUse::RW_ACCESS_UPDATE)
}

const fn reading(name: &'static str, handler: HoldingHandler) -> FrontCommand {
    FrontCommand::new(name, AtLeast(3), Scripting(handler))
        .flags(&[RUNNING, Flags::READONLY])
        .keys(Keys::CountedAt(2), KeyUse::RO_ACCESS)
}

const BY_TEXT: &str = "script numkeys [key...] [argument...]";
const BY_SHA: &str = "sha1 numkeys [key...] [argument...]";
const BY_NAME: &str = "function numkeys [key...] [argument...]";

pub(super) const COMMANDS: &[FrontCommand] = &[
    writing("eval", eval).doc(BY_TEXT, "Runs a Lua script as one step, and caches it."),
    reading("eval_ro", eval).doc(BY_TEXT, "Like `EVAL`, but the script cannot write."),
    writing("evalsha", evalsha).doc(BY_SHA, "Runs a cached script."),
    reading("evalsha_ro", evalsha).doc(BY_SHA, "Like `EVALSHA`, but the script cannot write."),
    writing("fcall", fcall).doc(BY_NAME, "Runs a function of a library as one step."),
    reading("fcall_ro", fcall).doc(BY_NAME, "Runs a function that has the flag `no-writes`."),
    FrontCommand::new("script|debug", Exactly(3), Plain(debug))
        .flags(&[NOSCRIPT])
        .doc("NO", "Leaves debugging off. There is no debugger."),
    FrontCommand::new("script|exists", AtLeast(3), Plain(exists))
        .flags(&[NOSCRIPT])
        .doc("sha1...", "Says which scripts are cached."),
    FrontCommand::new("script|flush", AtLeast(2), Scripting(flush))
        .flags(&[NOSCRIPT])
        .doc("[ASYNC | SYNC]", "Forgets every script."),
    FrontCommand::new("script|kill", Exactly(2), Plain(kill))
        .flags(&[NOSCRIPT, ALLOW_BUSY])
        .doc("", "Stops a long script that has not written."),
    FrontCommand::new("script|load", Exactly(3), Scripting(load))
        .flags(&[NOSCRIPT, Flags::STALE])
        .doc("script", "Caches a script, and gives its SHA-1."),
];

fn eval(
    context: &mut Context<'_>,
    held: &mut Held<'_>,
    args: Args<'_>,
    out: &mut Reply,
) -> Outcome {
    context.show_to_monitors(args);
    let key_count = key_count(args, CommandError::NOT_AN_INTEGER)?;
    let script = compile(context.server, held, &args[1])?;
    scripting::run(context, held, &Program::Script(script), (args, key_count), out)
}

fn evalsha(
    context: &mut Context<'_>,
    held: &mut Held<'_>,
    args: Args<'_>,
    out: &mut Reply,
) -> Outcome {
    context.show_to_monitors(args);
    if args[1].len() != 40 {
        return Err(errors::NO_SCRIPT);
    }
    let key_count = key_count(args, CommandError::NOT_AN_INTEGER)?;
    let script = cached(context.server, &args[1]).ok_or(errors::NO_SCRIPT)?;
    scripting::run(context, held, &Program::Script(script), (args, key_count), out)
}

fn fcall(
    context: &mut Context<'_>,
    held: &mut Held<'_>,
    args: Args<'_>,
    out: &mut Reply,
) -> Outcome {
    context.show_to_monitors(args);
    let program = {
        let libraries = context.server.scripts.libraries.load();
        let (library, index) = libraries.function(&args[1]).ok_or(errors::NO_FUNCTION)?;
        Program::Function(library.clone(), index)
    };
    scripting::run(context, held, &program, (args, key_count(args, errors::KEY_COUNT_BAD)?), out)
}

fn key_count(args: Args<'_>, not_a_number: CommandError) -> Result<usize, CommandError> {
    match usize::try_from(args.integer(2).or(Err(not_a_number))?) {
        Ok(count) if count <= args.len() - 3 => Ok(count),
        Ok(_) => Err(CommandError::NUMKEYS_TOO_LARGE),
        Err(_) => Err(errors::KEY_COUNT_NEGATIVE),
    }
}

fn cached(server: &Server, hex: &[u8]) -> Option<Arc<Script>> {
    server.scripts.cache.get(Sha::parse(hex)?)
}

/// A script is cached once it has compiled, however it then runs.
fn compile(server: &Server, held: &Held<'_>, body: &[u8]) -> Result<Arc<Script>, CommandError> {
    if let Some(script) = server.scripts.cache.get(Sha::of(body)) {
        return Ok(script);
    }
    let script = Arc::new(Script::new(body).map_err(failure)?);
    let shard = held.shards().first().expect("a shard is held");
    server.scripts.with_engine(shard, |engine| engine.compile(&script)).map_err(failure)?;
    server.scripts.cache.insert(script.clone());
    Ok(script)
}

fn load(
    context: &mut Context<'_>,
    held: &mut Held<'_>,
    args: Args<'_>,
    out: &mut Reply,
) -> Outcome {
    out.bulk(compile(context.server, held, &args[2])?.sha.to_string());
    Ok(())
}

fn exists(context: &mut Context<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    out.array(args.len() - 2);
    args.from(2).iter().for_each(|hex| out.flag(cached(context.server, hex).is_some()));
    Ok(())
}

fn flush(
    context: &mut Context<'_>,
    held: &mut Held<'_>,
    args: Args<'_>,
    out: &mut Reply,
) -> Outcome {
    if !(args.len() == 2 || args.len() == 3 && (args.is(2, "sync") || args.is(2, "async"))) {
        return Err(errors::SCRIPT_FLUSH_OPTION);
    }
    context.server.scripts.cache.clear();
    context.server.scripts.each_engine(held, Engine::forget_scripts);
    ok(out)
}

fn kill(context: &mut Context<'_>, _: Args<'_>, out: &mut Reply) -> Outcome {
    context.server.scripts.kill(false)?;
    ok(out)
}

fn debug(_: &mut Context<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    if args.is(2, "no") { ok(out) } else { Err(errors::NO_DEBUGGER) }
}
