//! Several subscribers and a publisher, whose every frame must be Redis's.

use fastrand::Rng;
use ringkeep_integration::{Client, Command, Server, Value};

use super::comparison::Report;
use super::families::{publishing, weighted};
use super::grammar::Line;
use super::history::contrast;
use super::inspect::Inspect;
use super::seed_and_steps;
use super::words::pick;
use crate::subscriber::drain;

/// The last one publishes.
const CLIENTS: usize = 4;
const HISTORY_SHOWN: usize = 25;

/// None of these leaves a transaction open.
const SUBSCRIBER_LINES: &[&str] = &[
    "(SUBSCRIBE | SSUBSCRIBE) <channel>...",
    "(SUBSCRIBE | SSUBSCRIBE) <channel>...",
    "PSUBSCRIBE (<glob> | <glob> | <channel>)...",
    "PSUBSCRIBE (<glob> | <glob> | <channel>)...",
    "(UNSUBSCRIBE | SUNSUBSCRIBE) <channel>...",
    "PUNSUBSCRIBE (<glob> | <channel>)...",
    "(UNSUBSCRIBE | SUNSUBSCRIBE | PUNSUBSCRIBE)",
    "(SUBSCRIBE | SSUBSCRIBE | PSUBSCRIBE | RESET [now])",
    "PING [<channel>] [<channel>]",
    "HELLO (2 | 3 | 3 | 4)",
    "(GET <string> | SET <string> <value> | GET | NOPE | SELECT 1 | CLIENT GETNAME | PUBSUB NUMPAT)",
];

/// Sends `steps` short pipelines to both servers, Redis being the first.
pub fn compare(
    servers: [&Server; 2],
    (seed, steps): (u64, u64),
    mut before_step: impl FnMut(),
) -> Result<(), Report> {
    let parse = |text| Line::parse(0, text);
    let subscribing: Vec<_> = SUBSCRIBER_LINES.iter().copied().map(parse).collect();
    let publishing: Vec<_> = weighted(publishing::LINES).map(parse).collect();
    let mut clients = servers.map(|server| [(); CLIENTS].map(|()| server.client()));
    // RESP2 refuses HELLO to a subscriber, so few would get to RESP3 by chance.
    clients.iter_mut().flat_map(|all| &mut all[..2]).for_each(|client| _ = client.call("HELLO 3"));
    let (mut rng, mut history) = (Rng::with_seed(seed), Vec::new());
    for _ in 0..steps {
        before_step();
        let actor = if rng.bool() { CLIENTS - 1 } else { rng.usize(..CLIENTS - 1) };
        let script =
            script(if actor == CLIENTS - 1 { &publishing } else { &subscribing }, &mut rng);
        history.extend(script.iter().map(|command| format!("client {actor}: {command}\n")));
        let [expected, actual] = clients.each_mut().map(|clients| play(clients, actor, &script));
        if let Some(client) = (0..CLIENTS).find(|&client| expected[client] != actual[client]) {
            let [expected, actual] = [expected, actual].map(|all| format!("{:?}", all[client]));
            let frames = contrast(&format!("client {client} differs"), &expected, &actual);
            let recent = history[history.len().saturating_sub(HISTORY_SHOWN)..].concat();
            return Err(format!("{frames}\nafter:\n{recent}"));
        }
    }
    Ok(())
}

fn script(lines: &[Line], rng: &mut Rng) -> Vec<Command> {
    let mut script: Vec<_> = (0..rng.u8(1..=3)).map(|_| pick(rng, lines).generate(rng)).collect();
    script.retain(|command| !command.has("HELP"));
    if script.last() == Some(&"RESET".into()) && rng.bool() {
        script.push("HELLO 3".into());
    }
    if rng.u8(..6) == 0 {
        // Their order is undefined, and hard to find among the other replies of a transaction.
        script.retain(|command| !is_unordered(command));
        script.insert(0, "MULTI".into());
        script.push(if rng.u8(..5) == 0 { "DISCARD" } else { "EXEC" }.into());
    }
    // One whose order is undefined stands alone, so that it excuses no other.
    script
        .iter()
        .find(|command| is_unordered(command))
        .map_or(script.clone(), |it| vec![it.clone()])
}

fn is_unordered(command: &Command) -> bool {
    command.len() == 1 && command.name().ends_with("UNSUBSCRIBE")
        || command.keyword(1).ends_with("CHANNELS")
}

/// What each client receives, without what Redis leaves undefined.
fn play(clients: &mut [Client; CLIENTS], actor: usize, script: &[Command]) -> Vec<Vec<Value>> {
    clients[actor].send_all(script);
    let mut replies = drain(&mut clients[actor]);
    replies.iter_mut().for_each(hide_client_id);
    if script.iter().any(is_unordered) {
        sort_names(&mut replies);
    }
    let mut received: Vec<_> = clients.iter_mut().map(drain).collect();
    for messages in &mut received {
        // The patterns that match one message are served in any order.
        let is_same_message = |a: &Value, b: &Value| matches!((a.items(), b.items()), ([_, _, a @ ..], [_, _, b @ ..]) if a.len() == 2 && a == b);
        messages.chunk_by_mut(is_same_message).for_each(<[_]>::sort);
    }
    received[actor].splice(..0, replies);
    received
}

fn hide_client_id(reply: &mut Value) {
    if let Value::Array(items) | Value::Map(items) = reply {
        if let Some(at) = items.iter().position(|item| item.as_bytes() == Some(b"id")) {
            items[at + 1] = Value::Null;
        }
        items.iter_mut().for_each(hide_client_id);
    }
}

/// Sorts a list of channels, or the names in a run of confirmations, whose counts stay in place.
fn sort_names(replies: &mut [Value]) {
    let mut names: Vec<&mut Value> = Vec::new();
    for reply in replies {
        if let Value::Array(items) | Value::Push(items) = reply {
            match items.as_mut_slice() {
                [_, name, Value::Integer(_)] => names.push(name),
                channels => names.extend(channels),
            }
        }
    }
    let mut sorted: Vec<_> = names.iter().map(|name| (**name).clone()).collect();
    sorted.sort();
    names.into_iter().zip(sorted).for_each(|(place, name)| *place = name);
}

#[test]
fn subscribers_on_four_workers() {
    let servers = [Server::redis().start(), Server::start()];
    compare(servers.each_ref(), seed_and_steps(30, 3000), || ())
        .unwrap_or_else(|report| panic!("{report}"));
}
