//! `CLIENT`.

use std::fmt::Write;
use std::sync::Arc;
use std::time::Instant;

use resp::parse_integer;

use super::prelude::*;
use super::tracking::redirect_of;
use crate::Server;
use crate::clients::{Client, Role};
use crate::session::Replies;
use crate::tracking::Scope;
use crate::users::{DEFAULT, User};

const OWN: &[Flags] = &[NOSCRIPT, ANY_STATE];
const OTHERS: &[Flags] = &[ADMIN, NOSCRIPT, ANY_STATE];

/// The longest name or library label.
const LABEL_BYTES_MAX: usize = 64 * 1024;

pub(super) const COMMANDS: &[FrontCommand] = &[
    FrontCommand::new("client|getname", Exactly(2), Plain(getname))
        .flags(OWN)
        .doc("", "Reads the connection's name."),
    FrontCommand::new("client|id", Exactly(2), Plain(id))
        .flags(OWN)
        .doc("", "Reads the connection's number."),
    FrontCommand::new("client|info", Exactly(2), Plain(info))
        .flags(OWN)
        .doc("", "Describes this connection."),
    FrontCommand::new("client|kill", AtLeast(3), Plain(kill)).flags(OTHERS).doc(
        "<address | <ID id | TYPE type | USER name | ADDR address | LADDR address | SKIPME yes-or-no>...>",
        "Closes the connections that match every filter.",
    ),
    FrontCommand::new("client|list", AtLeast(2), Plain(list))
        .flags(OTHERS)
        .doc("[TYPE type | ID id...]", "Describes connections, one to a line."),
    FrontCommand::new("client|no-evict", Exactly(3), Plain(no_evict))
        .flags(OTHERS)
        .doc("<ON | OFF>", "Sets the flag `e`. No client is ever evicted for its memory."),
    FrontCommand::new("client|reply", Exactly(3), Plain(reply))
        .flags(OWN)
        .doc("<ON | OFF | SKIP>", "Turns replies off, for good or for one command."),
    FrontCommand::new("client|setinfo", Exactly(4), Plain(setinfo))
        .flags(OWN)
        .doc("<LIB-NAME name | LIB-VER version>", "Records which library the client uses."),
    FrontCommand::new("client|setname", Exactly(3), Plain(setname))
        .flags(OWN)
        .doc("name", "Names the connection."),
];

fn getname(context: &mut Context<'_>, _: Args<'_>, out: &mut Reply) -> Outcome {
    let labels = context.session.client.labels.lock();
    out.bulk_or_null(Some(labels.name.as_bytes()).filter(|name| !name.is_empty()));
    Ok(())
}

fn setname(context: &mut Context<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    set_name(context, &args[2])?;
    ok(out)
}

pub(super) fn set_name(context: &mut Context<'_>, name: &[u8]) -> Outcome {
    context.session.client.labels.lock().name = label(name, CommandError::INVALID_CLIENT_NAME)?;
    Ok(())
}

/// `SETINFO` is from Redis 7.2, but current client libraries send it on every connection.
fn setinfo(context: &mut Context<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    let mut labels = context.session.client.labels.lock();
    let field = if args.is(2, "lib-name") {
        &mut labels.library_name
    } else if args.is(2, "lib-ver") {
        &mut labels.library_version
    } else {
        return Err(CommandError::quoting("Unrecognized option", &args[2]));
    };
    *field = label(&args[3], CommandError::invalid_label(&args[2]))?;
    ok(out)
}

/// A label has no spaces or line breaks, so it cannot pass for another field of `CLIENT LIST`.
fn label(text: &[u8], invalid: CommandError) -> Result<String, CommandError> {
    if text.len() > LABEL_BYTES_MAX {
        return Err(CommandError::LABEL_TOO_LONG);
    }
    let is_valid = text.iter().all(u8::is_ascii_graphic);
    if is_valid { Ok(String::from_utf8_lossy(text).into_owned()) } else { Err(invalid) }
}

fn id(context: &mut Context<'_>, _: Args<'_>, out: &mut Reply) -> Outcome {
    out.integer(context.session.client.id as i64);
    Ok(())
}

