//! Client-side caching. Each shard remembers who has read its keys, and this tells them of changes.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;

use keyspace::Invalidation;
use parking_lot::RwLock;
use shard::Held;

use crate::Server;
use crate::clients::{Client, Letter};
use crate::session::Session;
use crate::worker::Worker;

/// The options of `CLIENT TRACKING`.
#[derive(Clone, Copy)]
pub(crate) struct Tracking {
    pub(crate) scope: Scope,
    pub(crate) skips_own_writes: bool,
    pub(crate) redirect: Option<u64>,
    pub(crate) is_redirect_broken: bool,
    /// `CLIENT CACHING` came before the running command.
    pub(crate) is_caching_given: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Scope {
    Reads,
    OptIn,
    OptOut,
    Prefixes,
}

type Key = Box<[u8]>;

struct Tracker {
    client: Arc<Client>,
    redirect: Option<u64>,
    prefixes: BTreeSet<Key>,
}

#[derive(Default)]
pub(crate) struct Trackers(RwLock<Registry>);

#[derive(Default)]
struct Registry {
    by_id: HashMap<u64, Tracker>,
    by_prefix: BTreeMap<Key, BTreeSet<u64>>,
}

impl Trackers {
    /// How many clients track, and how many prefixes they follow.
    pub(crate) fn counts(&self) -> (usize, usize) {
        let registry = self.0.read();
        (registry.by_id.len(), registry.by_prefix.len())
    }

    pub(crate) fn prefixes_of(&self, client: &Client) -> BTreeSet<Key> {
        self.0.read().by_id.get(&client.id).map(|it| it.prefixes.clone()).unwrap_or_default()
    }

    /// Tells the shards, all of which are held, which keys to report.
    fn spread_prefixes(&self, held: &mut Held<'_>) {
        let prefixes: Vec<_> = self.0.read().by_prefix.keys().cloned().collect();
        held.keyspaces().iter_mut().for_each(|it| it.tracking.set_prefixes(prefixes.clone()));
    }
}

impl Session {
    /// `prefixes` are added to those that the client has. The caller holds every shard.
    pub(crate) fn start_tracking(
        &mut self,
        server: &Server,
        held: &mut Held<'_>,
        tracking: Tracking,
        prefixes: &[&[u8]],
    ) {
        self.status.tracking = Some(tracking);
        let mut guard = server.trackers.0.write();
        let Registry { by_id, by_prefix } = &mut *guard;
        let new =
            || Tracker { client: self.client.clone(), redirect: None, prefixes: BTreeSet::new() };
        let tracker = by_id.entry(self.client.id).or_insert_with(new);
        tracker.redirect = tracking.redirect;
        for &prefix in prefixes {
            tracker.prefixes.insert(prefix.into());
            by_prefix.entry(prefix.into()).or_default().insert(self.client.id);
        }
        drop(guard);
        if !prefixes.is_empty() {
            server.trackers.spread_prefixes(held);
        }
    }

    /// The shards forget the client as its keys change.
    pub(crate) fn stop_tracking(&mut self, server: &'static Server) {
        if self.status.tracking.take().is_none() {
            return;
        }
        let mut registry = server.trackers.0.write();
        let prefixes =
            registry.by_id.remove(&self.client.id).map(|it| it.prefixes).unwrap_or_default();
        if !prefixes.is_empty() {
            registry.by_prefix.retain(|_, followers| {
                followers.remove(&self.client.id);
                !followers.is_empty()
            });
            let spread = |held: &mut Held<'_>| server.trackers.spread_prefixes(held);
            drop(server.on_first_worker(move |worker: &Worker| {
                worker.shard.hold(server.shards.all(), spread)
            }));
        }
    }
}

impl Server {
    pub(crate) fn invalidate(&self, invalidations: Vec<Invalidation>) {
        let (registry, bytes_max) =
            (self.trackers.0.read(), self.config().client_output_buffer_limit.pubsub.hard_bytes);
        let tell = |id: u64, keys: Vec<Key>| {
            let Some(Tracker { client, redirect, .. }) = registry.by_id.get(&id) else { return };
            let letter = Letter::Invalidation { keys, is_redirected: redirect.is_some() };
            match redirect.map(|id| self.clients.get(id).ok_or(id)) {
                None => client.post(letter, bytes_max),
                Some(Ok(other)) => other.post(letter, bytes_max),
                Some(Err(id)) => client.post(Letter::RedirectBroken(id), bytes_max),
            }
        };
        // As in Redis, a follower gets the keys of one prefix together.
        let mut broadcasts = BTreeMap::<(&[u8], u64), BTreeSet<Key>>::new();
        for invalidation in invalidations {
            match invalidation {
                Invalidation::Read { key, readers, writer } => {
                    // A reader may have gone over to prefixes since.
                    let is_reading =
                        |id: &u64| registry.by_id.get(id).is_some_and(|it| it.prefixes.is_empty());
                    let others = readers.into_iter().filter(|&id| Some(id) != writer);
                    others.filter(is_reading).for_each(|id| tell(id, vec![key.clone()]));
                }
                Invalidation::Prefixed { key, writer } => {
                    for (prefix, followers) in
                        registry.by_prefix.iter().filter(|it| key.starts_with(it.0))
                    {
                        for &id in followers.iter().filter(|&&id| Some(id) != writer) {
                            broadcasts.entry((prefix, id)).or_default().insert(key.clone());
                        }
                    }
                }
                Invalidation::Everything => {
                    registry.by_id.keys().for_each(|&id| tell(id, Vec::new()))
                }
            }
        }
        broadcasts.into_iter().for_each(|((_, id), keys)| tell(id, keys.into_iter().collect()));
    }
}
