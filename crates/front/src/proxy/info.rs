//! `INFO` of a proxy: its own clients and commands, the data of all its nodes, and the array.

use std::collections::{BTreeMap, HashMap};
use std::fmt::{Display, Write};
use std::sync::Arc;

use array::{Array, Fault, Mode, Node, Parcel, SharingReport};
use commands::Outcome;
use notify::Topic;
use resp::Requests;
use shard::Held;

use super::{Call, Routes, own};
use crate::Server;
use crate::handlers::info::{human_bytes, is_asked_for, sections};

pub(super) const ROUTES: Routes = &[("info", own!(info))];

/// How the values that the nodes give for a field become one.
#[derive(Clone, Copy)]
enum Rule {
    Sum,
    Bytes,
    Least,
    /// The one that differs from this, if any does.
    Unless(&'static str),
}

const MEMORY: &[(&str, Rule)] = &[
    ("used_memory", Rule::Bytes),
    ("used_memory_rss", Rule::Bytes),
    ("used_memory_peak", Rule::Bytes),
    ("used_memory_dataset", Rule::Sum),
    ("maxmemory", Rule::Bytes),
    // Job queues ask, and warn if any key can be evicted.
    ("maxmemory_policy", Rule::Unless("noeviction")),
];

const PERSISTENCE: &[(&str, Rule)] = &[
    // Some clients send nothing until this is 0, and one node must not keep them from the others.
    ("loading", Rule::Least),
    ("rdb_changes_since_last_save", Rule::Sum),
    ("rdb_bgsave_in_progress", Rule::Unless("0")),
    ("rdb_last_save_time", Rule::Least),
    ("rdb_last_bgsave_status", Rule::Unless("ok")),
];

const SUMMED_STATS: &[&str] = &["expired_keys", "evicted_keys", "keyspace_hits", "keyspace_misses"];

/// About the store, and so for `ARRAY INSTANCE node INFO`.
const LEFT_OUT: &[&str] = &["NDS", "Shards", "ZeroMQ", "ExpiryStream"];

/// The fields of each node that answered.
struct Nodes<'a>(Vec<HashMap<&'a str, &'a str>>);

async fn info(call: Call<'_>) -> Outcome {
    let (server, array, topology) = (call.worker.server, call.pool.array, call.pool.pin());
    let needs_nodes =
        ["Memory", "Persistence", "Stats", "Keyspace"].iter().any(|it| is_asked_for(call.args, it));
    let nodes = if needs_nodes { topology.nodes() } else { &[] };
    let parcels =
        call.pool.ask_each(nodes, Mode::PLAIN, |_| Parcel::of("INFO", &[]).unrouted()).await;
    let nodes =
        Nodes(nodes.iter().zip(&parcels).filter_map(|(node, it)| fields(node, it)).collect());

    let (requests, request) = Requests::copy_of(call.args);
    let own = move |held: &mut Held<'_>| sections(server, held, requests.args(request));
    let mut sections = call.worker.shard.hold(server.shards.all(), own).await;
    sections.retain(|(title, _)| !LEFT_OUT.contains(title));
    for (title, text) in &mut sections {
        match *title {
            "Memory" => *text = nodes.section(MEMORY),
            "Persistence" => *text = nodes.section(PERSISTENCE),
            "Stats" => *text = text.lines().map(|line| nodes.stat(array, line)).collect(),
            "Keyspace" => *text = nodes.keyspace(),
            _ => {}
        }
    }
    if is_asked_for(call.args, "Array") {
        let place =
            sections.iter().position(|(title, _)| *title == "Keyspace").unwrap_or(sections.len());
        sections.insert(place, ("Array", array_section(array)));
    }
    call.out.verbatim(crate::handlers::info::page(&sections));
    Ok(())
}

fn fields<'a>(node: &Node, answer: &'a Parcel) -> Option<HashMap<&'a str, &'a str>> {
    let text = answer.read(node, |reply| str::from_utf8(reply.bulk()?).ok()).ok()?;
    Some(text.lines().filter_map(|line| line.split_once(':')).collect())
}

/// What a node says that it holds.
#[derive(Clone, Copy)]
pub struct NodeUsage {
    pub keys: u64,
    pub bytes: u64,
}

impl Server {
    /// Asks at once, whether or not the future is awaited.
    pub fn node_usage(
        &self,
        array: usize,
        node: Arc<Node>,
    ) -> impl Future<Output = Option<NodeUsage>> + use<> {
        self.on_first_worker(move |worker| async move {
            let question = Parcel::of("INFO", &[]).unrouted();
            let answer = worker.pools[array].ask(&node, Mode::PLAIN, question).await;
            let nodes = Nodes(vec![fields(&node, &answer)?]);
            let keys = nodes.databases().values().map(|[keys, ..]| keys).sum::<u128>();
            Some(NodeUsage { keys: keys as u64, bytes: nodes.sum("used_memory") })
        })
    }
}

fn field(name: impl Display, value: impl Display) -> String {
    format!("{name}:{value}\r\n")
}

