//! `ACL`.

use std::fmt::Write;

use acl::{BadRule, Denial, Problem, Rules, Selector};
use commands::{Categories, Rejection};
use parking_lot::Mutex;
use tracing::warn;

use super::prelude::*;
use crate::users::{DEFAULT, read_file, rule_context, write_file};

const ANYONE: &[Flags] = &[NOSCRIPT, ANY_STATE];
const FLAGS: &[Flags] = &[ADMIN, NOSCRIPT, ANY_STATE];

/// Otherwise the older of two states could be the last to reach the file, or the server.
static FILE_TURN: Mutex<()> = Mutex::new(());

pub(super) const COMMANDS: &[FrontCommand] = &[
    FrontCommand::new("acl|cat", AtLeast(2), Plain(cat))
        .flags(ANYONE)
        .doc("[category]", "Lists the categories, or the commands of one."),
    FrontCommand::new("acl|deluser", AtLeast(3), Plain(deluser))
        .flags(FLAGS)
        .doc("name...", "Removes users, and closes their connections."),
    FrontCommand::new("acl|dryrun", AtLeast(4), Plain(dryrun))
        .flags(FLAGS)
        .doc("name command [argument...]", "Says whether a user may make a request."),
    FrontCommand::new("acl|genpass", AtLeast(2), Plain(genpass))
        .flags(ANYONE)
        .doc("[bits]", "Makes a random password."),
    FrontCommand::new("acl|getuser", Exactly(3), Plain(getuser))
        .flags(FLAGS)
        .doc("name", "Describes a user."),
    FrontCommand::new("acl|list", Exactly(2), Plain(list))
        .flags(FLAGS)
        .doc("", "Gives every user, as a line of an ACL file."),
    FrontCommand::new("acl|load", Exactly(2), Plain(load))
        .flags(FLAGS)
        .doc("", "Replaces all users with those of `aclfile`."),
    FrontCommand::new("acl|log", AtLeast(2), Plain(log))
        .flags(FLAGS)
        .doc("[count | RESET]", "Lists the latest refusals, or forgets them."),
    FrontCommand::new("acl|save", Exactly(2), Plain(save))
        .flags(FLAGS)
        .doc("", "Writes all users to `aclfile`."),
    FrontCommand::new("acl|setuser", AtLeast(3), Plain(setuser))
        .flags(FLAGS)
        .doc("name [rule...]", "Makes or changes a user, by all of the rules or none."),
    FrontCommand::new("acl|users", Exactly(2), Plain(users))
        .flags(FLAGS)
        .doc("", "Names the users."),
    FrontCommand::new("acl|whoami", Exactly(2), Plain(whoami))
        .flags(ANYONE)
        .doc("", "Names the connection's user."),
];

fn setuser(context: &mut Context<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    if !acl::is_valid_name(&args[2]) {
        return Err(errors::USER_NAME);
    }
    if args[2].is_empty() {
        return Err(errors::EMPTY_USER_NAME);
    }
    let config = context.server.config();
    let new = Rules::new(config.acl_pubsub_default);
    let change =
        |old: Option<&Rules>| old.unwrap_or(&new).with(args.from(3).iter(), &rule_context(&config));
    context.server.set_user(&args[2], change).map_err(|BadRule { rule, problem }| {
        let text = problem.to_string();
        CommandError::joined(&match problem {
            Problem::UnclosedSelector => [text.as_bytes(), b" starting at '", &rule, b"'."],
            _ => [b"Error in ACL SETUSER modifier '", &rule, b"': ", text.as_bytes()],
        })
    })?;
    ok(out)
}

fn deluser(context: &mut Context<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    let is_named = |name: &[u8]| args.from(2).iter().any(|it| it == name);
    if is_named(DEFAULT) {
        return Err(errors::DEFAULT_USER_STAYS);
    }
    out.count(context.server.remove_users(context.session, is_named));
    Ok(())
}

fn getuser(context: &mut Context<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    let Some(rules) = context.server.users.get(&args[2]).map(|user| user.rules()) else {
        out.null();
        return Ok(());
    };
    out.map(6);
    out.bulk("flags");
    out.set(rules.flags().len());
    rules.flags().iter().for_each(|flag| out.bulk(flag));
    out.bulk("passwords");
    out.bulks(rules.password_hashes().iter());
    write_selector(&rules.selectors()[0], out);
    out.bulk("selectors");
    out.array(rules.selectors().len() - 1);
    for selector in &rules.selectors()[1..] {
        out.map(3);
        write_selector(selector, out);
    }
    Ok(())
}

