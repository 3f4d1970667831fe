//! Holding shards when keys may be cold, or claimed by a parked job.
//!
//! Shards that are held cannot wait for anything. So the work takes hold, looks, and lets go again if
//! it lacks something: it then has its keys read, or queues up behind the jobs that are in its way,
//! and comes back. When all is in memory and free, which is usual, the first look is the only one.

use commands::{Derive, Reach, Spec};
use keyspace::{Claim, Depth, Fetched, Handoff, Mode, Query, Turn, Wants};
use nds::Lease;
use resp::{Args, Request, Requests};

use crate::job::Errand;
use crate::{Batch, Held, ShardSet, Shards, Terms, Tier, Worker};

/// Eviction can undo what a look has found in memory. After this many, the rest is read in place.
const LOOKS_MAX: usize = 16;

/// The keys that some work will open.
#[derive(Default)]
pub struct Demand {
    everything: Option<Mode>,
    claimed: Vec<(Box<[u8]>, Mode)>,
    /// A database, one of `claimed`, and how much of it.
    needed: Vec<(usize, usize, Depth)>,
    listings: Vec<(usize, Query)>,
    derived: Vec<(usize, Derive, Request)>,
    requests: Requests,
    fetched: Fetched,
    lease: Option<Lease>,
}

impl Demand {
    /// With answers that were read under `lease`.
    pub fn carrying(fetched: Fetched, lease: Lease) -> Self {
        Self { fetched, lease: Some(lease), ..Self::default() }
    }

    /// Adds all that a command in database `db` will use.
    pub fn add(&mut self, spec: &Spec, args: Args<'_>, db: usize) {
        spec.needs(args, db).for_each(|(db, key, depth)| self.need(db, key, depth, spec.mode()));
        if spec.reaches_everything(args) {
            let mode = if let Reach::Derived(_) = spec.reach { Mode::Read } else { spec.mode() };
            self.claim_everything(mode);
            match spec.reach {
                Reach::Listing(query) => self.listings.extend(query(args).map(|it| (db, it))),
                Reach::Derived(keys) => {
                    self.derived.push((db, keys, self.requests.push(args.iter())))
                }
                Reach::Declared | Reach::OtherDb(_) => {}
            }
        }
    }

    pub fn need(&mut self, db: usize, key: &[u8], depth: Depth, mode: Mode) {
        self.needed.push((db, self.claimed.len(), depth));
        self.claim(key, mode);
    }

    /// Keeps the work in order with others on a key, without having the key read.
    pub fn claim(&mut self, key: &[u8], mode: Mode) {
        self.claimed.push((key.into(), mode));
    }

    pub fn claim_everything(&mut self, mode: Mode) {
        self.everything = self.everything.max(Some(mode));
    }

    /// Whether meeting it may bring keys into memory.
    pub fn needs_keys(&self) -> bool {
        !self.needed.is_empty()
    }

    /// For each of `shards`.
    fn claims(&self, all: &Shards, shards: ShardSet) -> Vec<Vec<Claim>> {
        let mut claims = vec![Vec::from_iter(self.everything.map(Claim::Everything)); shards.len()];
        for (key, mode) in &self.claimed {
            let claim = Claim::Key(all.layout().hasher.hash(key), *mode);
            claims[shards.rank(all.ring().owner_of(key))].push(claim);
        }
        claims
    }

    /// Work that writes may use the ledger of any of its shards. A cut must wait for it on all of them, or it would fall
    /// within the work. So each gets a claim, on a key that nobody has.
    fn claims_to_reserve(&self, all: &Shards, shards: ShardSet) -> Vec<Vec<Claim>> {
        let mut claims = self.claims(all, shards);
        if self.claimed.iter().any(|(_, mode)| *mode == Mode::Write) {
            claims.iter_mut().for_each(|it| it.push(Claim::Key(fastrand::u64(..), Mode::Write)));
        }
        claims
    }

    fn is_obstructed(&self, held: &Held<'_>) -> bool {
        let is_free = |(keyspace, claims): (&keyspace::Keyspace, Vec<Claim>)| {
            claims.iter().all(|&claim| keyspace.claims().obstacle(claim, Turn::LAST).is_none())
        };
        held.keyspaces.iter().any(|keyspace| !keyspace.claims().is_empty())
            && !held.keyspaces.iter().zip(self.claims(held.all, held.shards)).all(is_free)
    }

    fn wants(&self, held: &mut Held<'_>) -> Wants {
        let mut wants = Wants::default();
        held.with_db(0, |view| {
            for &(db, key, depth) in &self.needed {
                view.want((db, &self.claimed[key].0, depth), &mut wants);
            }
            for (index, listing @ (db, query)) in self.listings.iter().enumerate() {
                if !self.listings[..index].contains(listing) {
                    let count = self.listings.iter().filter(|other| *other == listing).count();
                    view.select(*db).want_listings(query, count, &mut wants);
                }
            }
            // These follow from the declared keys, which must be there first.
            for &(db, derive, request) in
                if wants.keys.is_empty() { &self.derived[..] } else { &[] }
            {
                let mut keys = Vec::<Box<[u8]>>::new();
                derive(&mut view.select(db), self.requests.args(request), &mut |key| {
                    keys.push(key.into())
                });
                keys.iter().for_each(|key| view.want((db, key, Depth::Value), &mut wants));
            }
            // The command will meet the same fault, and report it.
            _ = view.check_disk();
        });
        wants.keys.sort_unstable();
        wants.keys.dedup();
        wants
    }
}