impl Nodes<'_> {
    fn values(&self, name: &str) -> impl Iterator<Item = &str> {
        self.0.iter().filter_map(move |fields| fields.get(name).copied())
    }

    fn numbers(&self, name: &str) -> impl Iterator<Item = u64> {
        self.values(name).filter_map(|value| value.parse().ok())
    }

    fn sum(&self, name: &str) -> u64 {
        self.numbers(name).fold(0, u64::saturating_add)
    }

    fn section(&self, fields: &[(&str, Rule)]) -> String {
        let write = |&(name, rule): &(&str, Rule)| match rule {
            Rule::Sum => field(name, self.sum(name)),
            Rule::Bytes => {
                field(name, self.sum(name))
                    + &field(format_args!("{name}_human"), human_bytes(self.sum(name) as usize))
            }
            Rule::Least => field(name, self.numbers(name).min().unwrap_or(0)),
            Rule::Unless(usual) => {
                field(name, self.values(name).find(|it| *it != usual).unwrap_or(usual))
            }
        };
        fields.iter().filter(|(name, _)| self.values(name).next().is_some()).map(write).collect()
    }

    fn stat(&self, array: &Array, line: &str) -> String {
        match line.split(':').next().unwrap_or_default() {
            name if SUMMED_STATS.contains(&name) => field(name, self.sum(name)),
            name @ "pubsub_channels" => field(name, array.hub().active_count(Topic::Channel)),
            name @ "pubsub_patterns" => field(name, array.hub().active_count(Topic::Pattern)),
            name @ "pubsubshard_channels" => {
                field(name, array.hub().active_count(Topic::ShardChannel))
            }
            _ => format!("{line}\r\n"),
        }
    }

    /// Each one's keys, those with a deadline, and the sum of their times to live.
    fn databases(&self) -> BTreeMap<usize, [u128; 3]> {
        let mut databases = BTreeMap::<usize, [u128; 3]>::new();
        for (name, value) in self.0.iter().flatten() {
            let Some(Ok(db)) = name.strip_prefix("db").map(str::parse) else { continue };
            let number =
                |name| value.split(',').find_map(|it| it.strip_prefix(name)?.parse::<u64>().ok());
            let [keys, expires, ttl] =
                ["keys=", "expires=", "avg_ttl="].map(|it| u128::from(number(it).unwrap_or(0)));
            let sums = databases.entry(db).or_default();
            *sums = [sums[0] + keys, sums[1] + expires, sums[2].saturating_add(ttl * expires)];
        }
        databases
    }

    fn keyspace(&self) -> String {
        let line = |(db, [keys, expires, ttls]): (usize, [u128; 3])| {
            field(
                format_args!("db{db}"),
                format_args!("keys={keys},expires={expires},avg_ttl={}", ttls / expires.max(1)),
            )
        };
        self.databases().into_iter().map(line).collect()
    }
}

fn array_section(array: &Array) -> String {
    // In this order, a rehash that has finished never shows with its previous ring.
    let (rehash, topology, mut text) = (array.rehash_report(), array.topology(), String::new());
    let one_line = |fault: Option<Fault>| {
        fault.map_or(String::new(), |it| it.to_string().replace(['\r', '\n'], " "))
    };
    let fields: [(&str, &dyn Display); 13] = [
        ("name", &array.config().label().to_owned()),
        ("nodes", &topology.current().len()),
        ("previous_nodes", &topology.previous().count()),
        ("epoch", &topology.epoch()),
        ("ring_in_effect", &u8::from(topology.is_open())),
        ("nodes_down", &topology.nodes().iter().filter(|node| node.is_down()).count()),
        ("rehash_in_progress", &u8::from(rehash.is_running)),
        ("rehash_total_keys", &rehash.total_keys),
        ("rehash_scanned_keys", &rehash.scanned_keys),
        ("rehash_stray_keys", &rehash.stray_keys),
        ("rehash_error", &one_line(rehash.fault)),
        ("moved_keys", &rehash.moved_keys),
        ("moved_bytes", &rehash.moved_bytes),
    ];
    fields.iter().for_each(|(name, value)| text += &field(format_args!("array_{name}"), value));
    if let count @ 1.. = array.config().sentinels.len() {
        text +=
            &(field("array_sentinels", count) + &field("array_sentinels_up", array.sentinels_up()));
    }
    if let Some(SharingReport { fault, proxies, is_leader }) = array.sharing_report() {
        text += &field("array_lease", u8::from(fault.is_none()));
        text += &field(
            "array_lease_error",
            fault.as_ref().map_or("", Fault::cause).replace(['\r', '\n'], " "),
        );
        text += &(field("array_proxies", proxies) + &field("array_leader", u8::from(is_leader)));
    }
    for (index, node) in topology.nodes().iter().enumerate() {
        let (report, weight) = (node.report(), topology.line(index).map_or(0, |line| line.weight));
        _ = write!(
            text,
            "array_node{index}:name={},address={},weight={weight},state={},requests={},failed={},connections={},server={},successions={}\r\n",
            node.name(),
            node.line().address,
            report.state,
            report.requests,
            report.failed,
            report.connections,
            report.address.as_ref().map(ToString::to_string).unwrap_or_default(),
            report.successions,
        );
    }
    text
}
