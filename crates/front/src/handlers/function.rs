//! `FUNCTION`.

use std::time::Duration;

use keyspace::Pattern;
use rdb::{Compression, Problem};
use script::{Libraries, Library};
use shard::Held;

use super::prelude::*;
use crate::Server;
use crate::scripting::{failure, log};

/// How long a library may take to register its functions.
const LOAD_TIME: Duration = Duration::from_millis(500);

const WRITING: Flags = Flags::WRITE.union(NOSCRIPT);

/// A primary sends these too, so they need no client.
type Writer = fn(&Server, &mut Held<'_>, Args<'_>, &mut Reply) -> Outcome;

macro_rules! writer {
    ($writer:ident) => {
        Scripting(|context, held, args, out| $writer(context.server, held, args, out))
    };
}

pub(super) const COMMANDS: &[FrontCommand] = &[
    FrontCommand::new("function|delete", Exactly(3), writer!(delete))
        .flags(&[WRITING])
        .doc("library", "Removes a library."),
    FrontCommand::new("function|dump", Exactly(2), Plain(dump))
        .flags(&[NOSCRIPT])
        .doc("", "Serializes every library."),
    FrontCommand::new("function|flush", AtLeast(2), writer!(flush))
        .flags(&[WRITING])
        .doc("[ASYNC | SYNC]", "Removes every library."),
    FrontCommand::new("function|kill", Exactly(2), Plain(kill))
        .flags(&[NOSCRIPT, ALLOW_BUSY])
        .doc("", "Stops a long function that has not written."),
    FrontCommand::new("function|list", AtLeast(2), Plain(list))
        .flags(&[NOSCRIPT])
        .doc("[LIBRARYNAME pattern] [WITHCODE]", "Describes libraries and their functions."),
    FrontCommand::new("function|load", AtLeast(3), writer!(load))
        .flags(&[WRITING, Flags::DENYOOM])
        .doc("[REPLACE] code", "Stores a library of Lua functions."),
    FrontCommand::new("function|restore", AtLeast(3), writer!(restore))
        .flags(&[WRITING, Flags::DENYOOM])
        .doc(
            "payload [FLUSH | APPEND | REPLACE]",
            "Stores the libraries of a `FUNCTION DUMP`, all or none.",
        ),
    FrontCommand::new("function|stats", Exactly(2), Plain(stats))
        .flags(&[NOSCRIPT, ALLOW_BUSY])
        .doc("", "Counts the functions, and describes one that is taking long."),
];

/// The handler of a command that changes the libraries. It needs every shard, and a large stack.
pub(crate) fn library_writer(command: &str) -> Option<Writer> {
    Some(match command.strip_prefix("function|")? {
        "delete" => delete,
        "flush" => flush,
        "load" => load,
        "restore" => restore,
        _ => return None,
    })
}

fn current(server: &Server) -> Libraries {
    Libraries::clone(&server.scripts.libraries.load())
}

/// Runs the code of a library, and adds it.
fn add(
    server: &Server,
    libraries: &mut Libraries,
    code: &[u8],
    replace: bool,
) -> Result<String, CommandError> {
    if !replace {
        libraries.check_name_is_free(code).map_err(failure)?;
    }
    let config = server.config();
    // A primary has already found the time to be enough.
    let (timeout, bytes_max) =
        (config.replicaof.is_none().then_some(LOAD_TIME), config.script_max_memory);
    let library = server.scripts.with_engine(0, |engine| {
        engine.set_memory_limit(bytes_max);
        engine.load(code, timeout, &mut log)
    });
    let library = library.map_err(failure)?;
    libraries.insert(library.clone(), replace).map_err(failure)?;
    Ok(library.name.clone())
}

/// Keeps what `change` makes of the libraries, unless it fails.
fn edit<R>(
    server: &Server,
    held: &mut Held<'_>,
    change: impl FnOnce(&mut Libraries) -> Result<R, CommandError>,
) -> Result<R, CommandError> {
    let mut libraries = current(server);
    let outcome = change(&mut libraries);
    match outcome {
        Ok(_) => server.scripts.replace_libraries(held, libraries),
        Err(_) => server.scripts.with_engine(0, |engine| engine.retain_libraries(&current(server))),
    }
    outcome
}

fn load(server: &Server, held: &mut Held<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    let (options, code) = (args.take(args.len() - 1).from(2), &args[args.len() - 1]);
    let [replace] = options
        .options(["replace"])
        .map_err(|it| CommandError::ending_in("Unknown option given:", it))?;
    out.bulk(edit(server, held, |libraries| add(server, libraries, code, replace))?);
    Ok(())
}