fn write_selector(selector: &Selector, out: &mut Reply) {
    for (name, words) in ["commands", "keys", "channels"].iter().zip(selector.words()) {
        out.bulk(name);
        out.bulk(words.join(&b' '));
    }
}

fn list(context: &mut Context<'_>, _: Args<'_>, out: &mut Reply) -> Outcome {
    out.bulks(
        context.server.users.all().iter().map(|user| acl::line_of(&user.name, &user.rules())),
    );
    Ok(())
}

fn users(context: &mut Context<'_>, _: Args<'_>, out: &mut Reply) -> Outcome {
    out.bulks(context.server.users.all().iter().map(|user| &user.name));
    Ok(())
}

fn whoami(context: &mut Context<'_>, _: Args<'_>, out: &mut Reply) -> Outcome {
    out.bulk(&context.session.user(context.server).name);
    Ok(())
}

fn load(context: &mut Context<'_>, _: Args<'_>, out: &mut Reply) -> Outcome {
    let (_turn, config) = (FILE_TURN.lock(), context.server.config());
    let users = read_file(config.aclfile.as_ref().ok_or(errors::NO_ACL_FILE)?, &config);
    context.server.replace_users(context.session, users.map_err(CommandError::other)?);
    ok(out)
}

fn save(context: &mut Context<'_>, _: Args<'_>, out: &mut Reply) -> Outcome {
    let (_turn, config) = (FILE_TURN.lock(), context.server.config());
    let path = config.dir.join(config.aclfile.as_ref().ok_or(errors::NO_ACL_FILE)?);
    write_file(&path, &context.server.users).map_err(|error| {
        warn!(%error, file = %path.display(), "ACL SAVE failed");
        CommandError::other(format_args!("There was an error trying to save the ACLs: {error}"))
    })?;
    ok(out)
}

fn cat(context: &mut Context<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    let names: Vec<String> = match args.len() {
        2 => Categories::all().iter_names().map(|(name, _)| name.to_ascii_lowercase()).collect(),
        3 => {
            let category =
                Categories::from_name(&String::from_utf8_lossy(&args[2]).to_ascii_uppercase());
            let category =
                category.ok_or_else(|| CommandError::quoting("Unknown category", &args[2]))?;
            let specs = context.server.table.entries().iter().map(|command| &command.spec);
            specs
                .filter(|spec| spec.categories().contains(category))
                .map(|it| it.name.into())
                .collect()
        }
        _ => return Err(CommandError::subcommand_syntax(args)),
    };
    out.bulks(names.iter());
    Ok(())
}

fn genpass(_: &mut Context<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    let bits = match args.len() {
        2 => 256,
        3 => args.integer(2)?,
        _ => return Err(CommandError::subcommand_syntax(args)),
    };
    let bits = usize::try_from(bits)
        .ok()
        .filter(|it| (1..=4096).contains(it))
        .ok_or(errors::PASSWORD_BITS)?;
    let (mut bytes, mut password) = (vec![0; bits.div_ceil(8)], String::new());
    getrandom::fill(&mut bytes).map_err(CommandError::other)?;
    bytes.iter().for_each(|byte| _ = write!(password, "{byte:02x}"));
    out.bulk(&password[..bits.div_ceil(4)]);
    Ok(())
}

fn log(context: &mut Context<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    let mut log = context.server.users.log.lock();
    match args.len() {
        2 => log.write(10, out),
        3 if args.is(2, "reset") => {
            log.clear();
            out.ok();
        }
        3 => log.write(args.integer(2)?.max(0) as usize, out),
        _ => return Err(CommandError::subcommand_syntax(args)),
    }
    Ok(())
}

fn dryrun(context: &mut Context<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    let not_found = |kind: &[u8], name| CommandError::joined(&[kind, b" '", name, b"' not found"]);
    let user = context.server.users.get(&args[2]).ok_or_else(|| not_found(b"User", args.at(2)))?;
    let request = args.from(3);
    let command =
        context.server.table.resolve(request).map_err(|Rejection { command, error }| {
            if command.is_some() { error } else { not_found(b"Command", args.at(3)) }
        })?;
    let (verb, object, kind) = match user.rules().check(command.id, &command.spec, request) {
        Ok(()) => return ok(out),
        Err(Denial::Command) => ("run", command.spec.name.as_bytes(), "command"),
        Err(Denial::Key(position)) => ("access", &request[position], "key"),
        Err(Denial::SortPattern) => ("access", &b"*"[..], "key"),
        Err(Denial::Channel(position)) => ("access", &request[position], "channel"),
    };
    out.bulk(
        [
            b"This user has no permissions to ",
            verb.as_bytes(),
            b" the '",
            object,
            b"' ",
            kind.as_bytes(),
        ]
        .concat(),
    );
    Ok(())
}
