//! Settings, scripts, libraries and saving, through a proxy.

use std::sync::Arc;

use array::{Mode, Node, Parcel};
use commands::{CommandError, Outcome};
use config::{Peer, Scope};
use resp::{Item, ReplyReader};
use shard::Held;

use super::{Call, Routes, error, own, passed};
use crate::errors;
use crate::handlers::matching_settings;

pub(super) const ROUTES: Routes = &[
    ("bgsave", own!(on_all)),
    ("client|tracking", own!(tracking)),
    ("config|get", own!(config_get)),
    ("config|resetstat", own!(resetstat)),
    ("config|set", own!(config_set)),
    ("function|delete", own!(change_libraries)),
    ("function|dump", own!(on_any)),
    ("function|flush", own!(change_libraries)),
    ("function|kill", own!(kill)),
    ("function|list", own!(on_any)),
    ("function|load", own!(change_libraries)),
    ("function|restore", own!(change_libraries)),
    ("function|stats", own!(on_any)),
    ("lastsave", own!(lastsave)),
    ("nds|clearstats", own!(on_all)),
    ("nds|flush", own!(on_all)),
    ("nds|memkeys", own!(for_one_node)),
    ("nds|preload", own!(on_all)),
    ("nds|snapshot", own!(on_all)),
    ("psync", own!(for_one_node)),
    ("replconf", own!(for_one_node)),
    ("replicaof", own!(for_one_node)),
    ("save", own!(on_all)),
    ("script|exists", own!(script_exists)),
    ("script|flush", own!(script_flush)),
    ("script|kill", own!(kill)),
    ("script|load", own!(script_load)),
    ("slaveof", own!(for_one_node)),
    ("sync", own!(for_one_node)),
];

impl Call<'_> {
    /// Runs the request on every node, and answers as they all do. An error names its node, unless it
    /// is that of all.
    pub(super) async fn agree(&mut self, nodes: &[Arc<Node>]) -> Outcome {
        let parcels = self.ask_all(nodes).await?;
        if !parcels
            .iter()
            .all(|it| it.reply(0).is_ok_and(|reply| parcels[0].reply(0).ok() == Some(reply)))
        {
            nodes
                .iter()
                .zip(&parcels)
                .try_for_each(|(node, it)| it.answer(node, 0).map(drop))
                .map_err(error)?;
        }
        self.pass_on(&parcels[0])
    }

    async fn ask_any(&self, parcel: Parcel) -> Parcel {
        let topology = self.pool.pin();
        self.pool
            .ask(&topology.nodes()[topology.any_node_from(0)], self.mode(), parcel.unrouted())
            .await
    }
}

/// Waits for parcels that have been sent, and keeps those that got a reply. Fails if none did.
async fn answered(mut parcels: Vec<Parcel>) -> Result<Vec<Parcel>, CommandError> {
    for parcel in &mut parcels {
        parcel.wait().await;
    }
    let fault = parcels.iter().find_map(|parcel| parcel.reply(0).err());
    parcels.retain(|parcel| parcel.reply(0).is_ok());
    fault.filter(|_| parcels.is_empty()).map_or(Ok(parcels), |fault| Err(error(fault)))
}

fn is_error(parcel: &Parcel) -> bool {
    parcel.reply(0).is_ok_and(|reply| reply.starts_with(b"-"))
}

async fn on_all(mut call: Call<'_>) -> Outcome {
    let topology = call.pool.pin();
    call.agree(topology.nodes()).await
}

async fn on_any(mut call: Call<'_>) -> Outcome {
    let parcel = call.ask_any(call.parcel()).await;
    call.pass_on(&parcel)
}

async fn for_one_node(_: Call<'_>) -> Outcome {
    Err(errors::FOR_ONE_NODE)
}

async fn tracking(call: Call<'_>) -> Outcome {
    call.args.is(2, "off").then(|| call.out.ok()).ok_or(errors::NO_TRACKING_IN_PROXY)
}

/// The time since which some node has not saved.
async fn lastsave(call: Call<'_>) -> Outcome {
    let (topology, mut earliest) = (call.pool.pin(), i64::MAX);
    for (node, parcel) in topology.nodes().iter().zip(call.ask_all(topology.nodes()).await?) {
        earliest = earliest.min(parcel.read(node, ReplyReader::integer).map_err(error)?);
    }
    call.out.integer(earliest);
    Ok(())
}

