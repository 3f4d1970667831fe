//! Ringkeep as a proxy, in front of nodes that are Ringkeep and Redis in turn.

mod administration;
mod blocking;
mod commands;
mod etcd;
mod faults;
mod messages;
mod moves;
mod placement;
mod resharding;
mod sentinels;
mod sharing;
mod traffic;
mod transactions;

use std::ops::Deref;

use ringkeep_integration::{Client, Launcher, Server, wait_until};

use crate::support::field;

/// It stands for its proxy. The first nodes are on the ring, and any others are spare.
pub struct Cluster {
    pub proxy: Server,
    pub nodes: Vec<Server>,
}

pub fn address(node: &Server) -> String {
    format!("127.0.0.1:{}", node.port())
}

pub fn node(index: usize) -> Launcher {
    if index.is_multiple_of(2) { Server::ringkeep().threads(2) } else { Server::redis() }
}

pub fn start_nodes(count: usize) -> Vec<Server> {
    (0..count).map(|index| node(index).start()).collect()
}

/// The nodes are named `n0` and so on, so that keys fall the same way in every run.
pub fn proxy_for(nodes: &[Server]) -> Launcher {
    let add = |proxy: Launcher, (index, node)| {
        proxy.set("array-node", format!("{} n{index}", address(node)))
    };
    // A machine that is busy must not make a node look hung.
    let proxy = Server::ringkeep()
        .threads(2)
        .set("array-read-timeout", 60)
        .set("array-connect-timeout", 60);
    nodes.iter().enumerate().fold(proxy.set("array-retry-interval", 5), add)
}

impl Cluster {
    /// Three nodes, and a spare one.
    pub fn start() -> Self {
        Self::with(&[])
    }

    pub fn with(directives: &[(&str, &str)]) -> Self {
        Self::over(start_nodes(4), 3, directives)
    }

    pub fn over(nodes: Vec<Server>, on_ring: usize, directives: &[(&str, &str)]) -> Self {
        let set = |proxy: Launcher, (name, value): &(&str, &str)| proxy.set(name, value);
        Self { proxy: directives.iter().fold(proxy_for(&nodes[..on_ring]), set).start(), nodes }
    }

    #[track_caller]
    pub fn add(&self, node: usize) {
        self.client().expect(format!("ARRAY ADD {} n{node}", address(&self.nodes[node])), "OK");
    }

    #[track_caller]
    pub fn rehash(&self) {
        let mut client = self.client();
        client.expect("ARRAY REHASH", "OK");
        wait_until("the rehash has finished", || array_number(&mut client, "previous_nodes") == 0);
    }

    /// A hash tag that the node now owns.
    pub fn tag_on(&self, node: usize) -> String {
        self.tags_on(node, 1).remove(0)
    }

    pub fn tags_on(&self, node: usize, count: usize) -> Vec<String> {
        let mut client = self.client();
        let tags = (0..).map(|number| format!("{{{number}}}"));
        tags.filter(|tag| target(&mut client, tag) == node).take(count).collect()
    }

    /// Tags that go from the node `source` to the spare one, when that is added.
    pub fn moving_tags(&self, source: usize, count: usize) -> Vec<String> {
        let grown = proxy_for(&self.nodes).set("array-lazy-connect", "yes").start();
        let (mut now, mut then, spare) = (self.client(), grown.client(), self.nodes.len() - 1);
        let tags = (0..).map(|number| format!("{{{number}}}"));
        tags.filter(|tag| target(&mut now, tag) == source && target(&mut then, tag) == spare)
            .take(count)
            .collect()
    }

    /// The nodes that have a key.
    pub fn holders(&self, key: &str) -> Vec<usize> {
        let has_it =
            |node: &usize| !self.nodes[*node].client().call(["OBJECT", "REFCOUNT", key]).is_nil();
        (0..self.nodes.len()).filter(has_it).collect()
    }

    #[track_caller]
    pub fn wait_for(&self, node: usize, state: &str) {
        let mut client = self.client();
        wait_until(&format!("n{node} is {state}"), || {
            let info = client.call("INFO array").text();
            let line = info.lines().find(|line| line.contains(&format!(":name=n{node},")));
            line.is_some_and(|line| field::<String>(line, "state") == state)
        });
    }

    /// Checks that each key of each database is on its owner, and so on no other node.
    #[track_caller]
    pub fn expect_every_key_in_its_place(&self) {
        let mut client = self.client();
        for (index, node) in self.nodes.iter().enumerate() {
            let mut direct = node.client();
            for db in 0..16 {
                let keys = direct.pipeline([&format!("SELECT {db}"), "KEYS *"]).remove(1).texts();
                let owners = client.pipeline(keys.iter().map(|key| ["ARRAY", "TARGET", key]));
                let stray =
                    keys.iter().zip(owners).find(|(_, owner)| owner.text() != format!("n{index}"));
                assert_eq!(stray, None, "on n{index}, in database {db}");
            }
        }
    }
}

impl Deref for Cluster {
    type Target = Server;

    fn deref(&self) -> &Server {
        &self.proxy
    }
}

pub fn target(client: &mut Client, key: &str) -> usize {
    client.call(["ARRAY", "TARGET", key]).text()[1..].parse().unwrap()
}

/// A field of `INFO array`, which asks no node.
pub fn array_field(client: &mut Client, name: &str) -> String {
    let (info, prefix) = (client.call("INFO array").text(), format!("array_{name}:"));
    info.lines().find_map(|line| line.strip_prefix(&prefix)).expect(name).into()
}

pub fn array_number(client: &mut Client, name: &str) -> u64 {
    array_field(client, name).parse().unwrap()
}

/// Every key that a whole `SCAN` returns, in order.
pub fn scan(client: &mut Client, mut between_steps: impl FnMut()) -> Vec<String> {
    let (mut cursor, mut keys) = ("0".to_owned(), Vec::new());
    loop {
        let page = client.call(["SCAN", &cursor, "COUNT", "20"]);
        cursor = page.items()[0].text();
        assert!(cursor.parse::<u64>().unwrap() < 1 << 53);
        keys.extend(page.items()[1].texts());
        if cursor == "0" {
            keys.sort();
            return keys;
        }
        between_steps();
    }
}

pub fn sorted(mut keys: Vec<String>) -> Vec<String> {
    keys.sort();
    keys
}
