//! What has been set or loaded through the proxy. A node that is new, has restarted or has missed a
//! change gets all of it before a new link carries anything.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::{Duration, Instant};

use hashbrown::HashSet;
use resp::{Args, ReplyReader};
use script::Sha;
use tracing::warn;

use crate::wire::Wire;
use crate::{Array, Fault, Mode, Node, Parcel, Pool};

/// Past this the oldest scripts are forgotten. A client then gets `NOSCRIPT`, and sends its own again.
const SCRIPT_BYTES_MAX: usize = 32 << 20;
const SCRIPT_OVERHEAD_BYTES: usize = 100;

/// How long after giving the nodes a change a proxy may store it.
const NEWS_DELAY: Duration = Duration::from_secs(1);

/// By name, its code, or `None` once it has been deleted.
type Libraries = BTreeMap<Vec<u8>, Option<Vec<u8>>>;

#[derive(Default)]
pub(crate) struct Replay {
    /// In the order in which they were last set, since one may limit another.
    pub(crate) settings: Vec<(Vec<u8>, Vec<u8>)>,
    pub(crate) libraries: Libraries,
    scripts: VecDeque<(Sha, Box<[u8]>)>,
    digests: HashSet<Sha>,
    script_bytes: usize,
}

impl Replay {
    fn add_libraries(&self, parcel: &mut Parcel) {
        for (name, code) in &self.libraries {
            match code {
                Some(code) => parcel.add("FUNCTION LOAD REPLACE", &[code]),
                None => parcel.add("FUNCTION DELETE", &[name]),
            };
        }
    }

    /// With the number of the first script.
    fn parcel(&self) -> (Parcel, usize) {
        let mut parcel = Parcel::default();
        self.settings.iter().for_each(|(name, value)| _ = parcel.add("CONFIG SET", &[name, value]));
        self.add_libraries(&mut parcel);
        let scripts = parcel.count;
        self.scripts.iter().for_each(|(_, body)| _ = parcel.add("SCRIPT LOAD", &[body]));
        (parcel, scripts)
    }
}

/// The errors among the first `count` replies, but for those that say that a library is gone already.
fn refusals<'a>(node: &'a Node, parcel: &'a Parcel, count: usize) -> impl Iterator<Item = Fault> {
    let faults = (0..count).filter_map(|number| parcel.answer(node, number).err());
    faults.filter(|fault| fault.cause() != "ERR Library not found")
}

/// Whether the node may take later what it has now refused.
fn is_passing(fault: &Fault) -> bool {
    !fault.is_refusal()
        || ["BUSY ", "LOADING ", "OOM "].iter().any(|it| fault.cause().starts_with(it))
}

impl Node {
    pub(crate) fn lacks_replay(&self) -> bool {
        self.identity.lock().prepared.is_none()
    }

    pub(crate) fn miss_change(&self) {
        let mut identity = self.identity.lock();
        (identity.prepared, identity.misses) = (None, identity.misses + 1);
    }

    /// For the outcome of a change that has been recorded. A node that did not take it serves nothing
    /// until it has.
    fn note_outcome(&self, fault: &Fault) {
        self.miss_change();
        if !fault.is_refusal() {
            self.set_down(fault.cause());
        }
    }
}

impl Array {
    pub(crate) async fn replay_to(&self, node: &Node, wire: &mut Wire) -> Result<(), String> {
        // Another proxy may have given it later ones.
        if self.check_permit().is_err() {
            node.miss_change();
            return Ok(());
        }
        let (run_id, misses) = {
            let identity = node.identity.lock();
            if !identity.run_id.is_empty() && identity.prepared.as_ref() == Some(&identity.run_id) {
                return Ok(());
            }
            (identity.run_id.clone(), identity.misses)
        };
        let ((mut parcel, scripts), patience) =
            (self.replay.lock().parcel(), self.config().read_timeout);
        wire.exchange(&mut parcel, patience).await?;
        let is_complete = !refusals(node, &parcel, parcel.count).any(|fault| is_passing(&fault));
        // A script may never have compiled anywhere.
        for fault in refusals(node, &parcel, scripts).filter(|fault| !is_passing(fault)) {
            warn!(
                node = &*node.name(),
                error = fault.cause(),
                "a node refused a part of its replay"
            );
        }
        let mut identity = node.identity.lock();
        identity.replayed_at = Some(Instant::now());
        identity.prepared = (is_complete && identity.misses == misses).then_some(run_id);
        Ok(())
    }

