//! The jobs that wait: for the disk, or behind an earlier job that does.
//!
//! A parked job claims the keys of its remaining calls. It runs as far as memory and its answers
//! allow, has the next keys read, and goes on when they are back. A job with a loan is never parked,
//! or shards could be lent in different orders.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Instant;

use keyspace::{Claim, Db, Disk, Fetched, Keyspace, Mode, Turn, Urgency, Want};
use nds::{Lease, Read};

use super::Worker;
use crate::job::{Cut, Errand, Job, Step};
use crate::tier::parts;

/// How much is read for the calls behind the one that has stopped.
const AHEAD_KEYS_MAX: usize = 128;
const AHEAD_BYTES_MAX: usize = 4 << 20;

#[derive(Default)]
pub(super) struct Parking {
    jobs: BTreeMap<Turn, Parked>,
    /// An obstacle, and a job behind it.
    queues: BTreeSet<(Turn, Turn)>,
    /// Answers that have come.
    pub(super) reads: Vec<(Turn, Fetched)>,
    /// Reads to begin, all at once, at the end of the pump's turn.
    pub(super) unsent: Vec<Read>,
    /// The turns of jobs that were turned away while the shard, which has their claims, was lent.
    abandoned: Vec<Turn>,
}

struct Parked {
    job: Job,
    /// Emptied once nothing is in their way.
    contested: Vec<Claim>,
    fetched: Fetched,
    lease: Option<Lease>,
    reads_out: usize,
}

impl Parking {
    #[inline]
    pub(super) fn has_news(&self, keyspace: &Keyspace) -> bool {
        !(self.reads.is_empty() && self.abandoned.is_empty()) || keyspace.claims().has_released()
    }

    /// Gives up the jobs of clients, none of which may have begun.
    pub(super) fn turn_away(&mut self) -> Vec<Job> {
        let (turns, jobs): (Vec<_>, _) = self
            .jobs
            .extract_if(.., |_, it| it.job.is_for_client)
            .map(|(turn, it)| (turn, it.job))
            .unzip();
        self.queues.retain(|(_, turn)| self.jobs.contains_key(turn));
        self.abandoned.extend(turns);
        jobs
    }

    /// Returns the job if it could be finished at once.
    pub(super) fn park(
        &mut self,
        worker: &Worker,
        keyspace: &mut Keyspace,
        mut job: Job,
    ) -> Option<Job> {
        let turn = keyspace.claims_mut().next_turn();
        let contested = match job.errand.as_deref_mut() {
            // It waits for earlier writes as a read of everything would, but holds up nobody.
            Some(Errand::Cut(Cut { log, feed, begins_flush })) => {
                log.iter_mut().for_each(|log| keyspace.begin_cut(turn, std::mem::take(log)));
                feed.iter().for_each(|_| keyspace.begin_feed_cut(turn));
                if *begins_flush {
                    keyspace.begin_flush();
                }
                vec![Claim::Everything(Mode::Read)]
            }
            Some(Errand::Reserve { claims, turn: granted }) => {
                *granted = turn;
                claim_all(keyspace, turn, std::mem::take(claims))
            }
            None => claim_all(keyspace, turn, claims_of(&job, keyspace)),
        };
        let parked =
            Parked { job, contested, fetched: Fetched::default(), lease: None, reads_out: 0 };
        self.attend(worker, keyspace, turn, parked)
    }

    /// Goes on with the jobs whose answers have come, or whose obstacles are gone.
    pub(super) fn resume(&mut self, worker: &Worker, keyspace: &mut Keyspace) -> Vec<Job> {
        let mut due = Vec::new();
        self.abandoned.drain(..).for_each(|turn| keyspace.claims_mut().release(turn));
        for (turn, fetched) in self.reads.drain(..) {
            let Some(parked) = self.jobs.get_mut(&turn) else { continue };
            parked.fetched.absorb(fetched);
            parked.reads_out -= 1;
            due.extend((parked.reads_out == 0).then_some(turn));
        }
        for gone in keyspace.claims_mut().take_released() {
            let queue = (gone, Turn::default())..=(gone, Turn::LAST);
            due.extend(self.queues.extract_if(queue, |_| true).map(|(_, turn)| turn));
        }
        due.sort_unstable();
        let attend = |turn| {
            let parked = self.jobs.remove(&turn).expect("a job waits for one thing at a time");
            self.attend(worker, keyspace, turn, parked)
        };
        due.into_iter().filter_map(attend).collect()
    }