fn no_evict(context: &mut Context<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    context.session.status.no_evict = choose(args, 2, &[("on", true), ("off", false)])?;
    ok(out)
}

fn reply(context: &mut Context<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    let modes = [("on", Replies::On), ("off", Replies::Off), ("skip", Replies::SkipNext)];
    let (mode, session) = (choose(args, 2, &modes)?, &mut *context.session);
    if mode != Replies::SkipNext || session.replies != Replies::Off {
        session.replies = mode;
    }
    // Inside `EXEC` the array of replies has already been announced.
    if mode == Replies::On || session.status.queued.is_some() {
        out.ok();
    }
    Ok(())
}

fn info(context: &mut Context<'_>, _: Args<'_>, out: &mut Reply) -> Outcome {
    let client = context.session.client.clone();
    describe_all(context, &[client], out)
}

fn list(context: &mut Context<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    let registry = &context.server.clients;
    let clients = if args.len() > 3 && args.is(2, "id") {
        let ids = args.from(3).iter().map(parse_integer).collect::<Option<Vec<i64>>>();
        let ids = ids.ok_or(CommandError::INVALID_CLIENT_ID)?;
        ids.into_iter().filter_map(|id| registry.get(id as u64)).collect()
    } else if args.len() == 2 || (args.len() == 4 && args.is(2, "type")) {
        let filter =
            Filter { kind: args.get(3).map(Kind::parse).transpose()?, ..Filter::default() };
        filter.select(context.server)
    } else {
        return Err(CommandError::SYNTAX);
    };
    describe_all(context, &clients, out)
}

fn kill(context: &mut Context<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    let own_id = context.session.client.id;
    let is_old_form = args.len() == 3;
    let filter = match is_old_form {
        true => Filter { peer: args.get(2), ..Filter::default() },
        false => Filter::parse(context.server, args.from(2), own_id)?,
    };
    let mut killed = 0;
    for client in filter.select(context.server) {
        // The caller still gets this reply.
        context.session.closing |= client.id == own_id;
        killed += usize::from(client.id == own_id || context.server.clients.kill(&client));
    }
    match (is_old_form, killed) {
        (true, 0) => return Err(CommandError::NO_SUCH_CLIENT),
        (true, _) => out.ok(),
        (false, _) => out.count(killed),
    }
    Ok(())
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Kind {
    Normal,
    Master,
    Replica,
    PubSub,
}

impl Kind {
    fn of(client: &Client) -> Self {
        let status = client.status.lock();
        match status.role {
            Role::Primary => Self::Master,
            Role::Replica => Self::Replica,
            Role::Client if status.subscriptions.is_empty() => Self::Normal,
            Role::Client => Self::PubSub,
        }
    }

    fn parse(name: &[u8]) -> Result<Self, CommandError> {
        match &*name.to_ascii_lowercase() {
            b"normal" => Ok(Self::Normal),
            b"master" => Ok(Self::Master),
            b"replica" | b"slave" => Ok(Self::Replica),
            b"pubsub" => Ok(Self::PubSub),
            _ => Err(CommandError::quoting("Unknown client type", name)),
        }
    }
}

#[derive(Default)]
struct Filter<'a> {
    id: Option<u64>,
    except_id: Option<u64>,
    kind: Option<Kind>,
    peer: Option<&'a [u8]>,
    local: Option<&'a [u8]>,
    user: Option<Arc<User>>,
}

impl<'a> Filter<'a> {
    fn parse(server: &Server, options: Args<'a>, own_id: u64) -> Result<Self, CommandError> {
        let mut filter = Self { except_id: Some(own_id), ..Self::default() };
        for at in (0..options.len()).step_by(2) {
            let value = options.word(at + 1)?;
            match &*options[at].to_ascii_lowercase() {
                b"id" => {
                    filter.id =
                        Some(options.count(at + 1, 1, CommandError::CLIENT_ID_NOT_POSITIVE)? as u64)
                }
                b"type" => filter.kind = Some(Kind::parse(value)?),
                b"addr" => filter.peer = Some(value),
                b"laddr" => filter.local = Some(value),
                b"user" => {
                    let unknown = || CommandError::quoting("No such user", value);
                    filter.user = Some(server.users.get(value).ok_or_else(unknown)?);
                }
                b"skipme" => {
                    filter.except_id =
                        choose(options, at + 1, &[("yes", Some(own_id)), ("no", None)])?
                }
                _ => return Err(CommandError::SYNTAX),
            }
        }
        Ok(filter)
    }