    /// Takes the settings and libraries of another proxy, which has given them to the nodes. But we may have just
    /// replayed the old ones over them, since they were last `known` to be right.
    pub(crate) fn take_replay(
        &self,
        Replay { settings, libraries, .. }: Replay,
        known: Option<Instant>,
    ) {
        let replay = &mut *self.replay.lock();
        if (&replay.settings, &replay.libraries) != (&settings, &libraries) {
            (replay.settings, replay.libraries) = (settings, libraries);
            for node in self.topology().nodes() {
                let replayed_at = node.identity.lock().replayed_at;
                if replayed_at.zip(known).is_none_or(|(at, known)| at + NEWS_DELAY > known) {
                    node.miss_change();
                }
            }
        }
    }

    pub fn forget_scripts(&self) {
        let replay = &mut *self.replay.lock();
        (replay.scripts, replay.digests, replay.script_bytes) = Default::default();
    }

    /// Returns whether it is new.
    pub fn remember_script(&self, body: &[u8]) -> bool {
        let (sha, replay) = (Sha::of(body), &mut *self.replay.lock());
        if !replay.digests.insert(sha) {
            return false;
        }
        replay.script_bytes += body.len() + SCRIPT_OVERHEAD_BYTES;
        while replay.script_bytes > SCRIPT_BYTES_MAX
            && let Some((oldest, body)) = replay.scripts.pop_front()
        {
            replay.digests.remove(&oldest);
            replay.script_bytes -= body.len() + SCRIPT_OVERHEAD_BYTES;
        }
        replay.scripts.push_back((sha, body.into()));
        true
    }
}

impl Pool {
    /// Loads a script on every node. Each parcel has a node's reply; one that is down gets it later.
    pub fn load_script(&self, body: &[u8], mode: Mode) -> Vec<Parcel> {
        let load = |node: &Arc<Node>| {
            let mut parcel = Parcel::of("SCRIPT LOAD", &[body]).unrouted();
            if node.is_down() {
                node.miss_change();
            }
            self.send(node, mode, &mut parcel);
            parcel
        };
        self.pin().nodes().iter().map(load).collect()
    }

    /// `CONFIG SET`, on all nodes or none. One that is down gets it when it is back. An error that
    /// every node would give is returned as it came.
    pub async fn set_on_nodes(
        &self,
        pairs: &[(&[u8], &[u8])],
    ) -> Result<Result<(), Vec<u8>>, Fault> {
        let _turn = self.begin_change().await?;
        let nodes = self.array.topology().nodes().to_vec();
        let names: Vec<_> = pairs.iter().map(|(name, _)| *name).collect();
        let words: Vec<_> = pairs.iter().flat_map(|(name, value)| [*name, *value]).collect();
        let change = |_| {
            let mut parcel = Parcel::of("CONFIG GET", &names);
            parcel.add("CONFIG SET", &words);
            parcel
        };
        let parcels = self.ask_each(&nodes, Mode::PLAIN, change).await;
        let outcomes: Vec<_> =
            nodes.iter().zip(&parcels).map(|(node, it)| it.answer(node, 1)).collect();
        let has_succeeded = outcomes.iter().any(Result::is_ok);
        let faults = || {
            outcomes
                .iter()
                .zip(&parcels)
                .filter_map(|(it, parcel)| Some((it.as_ref().err()?, parcel)))
        };
        let refusal = faults().find(|(fault, _)| fault.is_refusal());
        match refusal {
            Some((_, parcel)) if !has_succeeded => return Ok(Err(parcel.reply(1)?.into())),
            None if !has_succeeded => {
                return Err(faults().next().expect("there is a node").0.clone());
            }
            Some((fault, _)) => {
                let old = |node: usize| {
                    parcels[node].reply(0).ok().and_then(|it| ReplyReader::new(it).bulks())
                };
                let undo = |node: usize| match old(node) {
                    Some(old) if outcomes[node].is_ok() => Parcel::of("CONFIG SET", &old),
                    _ => Parcel::default(),
                };
                self.ask_each(&nodes, Mode::PLAIN, undo).await;
                return Err(fault.clone());
            }
            None => {}
        }
        for (name, value) in pairs {
            let (settings, name) =
                (&mut self.array.replay.lock().settings, name.to_ascii_lowercase());
            settings.retain(|(earlier, _)| *earlier != name);
            settings.push((name, value.to_vec()));
        }
        for (node, outcome) in nodes.iter().zip(&outcomes) {
            outcome.as_ref().err().inspect(|fault| node.note_outcome(fault));
        }
        self.array.save_replay().await.map(Ok)
    }

