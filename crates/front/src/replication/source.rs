//! The history, with the replicas that read it and the limits on both.

use std::sync::Arc;
use std::time::{Duration, Instant};

use config::Config;
use tracing::warn;

use super::history::History;
use crate::Server;
use crate::clients::Client;
use crate::restrictions::Restriction;

const PING: &[u8] = b"*1\r\n$4\r\nPING\r\n";
const GET_ACK: &[u8] = b"*3\r\n$8\r\nREPLCONF\r\n$6\r\nGETACK\r\n$1\r\n*\r\n";

pub(crate) struct Source {
    pub(crate) history: History,
    pub(super) replicas: Vec<Replica>,
    /// Where the last write ends. Only pings and requests for acknowledgements follow.
    pub(super) written: u64,
    /// Where the last such request ends.
    asked: u64,
    pinged_at: Instant,
    /// When there last was a replica.
    needed_at: Instant,
}

pub(super) struct Replica {
    pub client: Arc<Client>,
    pub host: String,
    pub port: u16,
    pub phase: Phase,
    /// What it is to be sent next, once that is known.
    pub next: Option<u64>,
    /// One that came with `SYNC` never does.
    pub acknowledges: bool,
    pub acknowledged: Option<u64>,
    pub acknowledged_at: Instant,
    pub over_soft_limit_since: Option<Instant>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Phase {
    AwaitingCopy,
    ReceivingCopy,
    Online,
}

#[derive(Clone, Debug)]
pub struct ReplicationReport {
    pub is_replica: bool,
    pub is_link_up: bool,
    pub offset: u64,
    /// The first offset that is kept, if any is.
    pub backlog_start: Option<u64>,
    pub backlog_bytes: usize,
    pub replicas: Vec<ReplicaReport>,
    pub replicas_in_touch: usize,
}

#[derive(Clone, Debug)]
pub struct ReplicaReport {
    pub host: String,
    pub port: u16,
    /// As `INFO` says it.
    pub state: &'static str,
    pub is_online: bool,
    pub acknowledged: u64,
    pub silent_for: Duration,
}

impl Default for Source {
    fn default() -> Self {
        let (history, replicas, now) = (History::default(), Vec::new(), Instant::now());
        Self { history, replicas, written: 0, asked: 0, pinged_at: now, needed_at: now }
    }
}

impl Source {
    pub(super) fn replica(&mut self, client: &Client) -> Option<&mut Replica> {
        self.replicas.iter_mut().find(|replica| replica.client.id == client.id)
    }

    /// The history has changed hands, at whatever offset it had.
    pub(super) fn restart(&mut self) {
        (self.written, self.asked, self.needed_at) = (self.history.end.offset, 0, Instant::now());
    }

    /// Call this after adding to the history.
    pub(super) fn publish(&mut self, server: &Server) {
        self.trim(server);
        server.replication.grown.send_replace(());
    }

    /// Has the replicas say when they have reached `offset`, unless they are going to.
    pub(super) fn ask(&mut self, server: &Server, offset: u64) {
        if self.asked <= offset && self.is_heard() {
            self.history.push(GET_ACK);
            self.asked = self.history.end.offset;
            self.publish(server);
        }
    }

    /// Whether anything that we add would be ours to add, and be read.
    fn is_heard(&self) -> bool {
        !self.history.is_lent && !self.replicas.is_empty()
    }

    /// How many replicas have said that they have this much.
    pub(super) fn holders_of(&self, offset: u64) -> usize {
        self.replicas.iter().filter(|it| it.acknowledged.is_some_and(|it| it >= offset)).count()
    }

    /// They come back, and so learn of a new name or a new copy.
    pub(super) fn dismiss_all(&mut self, server: &Server) {
        self.replicas.drain(..).for_each(|replica| _ = server.clients.kill(&replica.client));
    }

    /// A copy holds up a save for as long as its replica takes.
    pub(crate) fn dismiss_copying(&mut self, server: &Server) {
        let copying = self.replicas.extract_if(.., |replica| replica.phase != Phase::Online);
        copying.for_each(|replica| _ = server.clients.kill(&replica.client));
    }