    /// Returns the job if it is finished. Otherwise it is left waiting for one thing.
    fn attend(
        &mut self,
        worker: &Worker,
        keyspace: &mut Keyspace,
        turn: Turn,
        mut parked: Parked,
    ) -> Option<Job> {
        let claims = keyspace.claims();
        let mut obstacle =
            parked.contested.iter().filter_map(|&it| claims.obstacle(it, turn)).max();
        // Behind an obstacle, it reads ahead once.
        if obstacle.is_some() && parked.job.errand.is_none() && parked.lease.is_none() {
            parked.read_ahead(worker, keyspace, turn, &mut self.unsent);
        }
        // A key that stopped it may have ceased to be unknown by the time it is to be read.
        while obstacle.is_none() && parked.reads_out == 0 {
            parked.contested = Vec::new();
            if parked.advance(worker, keyspace, turn) {
                return Some(parked.job);
            }
            obstacle = parked.read_ahead(worker, keyspace, turn, &mut self.unsent);
        }
        self.queues.extend(obstacle.filter(|_| parked.reads_out == 0).map(|it| (it, turn)));
        self.jobs.insert(turn, parked);
        None
    }
}

impl Parked {
    /// Runs what can be run, and returns whether that was all.
    fn advance(&mut self, worker: &Worker, keyspace: &mut Keyspace, turn: Turn) -> bool {
        let Self { job, fetched, .. } = self;
        match job.errand.as_deref_mut() {
            Some(Errand::Cut(Cut { log, feed, .. })) => {
                log.iter_mut().for_each(|log| *log = keyspace.end_cut());
                feed.iter_mut().for_each(|feed| *feed = keyspace.end_feed_cut());
            }
            Some(Errand::Reserve { .. }) => {}
            None => {
                let (done_before, bytes_before) = (job.reply_ends.len(), keyspace.usage().bytes);
                keyspace.switch_log_for(turn);
                let (requests, stats) =
                    (job.requests.as_ref().expect("it has calls"), worker.stats());
                while let Some(Step::Run(call)) = job.steps.get(job.reply_ends.len())
                    && (call.spec.needs(requests.args(call.request), job.db))
                        .all(|need| keyspace.want(need, fetched, job.now).is_none())
                {
                    let db = &mut Db::of_one(keyspace, job.db, job.now).carrying(fetched);
                    let nanos = call.run(requests, db, &mut job.out, stats, &mut stats.stopwatch());
                    job.reply_ends.push(job.out.len());
                    job.notes.time(call, nanos, stats);
                    job.notes.after_call(worker, db, turn);
                }
                keyspace.switch_log_for(turn);
                let is_finished = job.reply_ends.len() == job.steps.len();
                if is_finished {
                    keyspace.claims_mut().release(turn);
                } else if job.reply_ends.len() > done_before {
                    let left = claims_of(job, keyspace);
                    keyspace.claims_mut().narrow(turn, &left);
                    give_back(worker, keyspace, bytes_before, job);
                }
                job.notes.after_last_call(worker, &mut Db::of_one(keyspace, job.db, job.now));
                return is_finished;
            }
        }
        true
    }