    /// Runs a `FUNCTION` command that changes libraries on one node, and then gives that node's
    /// libraries to the others. Unlike a dump, their source suits every version. Returns its reply.
    pub async fn change_libraries(&self, request: Args<'_>) -> Result<Vec<u8>, Fault> {
        let _turn = self.begin_change().await?;
        let (nodes, first) =
            (self.array.topology().nodes().to_vec(), self.array.topology().any_node_from(0));
        let before = self.libraries_of(&nodes[first]).await.map_err(Fault::beforehand)?;
        let mut change = Parcel::default();
        change.push(request.iter());
        let reply = self.ask(&nodes[first], Mode::PLAIN, change).await.reply(0)?.to_vec();
        if reply.starts_with(b"-") {
            return Ok(reply);
        }
        let after = self.libraries_of(&nodes[first]).await?;
        self.array
            .replay
            .lock()
            .libraries
            .extend(before.into_keys().map(|name| (name, None)).chain(after));
        let saved = self.array.save_replay().await;

        let update = |node| {
            let mut parcel = Parcel::default();
            if node != first {
                if request.is(1, "flush") {
                    parcel.push(request.iter());
                }
                self.array.replay.lock().add_libraries(&mut parcel);
            }
            parcel
        };
        let (parcels, mut outcome) =
            (self.ask_each(&nodes, Mode::PLAIN, update).await, saved.map(|()| reply));
        for (node, parcel) in nodes.iter().zip(&parcels) {
            for fault in refusals(node, parcel, parcel.count).take(1) {
                node.note_outcome(&fault);
                outcome = if fault.is_refusal() { Err(fault) } else { outcome };
            }
        }
        outcome
    }

    /// Makes a node's libraries part of the replay, however they came there.
    pub(crate) async fn adopt_libraries(&self, node: &Arc<Node>) -> Result<(), Fault> {
        let libraries = self.libraries_of(node).await?;
        self.array.replay.lock().libraries.extend(libraries);
        Ok(())
    }

    async fn libraries_of(&self, node: &Arc<Node>) -> Result<Libraries, Fault> {
        let library = |reply: &mut ReplyReader<'_>| {
            let (mut name, mut code) = (None, None);
            for _ in 0..reply.array()? / 2 {
                match reply.bulk()? {
                    b"library_name" => name = reply.bulk(),
                    b"library_code" => code = reply.bulk(),
                    _ => _ = reply.encoded()?,
                }
            }
            Some((name?.to_vec(), Some(code?.to_vec())))
        };
        let parcel = self.ask(node, Mode::PLAIN, Parcel::of("FUNCTION LIST WITHCODE", &[])).await;
        parcel.read(node, |reply| (0..reply.array()?).map(|_| library(reply)).collect())
    }
}
