//! What all threads of a server share, and its life from start to drained stop.

use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use arc_swap::{ArcSwap, Guard};
use commands::{CommandId, Table};
use config::Config;
use keyspace::{KeyHasher, Layout, Settings};
use shard::Shards;
use tokio_util::sync::CancellationToken;
use tracing::{info, warn};

use crate::acceptor::Acceptor;
use crate::clients::{Clients, Signal};
use crate::handlers::{self, FrontHandler};
use crate::stats::Stats;
use crate::{Listeners, housekeeping, settings, worker};

const _: () = assert!(config::THREADS_MAX <= shard::SHARDS_MAX);

/// Even a stop in a hurry gives clients that are reading this long to take their replies.
const HURRIED_DRAIN_TIME: Duration = Duration::from_secs(1);

/// Applies the settings that belong to the process, such as its log level and working directory,
/// when a client changes them. Its arguments are the old configuration and the new one.
pub type Reconfigure = Box<dyn Fn(&Config, &Config) -> Result<(), Refusal> + Send + Sync>;

/// Why a directive's new value cannot be applied.
#[derive(Debug)]
pub struct Refusal {
    pub directive: &'static str,
    pub reason: String,
}

pub struct Server {
    pub(crate) shards: Shards,
    pub(crate) table: &'static Table<FrontHandler>,
    pub(crate) clients: Clients,
    pub(crate) stats: Stats,
    pub(crate) started: Instant,
    pub(crate) run_id: String,
    pub(crate) eviction_turn: tokio::sync::Mutex<()>,
    /// For the commands whose size is not known until they have run, under `maxmemory`.
    pub(crate) unbounded_write_turn: tokio::sync::Mutex<()>,
    /// Wakes the background eviction.
    pub(crate) reconfigured: tokio::sync::Notify,
    config: ArcSwap<Config>,
    reconfigure: Reconfigure,
    stopping: CancellationToken,
    hurrying: CancellationToken,
}

impl Server {
    /// A server lasts as long as its process, so threads share it without counting references.
    pub fn new(config: Config, reconfigure: Reconfigure) -> io::Result<&'static Self> {
        let table = handlers::table();
        let hasher = KeyHasher::new(secret_seed());
        let layout = Layout { databases: config.databases, shards: config.threads, hasher };
        let endpoints = &config.expiry_zmq_endpoints;
        let outbox = (!endpoints.is_empty())
            .then(|| notify::start_zeromq(endpoints, settings::outbox_limits(&config)));
        let shards = Shards::new(layout, table.entries().len(), outbox.transpose()?)?;
        shards.hub().set_event_filter(settings::event_filter(&config));
        Ok(Box::leak(Box::new(Self {
            shards,
            reconfigured: tokio::sync::Notify::new(),
            eviction_turn: tokio::sync::Mutex::default(),
            unbounded_write_turn: tokio::sync::Mutex::default(),
            table,
            clients: Clients::new(config.threads),
            stats: Stats::new(config.threads),
            started: Instant::now(),
            run_id: (0..40).map(|_| fastrand::digit(16)).collect(),
            config: ArcSwap::from_pointee(config),
            reconfigure,
            stopping: CancellationToken::new(),
            hurrying: CancellationToken::new(),
        })))
    }

    /// Starts the workers, and serves until [`Self::stop`] or `SHUTDOWN`. Then it answers what
    /// clients have already sent, and returns once they have their replies.
    pub async fn serve(&'static self, listeners: Listeners) -> io::Result<()> {
        let workers = (0..self.shards.layout().shards).map(|index| worker::spawn(self, index));
        let acceptor = Acceptor::new(self, workers.collect::<io::Result<_>>()?);
        info!("ready to accept connections");
        tokio::select! {
            () = acceptor.run(listeners) => {}
            () = housekeeping::run(self) => {}
            () = self.stopping.cancelled() => {}
        }
        let hurried = async {
            self.hurrying.cancelled().await;
            tokio::time::sleep(HURRIED_DRAIN_TIME).await;
        };
        tokio::select! {
            () = self.drain() => {}
            () = hurried => {}
        }
        Ok(())
    }

    pub fn stop(&self) {
        self.stopping.cancel();
    }

    /// Stops without waiting for slow clients.
    pub fn stop_now(&self) {
        self.hurrying.cancel();
        self.stop();
    }

    pub fn is_stopping(&self) -> bool {
        self.stopping.is_cancelled()
    }

    /// Do not keep the guard across an `await`.
    #[inline]
    pub fn config(&self) -> Guard<Arc<Config>> {
        self.config.load()
    }

    pub fn shards(&self) -> &Shards {
        &self.shards
    }

    pub fn command_name(&self, id: CommandId) -> &'static str {
        self.table.entries()[id].spec.name
    }

    pub fn uptime(&self) -> Duration {
        self.started.elapsed()
    }

    /// The number of clients on each worker.
    pub fn clients_by_worker(&self) -> impl Iterator<Item = usize> {
        self.clients.by_worker()
    }

    /// The caller holds every shard, which keeps two changes apart, and passes the settings on.
    pub(crate) fn replace_config(&self, config: Config) -> Result<Settings, Refusal> {
        (self.reconfigure)(&self.config(), &config)?;
        self.shards.hub().set_event_filter(settings::event_filter(&config));
        if let Some(outbox) = self.shards.outbox() {
            outbox.set_limits(settings::outbox_limits(&config));
        }
        self.config.store(Arc::new(config));
        self.reconfigured.notify_one();
        Ok(settings::for_keyspace(&self.config()))
    }

    async fn drain(&self) {
        let timeout = self.config().shutdown_timeout;
        let deadline = Instant::now() + timeout;
        info!(clients = self.clients.len(), "shutting down");
        self.clients.all().iter().for_each(|client| client.signal(Signal::Drain));
        if tokio::time::timeout(timeout, self.clients.all_gone()).await.is_err() {
            warn!(
                clients = self.clients.len(),
                "shutdown-timeout has passed; closing the last clients"
            );
        }
        if let Some(outbox) = self.shards.outbox() {
            outbox.close(deadline).await;
        }
    }
}

/// The standard library draws its hash keys from the operating system.
fn secret_seed() -> u64 {
    std::hash::BuildHasher::hash_one(&std::hash::RandomState::new(), ())
}