/// The answer that matters is that of a node that is busy.
async fn kill(mut call: Call<'_>) -> Outcome {
    // On a shared link it could be behind the script.
    let links: Vec<_> =
        call.pool.pin().nodes().iter().map(|node| call.pool.borrow(node, Mode::PLAIN)).collect();
    let mut parcels: Vec<_> = links.iter().map(|_| call.parcel().unrouted()).collect();
    links.iter().zip(&mut parcels).for_each(|(link, parcel)| link.send(parcel));
    let parcels = answered(parcels).await?;
    let is_idle = |parcel: &&Parcel| parcel.reply(0).is_ok_and(|it| it.starts_with(b"-NOTBUSY"));
    call.pass_on(parcels.iter().find(|it| !is_idle(it)).unwrap_or(&parcels[0]))
}

async fn script_load(mut call: Call<'_>) -> Outcome {
    call.pool.array.remember_script(&call.args[2]);
    let parcels = answered(call.pool.load_script(&call.args[2], call.mode())).await?;
    call.pass_on(parcels.iter().find(|it| is_error(it)).unwrap_or(&parcels[0]))
}

async fn script_flush(call: Call<'_>) -> Outcome {
    let array = call.pool.array;
    on_all(call).await.inspect(|()| array.forget_scripts())
}

/// A script exists if it does on every node.
async fn script_exists(call: Call<'_>) -> Outcome {
    let mut exist = vec![true; call.args.len() - 2];
    let parcels = call.pool.ask_each(call.pool.pin().nodes(), call.mode(), |_| call.parcel()).await;
    for parcel in answered(parcels).await? {
        let mut reply = ReplyReader::new(passed(parcel.reply(0).map_err(error)?)?);
        reply.array();
        exist.iter_mut().for_each(|exists| *exists &= reply.integer() == Some(1));
    }
    call.out.array(exist.len());
    exist.into_iter().for_each(|exists| call.out.flag(exists));
    Ok(())
}

async fn change_libraries(call: Call<'_>) -> Outcome {
    let reply = call.pool.change_libraries(call.args).await.map_err(error)?;
    passed(&reply).map(|reply| call.out.raw(reply))
}

async fn resetstat(call: Call<'_>) -> Outcome {
    call.worker.server.reset_totals();
    on_all(call).await
}

/// The proxy's own directives, and the others as a node has them.
async fn config_get(call: Call<'_>) -> Outcome {
    let config = call.worker.server.config().about_array(call.session.client.endpoints.array);
    let (mut found, patterns) = (matching_settings(&config, call.args.from(2)), call.args.from(2));
    found.retain(|(name, _)| config::scope(name) != Scope::Store);
    if patterns.iter().any(|pattern| config::scope(pattern) == Scope::Store) {
        let parcel = call.ask_any(call.parcel()).await;
        let mut reply = ReplyReader::new(passed(parcel.reply(0).map_err(error)?)?);
        let Some(Item::Array(_) | Item::Map(_)) = reply.item() else {
            return Err(errors::NODE_REPLY);
        };
        while let Some((name, value)) = reply.bulk().zip(reply.bulk()) {
            found
                .extend((config::scope(name) == Scope::Store).then(|| (name.into(), value.into())));
        }
    }
    call.out.map(found.len());
    found.iter().flat_map(|(name, value)| [name, value]).for_each(|word| call.out.bulk(word));
    Ok(())
}

async fn config_set(call: Call<'_>) -> Outcome {
    if !call.args.len().is_multiple_of(2) {
        return Err(CommandError::SYNTAX);
    }
    let (server, endpoints) = (call.worker.server, &call.session.client.endpoints);
    let (array, peer) =
        (endpoints.array, if endpoints.is_local { Peer::Local } else { Peer::Remote });
    let (for_nodes, own): (Vec<_>, Vec<_>) =
        call.args.from(2).pairs().partition(|it| config::scope(it.0) == Scope::Store);
    let own: Vec<(Vec<u8>, Vec<u8>)> =
        own.into_iter().map(|(name, value)| (name.into(), value.into())).collect();
    let changed = move || {
        let pairs: Vec<_> = own.iter().map(|(name, value)| (&name[..], &value[..])).collect();
        let loaded = server
            .config()
            .about_array(array)
            .with_changes(&pairs, peer)
            .map_err(CommandError::other)?;
        Ok::<_, CommandError>((
            loaded.config,
            own.iter().map(|it| it.0.clone()).collect::<Vec<_>>(),
        ))
    };
    changed()?;
    if !for_nodes.is_empty() {
        let outcome = call.pool.set_on_nodes(&for_nodes).await.map_err(error)?;
        outcome.or_else(|reply| passed(&reply).map(drop))?;
    }
    let apply = move |_: &mut Held<'_>| {
        let (config, names) = changed()?;
        let replaced = server.replace_config(config, names.iter().map(Vec::as_slice));
        replaced.map_err(|it| CommandError::config_not_applied(it.directive, &it.reason))
    };
    call.worker.shard.hold(server.shards.all(), apply).await?;
    call.out.ok();
    Ok(())
}