    /// Has the keys of the next call read, and some of those after it. A key that an earlier job is
    /// reading is left to that one, and the last such job is returned.
    fn read_ahead(
        &mut self,
        worker: &Worker,
        keyspace: &mut Keyspace,
        turn: Turn,
        unsent: &mut Vec<Read>,
    ) -> Option<Turn> {
        let (job, hasher) = (&self.job, keyspace.hasher());
        let requests = job.requests.as_ref().expect("it has calls");
        let (mut wants, mut seen, mut reader) = (Vec::new(), BTreeSet::new(), None);
        let carried_bytes = self.fetched.value_bytes();
        for (index, call) in job.calls_left().enumerate() {
            if index > 0 && (wants.len() >= AHEAD_KEYS_MAX || carried_bytes >= AHEAD_BYTES_MAX) {
                break;
            }
            for need in call.spec.needs(requests.args(call.request), job.db) {
                let Some(want) = keyspace.want(need, &self.fetched, job.now) else { continue };
                let (load, claims) = (Claim::Load(hasher.hash(need.1)), keyspace.claims_mut());
                match claims.obstacle(load, turn) {
                    Some(earlier) => reader = reader.max(Some(earlier)),
                    None if seen.insert((want.space, need.1, want.depth)) => {
                        claims.add(turn, load);
                        wants.push((want, index == 0));
                    }
                    None => {}
                }
            }
        }
        if !wants.is_empty() {
            unsent.extend(self.reads_for(worker, turn, wants, carried_bytes));
        }
        reader
    }

    /// Each key comes with whether it must be read, however much has been already.
    fn reads_for(
        &mut self,
        worker: &Worker,
        turn: Turn,
        wants: Vec<(Want, bool)>,
        bytes: usize,
    ) -> impl Iterator<Item = Read> {
        let (inbox, bytes) =
            (&worker.shards.inboxes[worker.index], Arc::new(AtomicUsize::new(bytes)));
        let tier = worker.shards.tier().expect("only a tier has cold keys");
        self.lease.get_or_insert_with(|| tier.store().lease());
        self.job.has_read_disk = true;
        parts(wants).map(move |part| -> Read {
            let (bytes, start) = (bytes.clone(), Instant::now());
            self.reads_out += 1;
            Box::new(move |tables| {
                let mut fetched = Fetched::default();
                for (want, is_needed) in part {
                    if is_needed || bytes.load(Relaxed) < AHEAD_BYTES_MAX {
                        let answer = tables.fetch(&want);
                        let loaded = answer.iter().flatten().filter(|it| it.value.is_some());
                        bytes.fetch_add(loaded.map(|it| it.stored_bytes).sum(), Relaxed);
                        fetched.add_answer(want.space, want.key, answer);
                    }
                }
                tier.count_wait(start);
                let mut delivery = inbox.lock();
                delivery.push_read(turn, fetched);
                delivery.unlock().ring();
            })
        })
    }
}

/// Above the memory limit, makes room for what a job has taken in so far. Its client would do so only
/// when the whole pipeline is through.
fn give_back(worker: &Worker, keyspace: &mut Keyspace, bytes_before: usize, job: &Job) {
    let (taken_in, all) = (keyspace.usage().bytes.saturating_sub(bytes_before), worker.shards);
    let used = all.usages().map(|usage| usage.bytes).sum::<usize>() + taken_in;
    let bytes = keyspace.excess_of(used.saturating_sub(all.giant_bytes())).min(taken_in);
    if bytes > 0 {
        keyspace.spill(bytes, Urgency::CanWait, job.now, || false);
    }
}

fn claims_of(job: &Job, keyspace: &Keyspace) -> Vec<Claim> {
    let (requests, mut claims) = (job.requests.as_ref().expect("it has calls"), Vec::new());
    for call in job.calls_left() {
        let mode = call.spec.mode();
        if call.spec.reaches_everything(requests.args(call.request)) {
            claims.push(Claim::Everything(mode));
        }
        claims.extend(call.keys(requests).map(|key| Claim::Key(keyspace.hasher().hash(key), mode)));
    }
    claims
}

fn claim_all(keyspace: &mut Keyspace, turn: Turn, claims: Vec<Claim>) -> Vec<Claim> {
    claims.iter().for_each(|&claim| keyspace.claims_mut().add(turn, claim));
    claims
}