fn delete(server: &Server, held: &mut Held<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    edit(server, held, |libraries| {
        libraries.remove(&args[2]).then_some(()).ok_or(errors::NO_LIBRARY)
    })?;
    ok(out)
}

fn flush(server: &Server, held: &mut Held<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    match args.len() {
        4.. => return Err(CommandError::subcommand_syntax(args)),
        3 if !(args.is(2, "sync") || args.is(2, "async")) => {
            return Err(errors::FUNCTION_FLUSH_OPTION);
        }
        _ => server.scripts.replace_libraries(held, Libraries::default()),
    }
    ok(out)
}

fn restore(server: &Server, held: &mut Held<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    let [flush, replace, _] = match args.from(3).options(["flush", "replace", "append"]) {
        _ if args.len() > 4 => return Err(CommandError::subcommand_syntax(args)),
        policy => policy.or(Err(errors::RESTORE_POLICY))?,
    };
    let codes = rdb::restore_libraries(&args[2], server.config().proto_max_bulk_len).map_err(
        |problem| match problem {
            Problem::Checksum | Problem::Version(_) => CommandError::PAYLOAD_VERSION_OR_CHECKSUM,
            Problem::UnknownType(_) => errors::NOT_A_FUNCTION,
            problem => CommandError::other(format_args!(
                "failed loading the given functions payload: {problem}"
            )),
        },
    )?;
    edit(server, held, |libraries| {
        let mut restored = Libraries::default();
        codes.iter().try_for_each(|code| add(server, &mut restored, code, false).map(drop))?;
        if flush {
            *libraries = Libraries::default();
        }
        libraries.join(&restored, replace).map_err(failure)
    })?;
    ok(out)
}

fn dump(context: &mut Context<'_>, _: Args<'_>, out: &mut Reply) -> Outcome {
    let libraries = context.server.scripts.libraries.load();
    out.bulk(rdb::dump_libraries(libraries.iter().map(|library| &*library.code), Compression::Lzf));
    Ok(())
}

fn list(context: &mut Context<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    let (mut with_code, mut glob, mut words) = (false, None, args.from(2).iter());
    while let Some(word) = words.next() {
        if word.eq_ignore_ascii_case(b"withcode") && !with_code {
            with_code = true;
        } else if word.eq_ignore_ascii_case(b"libraryname") && glob.is_none() {
            glob = Some(words.next().ok_or(errors::NO_LIBRARY_NAME)?.to_ascii_lowercase());
        } else {
            return Err(CommandError::untrimmed("Unknown argument", word));
        }
    }
    let (libraries, pattern) =
        (context.server.scripts.libraries.load(), Pattern::new(glob.as_deref().unwrap_or(b"*")));
    let listed: Vec<_> = libraries
        .iter()
        .filter(|it| pattern.matches(it.name.to_ascii_lowercase().as_bytes()))
        .collect();
    out.array(listed.len());
    listed.into_iter().for_each(|library| describe(library, with_code, out));
    Ok(())
}

fn describe(library: &Library, with_code: bool, out: &mut Reply) {
    out.map(3 + usize::from(with_code));
    ["library_name", &library.name, "engine", "LUA", "functions"]
        .iter()
        .for_each(|word| out.bulk(word));
    out.array(library.functions.len());
    for function in &library.functions {
        out.map(3);
        ["name", &function.name, "description"].iter().for_each(|word| out.bulk(word));
        out.bulk_or_null(function.description.as_deref());
        out.bulk("flags");
        out.set(function.flags.names().count());
        function.flags.names().for_each(|flag| out.simple(flag));
    }
    if with_code {
        out.bulk("library_code");
        out.bulk(&library.code);
    }
}

fn stats(context: &mut Context<'_>, _: Args<'_>, out: &mut Reply) -> Outcome {
    let libraries = context.server.scripts.libraries.load();
    out.map(2);
    out.bulk("running_script");
    context.server.scripts.write_running_function(out)?;
    out.bulk("engines");
    out.map(1);
    out.bulk("LUA");
    out.map(2);
    out.bulk("libraries_count");
    out.count(libraries.iter().len());
    out.bulk("functions_count");
    out.count(libraries.iter().map(|library| library.functions.len()).sum());
    Ok(())
}

fn kill(context: &mut Context<'_>, _: Args<'_>, out: &mut Reply) -> Outcome {
    context.server.scripts.kill(true)?;
    ok(out)
}
