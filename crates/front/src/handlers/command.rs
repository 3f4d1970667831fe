//! `COMMAND`, and the `HELP` of every container. All of it is read from the table.

mod details;
mod docs;
#[cfg(test)]
mod manual;

use commands::{Categories, KeySpec, KeyUse, Keys};
use keyspace::Pattern;

use super::prelude::*;
use super::{Entry, table};

pub(super) const COMMANDS: &[FrontCommand] = &[
    FrontCommand::new("command", AtLeast(1), Plain(info))
        .flags(&[ANY_STATE])
        .doc("", "Gives the arity, flags and keys of every command."),
    FrontCommand::new("command|count", Exactly(2), Plain(count))
        .flags(&[ANY_STATE])
        .doc("", "Counts the commands."),
    FrontCommand::new("command|docs", AtLeast(2), Plain(docs))
        .flags(&[ANY_STATE])
        .doc("[name...]", "Gives the summary and arguments of commands."),
    FrontCommand::new("command|getkeys", AtLeast(4), Plain(getkeys))
        .flags(&[ANY_STATE])
        .doc("name argument...", "Picks the keys out of a request."),
    FrontCommand::new("command|getkeysandflags", AtLeast(4), Plain(getkeysandflags))
        .flags(&[ANY_STATE])
        .doc("name argument...", "Picks the keys out of a request, with what it may do to each."),
    FrontCommand::new("command|info", AtLeast(2), Plain(info))
        .flags(&[ANY_STATE])
        .doc("[name...]", "Gives the arity, flags and keys of commands."),
    FrontCommand::new("command|list", AtLeast(2), Plain(list))
        .flags(&[ANY_STATE])
        .doc("[FILTERBY <MODULE name | ACLCAT category | PATTERN pattern>]", "Names the commands."),
];

fn top_level() -> impl Iterator<Item = &'static Entry> {
    table().entries().iter().filter(|command| !command.is_subcommand())
}

fn subcommands(container: &Entry) -> impl ExactSizeIterator<Item = &'static Entry> {
    container.subcommands.iter().map(|&id| &table().entries()[id])
}

/// The commands that the arguments name, or all of them if there are none.
fn named(names: Args<'_>) -> Vec<Option<&'static Entry>> {
    match names.is_empty() {
        true => top_level().map(Some).collect(),
        false => names.iter().map(|name| table().get(name)).collect(),
    }
}

/// A command as it is typed: `CONFIG GET pattern...`.
fn usage(command: &Entry) -> String {
    let name = command.spec.name.replace('|', " ").to_ascii_uppercase();
    format!("{name} {}", command.spec.syntax).trim_end().into()
}

pub(crate) fn help(container: &Entry, out: &mut Reply) -> Outcome {
    let name = container.spec.name.to_ascii_uppercase();
    let mut lines: Vec<&Entry> = subcommands(container).collect();
    lines.sort_by_key(|command| command.word() == "help");
    out.array(1 + 2 * lines.len());
    out.simple(&format!("{name} <subcommand> [<arg> [value] [opt] ...]. Subcommands are:"));
    for command in lines {
        out.simple(&usage(command)[name.len() + 1..]);
        out.simple(&format!("    {}", command.spec.summary));
    }
    Ok(())
}

fn count(_: &mut Context<'_>, _: Args<'_>, out: &mut Reply) -> Outcome {
    out.count(top_level().count());
    Ok(())
}

fn info(_: &mut Context<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    let commands = named(args.from(2));
    out.array(commands.len());
    for command in commands {
        match command {
            Some(command) if !out.overflowed() => details::write(command, out),
            _ => out.null(),
        }
    }
    Ok(())
}

fn docs(_: &mut Context<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    let commands: Vec<&Entry> = named(args.from(2)).into_iter().flatten().collect();
    docs::write_all(commands.into_iter(), out);
    Ok(())
}

fn list(_: &mut Context<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    let mut commands: Vec<&Entry> = table().entries().iter().collect();
    if args.len() > 2 {
        if args.len() != 5 || !args.is(2, "filterby") {
            return Err(CommandError::SYNTAX);
        }
        match &*args[3].to_ascii_lowercase() {
            b"module" => commands.clear(),
            b"aclcat" => {
                let category =
                    Categories::from_name(&String::from_utf8_lossy(&args[4]).to_ascii_uppercase());
                commands.retain(|command| {
                    category.is_some_and(|it| command.spec.categories().contains(it))
                });
            }
            b"pattern" => {
                let pattern = args[4].to_ascii_lowercase();
                commands
                    .retain(|command| Pattern::new(&pattern).matches(command.spec.name.as_bytes()));
            }
            _ => return Err(CommandError::SYNTAX),
        }
    }
    out.bulks(commands.iter().map(|command| command.spec.name));
    Ok(())
}

fn getkeys(_: &mut Context<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    out.bulks(keys_of(args.from(2))?.into_iter().map(|(key, _)| key));
    Ok(())
}

fn getkeysandflags(_: &mut Context<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    let keys = keys_of(args.from(2))?;
    out.array(keys.len());
    for (key, usage) in keys {
        out.array(2);
        out.bulk(key);
        details::write_key_flags(usage, out);
    }
    Ok(())
}

fn keys_of(request: Args<'_>) -> Result<Vec<(&[u8], KeyUse)>, CommandError> {
    let (command, has_right_arity) = match table().resolve(request) {
        Ok(command) => (command, true),
        Err(rejection) => {
            (&table().entries()[rejection.command.ok_or(CommandError::INVALID_COMMAND)?], false)
        }
    };
    if command.spec.key_specs().all(|spec| spec.usage == KeyUse::NOT_KEY) {
        return Err(CommandError::COMMAND_HAS_NO_KEYS);
    }
    if !has_right_arity {
        return Err(CommandError::INVALID_COMMAND_ARITY);
    }
    let is_miscounted = |spec: KeySpec| {
        matches!(spec.keys, Keys::CountedAt(_)) && spec.keys.positions(request).len() == 0
    };
    let keys: Vec<_> =
        command.spec.used_keys(request).map(|(at, usage)| (request.at(at), usage)).collect();
    let lacks_keys = keys.is_empty() || command.spec.key_specs().any(is_miscounted);
    if lacks_keys && !command.spec.flags.contains(Flags::NO_MANDATORY_KEYS) {
        return Err(CommandError::INVALID_COMMAND_ARGUMENTS);
    }
    Ok(keys)
}