    /// Closes the replicas that are too far behind, and drops what no other needs.
    fn trim(&mut self, server: &Server) {
        let (config, end) = (server.config(), self.history.end.offset);
        let limit = config.client_output_buffer_limit.replica;
        self.replicas.retain_mut(|replica| {
            // The backlog is kept anyway.
            let behind = replica.next.map_or(0, |next| end - next) as usize;
            let is_over = |bytes: usize| bytes > 0 && behind > bytes.max(config.repl_backlog_size);
            let since = &mut replica.over_soft_limit_since;
            *since = is_over(limit.soft_bytes).then(|| since.unwrap_or_else(Instant::now));
            let must_go =
                is_over(limit.hard_bytes) || since.is_some_and(|it| it.elapsed() > limit.soft_time);
            if must_go {
                let peer = &replica.client.endpoints.peer;
                warn!(peer, behind, "closing a replica over its client-output-buffer-limit");
                server.stats.count_output_limit_closure();
                server.clients.kill(&replica.client);
            }
            !must_go
        });
        let needed = self.replicas.iter().filter_map(|replica| replica.next);
        let first = needed.fold(end.saturating_sub(config.repl_backlog_size as u64), u64::min);
        self.history.backlog.iter_mut().for_each(|backlog| backlog.keep_from(first));
    }

    fn in_touch(&self, config: &Config) -> usize {
        // In whole seconds, since a replica reports once a second.
        let is_recent =
            |time: Instant| time.elapsed().as_secs() <= config.min_replicas_max_lag.as_secs();
        self.replicas
            .iter()
            .filter(|it| it.phase == Phase::Online && is_recent(it.acknowledged_at))
            .count()
    }

    /// Applies `min-replicas-to-write`.
    pub(crate) fn review(&self, server: &Server) {
        let config = server.config();
        let applies = config.replicaof.is_none()
            && !config.is_proxy()
            && !config.min_replicas_max_lag.is_zero();
        let are_too_few = applies && self.in_touch(&config) < config.min_replicas_to_write;
        server.restrictions.set(Restriction::TooFewReplicas, are_too_few);
    }

    pub(crate) fn report(&self, server: &Server) -> ReplicationReport {
        let describe = |replica: &Replica| ReplicaReport {
            host: replica.host.clone(),
            port: replica.port,
            state: match replica.phase {
                Phase::AwaitingCopy => "wait_bgsave",
                Phase::ReceivingCopy => "send_bulk",
                Phase::Online => "online",
            },
            is_online: replica.phase == Phase::Online,
            acknowledged: replica.acknowledged.unwrap_or(0),
            silent_for: replica.acknowledged_at.elapsed(),
        };
        let (backlog, is_replica) =
            (&self.history.backlog, server.restrictions.has(Restriction::Replica));
        ReplicationReport {
            is_replica,
            is_link_up: is_replica && !server.restrictions.has(Restriction::LinkDown),
            offset: self.history.end.offset,
            backlog_start: backlog.as_ref().map(|backlog| backlog.start()),
            backlog_bytes: backlog.as_ref().map_or(0, |backlog| backlog.heap_bytes()),
            replicas: self.replicas.iter().map(describe).collect(),
            replicas_in_touch: self.in_touch(&server.config()),
        }
    }

    pub(super) fn is_unneeded(&self, config: &Config) -> bool {
        config.replicaof.is_none()
            && self.history.is_kept()
            && self.replicas.is_empty()
            && !config.repl_backlog_ttl.is_zero()
            && self.needed_at.elapsed() > config.repl_backlog_ttl
    }
}

impl Server {
    pub fn replication_report(&self) -> ReplicationReport {
        self.replication.source.lock().report(self)
    }

    /// What is due by the clock.
    pub(crate) fn tend_replicas(&'static self) {
        let (mut source, config) = (self.replication.source.lock(), self.config());
        if !source.replicas.is_empty() {
            source.needed_at = Instant::now();
        }
        // During a pause the offset stands still, so that a replica can be seen to have caught up.
        if source.is_heard()
            && !self.is_frozen()
            && source.pinged_at.elapsed() >= config.repl_ping_replica_period
        {
            source.pinged_at = Instant::now();
            source.history.push(PING);
        }
        source.publish(self);
        source.review(self);
        if source.is_unneeded(&config) {
            drop(self.on_first_worker(|worker| worker.stop_feeding()));
        }
    }
}