    /// Oldest first.
    fn select(&self, server: &Server) -> Vec<Arc<Client>> {
        let mut clients = server.clients.all();
        clients.retain(|client| {
            self.id.is_none_or(|id| id == client.id)
                && self.except_id != Some(client.id)
                && self.kind.is_none_or(|kind| kind == Kind::of(client))
                && self.peer.is_none_or(|peer| peer == client.endpoints.peer.as_bytes())
                && self.local.is_none_or(|local| local == client.endpoints.local.as_bytes())
                && self.user.as_ref().is_none_or(|user| {
                    Arc::ptr_eq(
                        user,
                        client.labels.lock().user.as_ref().unwrap_or(&server.users.default),
                    )
                })
        });
        clients.sort_unstable_by_key(|client| client.id);
        clients
    }
}

fn describe_all(context: &mut Context<'_>, clients: &[Arc<Client>], out: &mut Reply) -> Outcome {
    let now = Instant::now();
    context.session.status.last_active = now;
    context.session.publish();
    let mut text = String::new();
    for client in clients {
        describe(context.server, client, now, &mut text);
        if text.len() > out.room() {
            break;
        }
    }
    out.verbatim(text);
    Ok(())
}

/// Redis 7.0's fields in its order, then the library's labels and the worker. A connection holds
/// no buffers while it is idle, so the fields about their spare room are zero.
pub(crate) fn describe(server: &Server, client: &Client, now: Instant, text: &mut String) {
    let (is_blocked, status) = (client.is_blocked(), *client.status.lock());
    let (labels, endpoints) = (client.labels.lock(), &client.endpoints);
    let flags = [
        (status.is_monitor, 'O'),
        (status.role == Role::Replica, 'S'),
        (status.role == Role::Primary, 'M'),
        (!status.subscriptions.is_empty(), 'P'),
        (status.queued.is_some(), 'x'),
        (is_blocked, 'b'),
        (status.tracking.is_some(), 't'),
        (status.tracking.is_some_and(|it| it.is_redirect_broken), 'R'),
        (status.tracking.is_some_and(|it| it.scope == Scope::Prefixes), 'B'),
        (endpoints.is_unix, 'U'),
        (status.no_evict, 'e'),
    ];
    let flags: String =
        flags.into_iter().filter_map(|(is_set, flag)| is_set.then_some(flag)).collect();
    _ = writeln!(
        text,
        "id={} addr={} laddr={} fd={} name={} age={} idle={} flags={} db={} sub={} psub={} ssub={} \
         multi={} qbuf={} qbuf-free=0 argv-mem=0 multi-mem={} rbs=0 rbp=0 obl=0 oll={} omem={} \
         tot-mem={} events={} cmd={} user={} redir={} resp={} lib-name={} lib-ver={} io-thread={}",
        client.id,
        endpoints.peer,
        endpoints.local,
        endpoints.fd,
        labels.name,
        (now - client.connected).as_secs(),
        (now - status.last_active).as_secs(),
        if flags.is_empty() { "N" } else { &flags },
        status.db,
        status.subscriptions.channels,
        status.subscriptions.patterns,
        status.subscriptions.shard_channels,
        status.queued.map_or(-1, |queued| queued as i64),
        status.input_bytes,
        status.transaction_bytes,
        usize::from(status.output_bytes > 0),
        status.output_bytes,
        status.memory().limited + status.memory().backlog,
        if status.output_bytes > 0 { "rw" } else { "r" },
        status.last_command.map_or("NULL", |id| server.command_name(id)),
        labels.user.as_ref().map_or(DEFAULT, |user| &user.name).escape_ascii(),
        redirect_of(status.tracking),
        status.protocol.version(),
        labels.library_name,
        labels.library_version,
        client.worker,
    );
}