/// Work between its looks.
struct Attempt<T> {
    demand: Demand,
    task: T,
    /// Its place on each shard, once it has queued up.
    turns: Vec<Turn>,
    looks: usize,
}

enum Look<T, R> {
    Done(R),
    Obstructed(Box<Attempt<T>>),
    Lacking(Box<Attempt<T>>, Wants),
}

impl<R, T: FnOnce(&mut Held<'_>) -> R> Attempt<T> {
    fn look(mut self: Box<Self>, held: &mut Held<'_>) -> Look<T, R> {
        if self.turns.is_empty() && self.demand.is_obstructed(held) {
            return Look::Obstructed(self);
        }
        let turns = self.turns.clone();
        let switch_logs = |held: &mut Held<'_>| {
            held.keyspaces.iter_mut().zip(&turns).for_each(|(it, &turn)| it.switch_log_for(turn));
        };
        switch_logs(held);
        held.fetched = std::mem::take(&mut self.demand.fetched);
        held.claims_everything = self.demand.everything == Some(Mode::Write);
        self.looks += 1;
        let wants = self.demand.wants(held);
        let look = if wants.is_empty() || self.looks == LOOKS_MAX {
            let Self { task, demand: _with_its_lease, .. } = *self;
            Look::Done(task(held))
        } else {
            self.demand.fetched = std::mem::take(&mut held.fetched);
            Look::Lacking(self, wants)
        };
        switch_logs(held);
        if let Look::Done(_) = look {
            held.keyspaces
                .iter_mut()
                .zip(turns)
                .for_each(|(it, turn)| it.claims_mut().release(turn));
        }
        look
    }
}

impl Worker {
    /// Runs `task` once `demand` has been met. Returns the blocked clients that it left, too.
    pub(crate) async fn meet_demand<R: Send + 'static>(
        &self,
        terms: Terms,
        shards: ShardSet,
        demand: Option<Box<Demand>>,
        task: impl FnOnce(&mut Held<'_>) -> R + Send + 'static,
    ) -> (Option<R>, Vec<Handoff>) {
        match (self.shards().tier(), demand) {
            // Boxed, since a future is copied whole, and without a tier this part is never used.
            (Some(tier), Some(demand)) => {
                Box::pin(self.look_until_ready(tier, terms, shards, *demand, task)).await
            }
            _ => self.hold_once(terms, shards, task).await,
        }
    }

    async fn look_until_ready<R: Send + 'static>(
        &self,
        tier: &Tier,
        mut terms: Terms,
        shards: ShardSet,
        demand: Demand,
        task: impl FnOnce(&mut Held<'_>) -> R + Send + 'static,
    ) -> (Option<R>, Vec<Handoff>) {
        if !demand.listings.is_empty() {
            // It would otherwise wait for that with its claims, and every writer behind it.
            tier.recovery().await;
        }
        let mut attempt = Box::new(Attempt { demand, task, turns: Vec::new(), looks: 0 });
        let mut handoffs = Vec::new();
        loop {
            let (look, left) = self.hold_once(terms, shards, move |held| attempt.look(held)).await;
            handoffs.extend(left);
            attempt = match look {
                None => return (None, handoffs),
                Some(Look::Done(result)) => return (Some(result), handoffs),
                Some(Look::Obstructed(mut attempt)) => {
                    let claims = attempt.demand.claims_to_reserve(self.shards(), shards);
                    let Some(turns) = self.reserve(shards, claims, terms.is_for_client).await
                    else {
                        return (None, handoffs);
                    };
                    // Only its last look can give up its claims.
                    (attempt.turns, terms.is_for_client) = (turns, false);
                    attempt
                }
                Some(Look::Lacking(mut attempt, wants)) => {
                    attempt.demand.lease.get_or_insert_with(|| tier.store().lease());
                    attempt.demand.fetched.absorb(tier.fetch(wants).await);
                    attempt
                }
            };
        }
    }

    /// Returns once the claims are held and nothing earlier is in their way, unless it is turned away.
    async fn reserve(
        &self,
        shards: ShardSet,
        claims: Vec<Vec<Claim>>,
        is_for_client: bool,
    ) -> Option<Vec<Turn>> {
        let mut batch = Box::<Batch>::default();
        for (shard, claims) in shards.iter().zip(claims) {
            batch.push_errand(shard, Errand::Reserve { claims, turn: Turn::default() });
        }
        batch.jobs.iter_mut().for_each(|job| job.is_for_client = is_for_client);
        self.submit(&mut batch).await;
        let turn =
            |errand| if let Errand::Reserve { turn, .. } = errand { Some(turn) } else { None };
        let is_granted = !batch.is_turned_away();
        is_granted.then(|| batch.jobs.drain(..).filter_map(|job| turn(*job.errand?)).collect())
    }
}
