//! `ARRAY`, in a proxy.

use array::Caution;
use commands::{CommandError, Outcome};
use config::NodeLine;
use resp::Args;

use super::{Call, Routes, error, own};
use crate::errors;

pub(super) const ROUTES: Routes = &[
    ("array|add", own!(add)),
    ("array|continuum", own!(continuum)),
    ("array|function", own!(function)),
    ("array|hosts", own!(hosts)),
    ("array|instance", own!(instance)),
    ("array|rehash", own!(rehash)),
    ("array|remove", own!(remove)),
    ("array|target", own!(target)),
];

async fn hosts(call: Call<'_>) -> Outcome {
    call.out.bulks(call.pool.pin().current().iter().map(|node| node.name().to_string()));
    Ok(())
}

async fn target(call: Call<'_>) -> Outcome {
    let topology = call.pool.pin();
    let owner = topology.owner_of(call.pool.array.locator(), &call.args[2]).map_err(error)?;
    call.out.bulk(&*topology.nodes()[owner].name());
    Ok(())
}

async fn function(call: Call<'_>) -> Outcome {
    let config = call.worker.server.config().about_array(call.session.client.endpoints.array);
    call.out.bulk(config.shown("array-function").unwrap_or_default());
    Ok(())
}

async fn continuum(call: Call<'_>) -> Outcome {
    let topology = call.pool.pin();
    let names: Vec<_> = topology.current().iter().map(|node| node.name()).collect();
    call.out.array(topology.points().len());
    for point in topology.points() {
        call.out.array(2);
        call.out.integer(point.position.into());
        call.out.bulk(&*names[point.owner as usize]);
    }
    Ok(())
}

/// The link is closed afterwards, whatever state the command has left it in.
async fn instance(mut call: Call<'_>) -> Outcome {
    let topology = call.pool.array.topology();
    let node = topology
        .find(&call.args[2])
        .ok_or_else(|| CommandError::quoting("No such node", &call.args[2]))?;
    let link = call.pool.borrow(&topology.nodes()[node], call.mode());
    drop(topology);
    call.args = call.args.from(3);
    let parcel = link.ask(call.parcel().unrouted()).await;
    call.pass_on(&parcel)
}

/// The arguments of `ADD` or `REMOVE`, without a `FORCE` after them.
fn nodes_and_caution(args: Args<'_>) -> (Vec<&[u8]>, Caution) {
    match args.len() > 3 && args.is(args.len() - 1, "force") {
        true => (args.take(args.len() - 1).from(2).iter().collect(), Caution::Force),
        false => (args.from(2).iter().collect(), Caution::Usual),
    }
}

async fn add(call: Call<'_>) -> Outcome {
    let (words, caution) = nodes_and_caution(call.args);
    let lines = words.split(|word| word.eq_ignore_ascii_case(b"and")).map(NodeLine::parse);
    let lines = lines.collect::<Result<_, _>>().map_err(CommandError::other)?;
    call.pool.add_nodes(lines, caution).await.map(|()| call.out.ok()).map_err(error)
}

async fn remove(call: Call<'_>) -> Outcome {
    let (names, caution) = nodes_and_caution(call.args);
    call.pool.remove_nodes(&names, caution).await.map(|()| call.out.ok()).map_err(error)
}

async fn rehash(call: Call<'_>) -> Outcome {
    let is_wanted = match call.args.len() {
        2 => true,
        3 if call.args.is(2, "stop") => false,
        _ => return Err(errors::REHASH_OPTION),
    };
    call.pool.want_rehash(is_wanted).await.map(|()| call.out.ok()).map_err(error)
}
