//! Greeting, authenticating and steering a connection.

use commands::{KeyUse, Keys};
use resp::{Protocol, parse_integer};

use super::prelude::*;
use super::{Control, FrontHandler, client, info};
use crate::users;

pub(super) const NO_CLUSTER: &str =
    "Fails as on a Redis without cluster support, which clients probe for.";

const HANDSHAKE: &[Flags] = &[NOSCRIPT, ANY_STATE, FAST, Flags::NO_AUTH, ALLOW_BUSY];

pub(super) const COMMANDS: &[FrontCommand] = &[
    FrontCommand::new("asking", Exactly(1), Plain(no_cluster)).flags(&[FAST]).doc("", NO_CLUSTER),
    FrontCommand::new("auth", AtLeast(2), Plain(auth))
        .flags(HANDSHAKE)
        .doc("[username] password", "Logs in, as `default` unless a user is named."),
    FrontCommand::new("echo", Exactly(2), Plain(echo))
        .flags(&[ANY_STATE, FAST])
        .doc("message", "Returns its argument."),
    FrontCommand::new("hello", AtLeast(1), Plain(hello)).flags(HANDSHAKE).doc(
        "[protocol [AUTH username password] [SETNAME name]]",
        "Chooses RESP2 or RESP3, and describes the server.",
    ),
    FrontCommand::new("ping", AtLeast(1), Plain(ping))
        .flags(&[FAST])
        .doc("[message]", "Answers PONG, or its argument."),
    FrontCommand::new("quit", AtLeast(1), FrontHandler::Control(Control::Quit))
        .flags(HANDSHAKE)
        .doc("", "Closes the connection after its replies."),
    FrontCommand::new("readonly", Exactly(1), Plain(no_cluster))
        .flags(&[ANY_STATE, FAST])
        .doc("", NO_CLUSTER),
    FrontCommand::new("readwrite", Exactly(1), Plain(no_cluster))
        .flags(&[ANY_STATE, FAST])
        .doc("", NO_CLUSTER),
    FrontCommand::new("reset", Exactly(1), FrontHandler::Control(Control::Reset))
        .flags(HANDSHAKE)
        .doc("", "Makes the connection as it was when new."),
    FrontCommand::new("select", Exactly(2), Plain(select))
        .flags(&[ANY_STATE, FAST])
        .doc("index", "Switches to another database."),
];

const STEERING: &[Flags] = &[NOSCRIPT, ANY_STATE, FAST, ALLOW_BUSY];

pub(super) const TRANSACTION_COMMANDS: &[FrontCommand] = &[
    FrontCommand::new("discard", Exactly(1), FrontHandler::Control(Control::Discard))
        .flags(STEERING)
        .doc("", "Drops the queued commands and ends the watch."),
    FrontCommand::new("exec", Exactly(1), FrontHandler::Control(Control::Exec))
        .flags(&[NOSCRIPT, ANY_STATE, Flags::SKIP_SLOWLOG])
        .doc("", "Runs the queued commands as one step, on any shards."),
    FrontCommand::new("multi", Exactly(1), FrontHandler::Control(Control::Multi))
        .flags(STEERING)
        .doc("", "Starts queueing commands."),
    FrontCommand::new("unwatch", Exactly(1), FrontHandler::Control(Control::Unwatch))
        .flags(STEERING)
        .doc("", "Ends the watch."),
    FrontCommand::new("watch", AtLeast(2), FrontHandler::Control(Control::Watch))
        .flags(STEERING)
        .keys(Keys::From(1), KeyUse::RO)
        .doc("key...", "Makes the next EXEC fail if any of the keys changes first."),
];

fn auth(context: &mut Context<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    let credentials = match args.len() {
        2 if context.server.users.default.rules().takes_any_password() => {
            return Err(CommandError::NO_PASSWORD_SET);
        }
        2 => (users::DEFAULT, &args[1]),
        3 => (&args[1], &args[2]),
        _ => return Err(CommandError::SYNTAX),
    };
    context.session.log_in(context.server, credentials, &args[0], context.caller)?;
    ok(out)
}

pub(super) fn no_cluster(_: &mut Context<'_>, _: Args<'_>, _: &mut Reply) -> Outcome {
    Err(errors::NO_CLUSTER)
}

fn echo(_: &mut Context<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    out.bulk(&args[1]);
    Ok(())
}

fn hello(context: &mut Context<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    let protocol = match args.get(1).map(parse_integer) {
        None => context.session.status.protocol,
        Some(Some(2)) => Protocol::Resp2,
        Some(Some(3)) => Protocol::Resp3,
        Some(Some(_)) => return Err(CommandError::UNSUPPORTED_PROTOCOL),
        Some(None) => return Err(CommandError::PROTOCOL_NOT_AN_INTEGER),
    };
    let mut options = args.from(2);
    while !options.is_empty() {
        if options.is(0, "auth") && options.len() > 2 {
            context.session.log_in(
                context.server,
                (&options[1], &options[2]),
                &args[0],
                context.caller,
            )?;
            options = options.from(3);
        } else if options.is(0, "setname") && options.len() > 1 {
            client::set_name(context, &options[1])?;
            options = options.from(2);
        } else {
            return Err(CommandError::quoting("Syntax error in HELLO option", &options[0]));
        }
    }
    if !context.session.is_authenticated(context.server) {
        return Err(CommandError::HELLO_NO_AUTH);
    }
    context.session.status.protocol = protocol;
    out.set_protocol(protocol);
    context.session.flush_messages(context.hub(), out);

    // Clients check the name and version to learn which commands they may use.
    out.map(7);
    ["server", "redis", "version", info::REDIS_VERSION, "proto"]
        .iter()
        .for_each(|word| out.bulk(word));
    out.integer(protocol.version());
    out.bulk("id");
    out.integer(context.session.client.id as i64);
    let role = if context.server.config().replicaof.is_some() { "replica" } else { "master" };
    ["mode", "standalone", "role", role, "modules"].iter().for_each(|word| out.bulk(word));
    out.array(0);
    Ok(())
}

fn ping(context: &mut Context<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    match args.len() {
        1 | 2 if context.session.is_only_listening() => {
            out.bulks([b"pong", args.get(1).unwrap_or_default()].into_iter());
        }
        1 => out.simple("PONG"),
        2 => out.bulk(&args[1]),
        _ => return Err(CommandError::wrong_arity("ping")),
    }
    Ok(())
}

fn select(context: &mut Context<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    context.session.status.db = args.database(1, context.server.shards.layout().databases)?;
    ok(out)
}
