//! What all threads of a server share, and its life from start to drained stop.

use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use arc_swap::{ArcSwap, Guard};
use commands::{CommandId, Table};
use config::Config;
use keyspace::{KeyHasher, Layout, Settings};
use notify::Hub;
use parking_lot::Mutex;
use shard::{Shards, Tier};
use tokio::sync::mpsc::{UnboundedReceiver, UnboundedSender, unbounded_channel};
use tokio::sync::oneshot;
use tokio_util::sync::CancellationToken;
use tracing::{info, warn};

use crate::acceptor::Acceptor;
use crate::clients::{Client, Clients, Role, Signal};
use crate::expiry_stream::ExpiryStream;
use crate::handlers::{self, FrontHandler};
use crate::observers::Observers;
use crate::pause::Pause;
use crate::persistence::{self, Farewell, Persistence};
use crate::proxy::Proxy;
use crate::replication::{Replication, random_id};
use crate::restrictions::{Restriction, Restrictions};
use crate::scripting::Scripts;
use crate::stats::Stats;
use crate::tls::Tls;
use crate::tracking::Trackers;
use crate::users::Users;
use crate::worker::{Arrival, Chore, Worker};
use crate::{Listeners, housekeeping, settings, worker};

const _: () = assert!(config::THREADS_MAX <= shard::SHARDS_MAX);

/// Even a stop in a hurry gives clients that are reading this long to take their replies.
const HURRIED_DRAIN_TIME: Duration = Duration::from_secs(1);

/// An RDB file that loads within this time does so before any client can be told `LOADING`.
const QUIET_LOAD_TIME: Duration = Duration::from_secs(1);

/// Applies the settings that belong to the process, such as its log level and working directory,
/// when a client changes them. Its arguments are the old configuration and the new one.
pub type Reconfigure = Box<dyn Fn(&Config, &Config) -> Result<(), Refusal> + Send + Sync>;

/// Why a directive's new value cannot be applied.
#[derive(Debug)]
pub struct Refusal {
    pub directive: &'static str,
    pub reason: String,
}

/// Why a server cannot start, or did not stop with all its data safe.
#[derive(Debug, thiserror::Error)]
pub enum ServerError {
    #[error("cannot start: {0}")]
    System(#[from] io::Error),
    #[error("cannot use '{}': {}", .0.directive, .0.reason)]
    Directive(Refusal),
    #[error("{0}")]
    Array(String),
    #[error("cannot open NDS: {0}")]
    Store(#[from] nds::Error),
    #[error("{} has keys in database {db}; raise 'databases' above that", path.display())]
    TooFewDatabases { path: PathBuf, db: usize },
    #[error("cannot load {}: {problem}", path.display())]
    Load { path: PathBuf, problem: String },
    #[error("stopped without saving the last writes: {0}")]
    Unsaved(String),
}

pub struct Server {
    pub(crate) shards: Shards,
    pub(crate) proxy: Proxy,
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
    pub(crate) restrictions: Restrictions,
    pub(crate) persistence: Persistence,
    pub(crate) replication: Replication,
    pub(crate) users: Users,
    pub(crate) tls: ArcSwap<Tls>,
    pub(crate) scripts: Scripts,
    pub(crate) observers: Observers,
    pub(crate) trackers: Trackers,
    pub(crate) pause: Pause,
    pub(crate) expiry_stream: ExpiryStream,
    pub(crate) farewell: Mutex<Farewell>,
    /// They are few, and each is asked for by a client that waits or by a timer.
    chores: (UnboundedSender<Chore>, Mutex<Option<UnboundedReceiver<Chore>>>),
    config: ArcSwap<Config>,
    reconfigure: Reconfigure,
    stopping: CancellationToken,
    hurrying: CancellationToken,
}

/// Reads the users and the certificates that `config` names.
fn read_access(config: &Config) -> Result<(Users, Tls), ServerError> {
    let directive = if config.aclfile.is_some() { "aclfile" } else { "user" };
    let users = Users::new(config).map_err(|reason| Refusal { directive, reason });
    users.and_then(|users| Ok((users, Tls::new(config)?))).map_err(ServerError::Directive)
}

impl Server {
    /// Finds what is wrong with a configuration beyond its syntax, and changes nothing.
    pub fn check(config: &Config) -> Result<(), ServerError> {
        let mut locators = config.arrays().iter().map(array::Locator::new);
        locators.try_for_each(|it| it.map(drop)).map_err(ServerError::Array)?;
        read_access(config).map(drop)
    }

    /// A server lasts as long as its process, so threads share it without counting references.
    pub fn new(config: Config, reconfigure: Reconfigure) -> Result<&'static Self, ServerError> {
        let (table, (users, tls)) = (handlers::table(), read_access(&config)?);
        let proxy = Proxy::new(&config, table, &tls).map_err(ServerError::Array)?;
        let store = persistence::open_store(&config, secret_seed())?;
        let hasher =
            store.as_ref().map_or_else(|| KeyHasher::new(secret_seed()), nds::Store::hasher);
        let layout = Layout { databases: config.databases, shards: config.threads, hasher };
        let endpoints = &config.expiry_zmq_endpoints;
        let spool = store.as_ref().map(|store| store.directory().join("outbox"));
        let outbox = (!endpoints.is_empty())
            .then(|| {
                notify::start_zeromq(endpoints, settings::outbox_limits(&config), spool.as_deref())
            })
            .transpose()?;
        if let (Some(store), Some(outbox)) = (&store, outbox.clone()) {
            store.set_before_frame(Box::new(move || outbox.spill()));
        }
        let tier = store.map(|store| Tier::new(store, config.nds_keycache));
        let shards = Shards::new(layout, table.entries().len(), outbox, tier)?;
        let (chores, incoming_chores) = unbounded_channel();
        let restrictions = Restrictions::default();
        restrictions.set(Restriction::Loading, true);
        shards.hub().set_event_filter(settings::event_filter(&config));
        shards.set_slow_nanos(settings::slow_nanos(&config));
        let server: &Self = Box::leak(Box::new(Self {
            shards,
            proxy,
            reconfigured: tokio::sync::Notify::new(),
            eviction_turn: tokio::sync::Mutex::default(),
            unbounded_write_turn: tokio::sync::Mutex::default(),
            table,
            clients: Clients::new(config.threads),
            stats: Stats::new(config.threads),
            started: Instant::now(),
            run_id: random_id(),
            restrictions,
            persistence: Persistence::default(),
            replication: Replication::default(),
            users,
            tls: ArcSwap::from_pointee(tls),
            scripts: Scripts::new(&config),
            observers: Observers::default(),
            trackers: Trackers::default(),
            pause: Pause::default(),
            expiry_stream: ExpiryStream::default(),
            farewell: Mutex::default(),
            chores: (chores, Mutex::new(Some(incoming_chores))),
            config: ArcSwap::from_pointee(config),
            reconfigure,
            stopping: CancellationToken::new(),
            hurrying: CancellationToken::new(),
        }));
        server.shards.on_invalidation(Box::new(|changes| server.invalidate(changes)));
        Ok(server)
    }

    /// Starts the workers, and serves until [`Self::stop`] or `SHUTDOWN`. Then it answers what
    /// clients have already sent, and returns once they have their replies and the data is safe.
    pub async fn serve(
        &'static self,
        listeners: Listeners,
        on_ready: impl FnOnce(),
    ) -> Result<(), ServerError> {
        let acceptor = Acceptor::new(self, self.spawn_workers()?);
        let loaded = CancellationToken::new();
        let start = async {
            self.on_first_worker(Worker::start).await?;
            info!("ready to accept connections");
            loaded.cancel();
            on_ready();
            housekeeping::run(self).await;
            Ok::<_, ServerError>(())
        };
        let accept = async {
            _ = tokio::time::timeout(QUIET_LOAD_TIME, loaded.cancelled()).await;
            acceptor.run(listeners).await;
        };
        tokio::select! {
            failed = start => failed?,
            () = accept => {}
            () = self.stopping.cancelled() => {}
        }

        let deadline = Instant::now() + self.config().shutdown_timeout;
        let hurried = async {
            self.hurrying.cancelled().await;
            tokio::time::sleep(HURRIED_DRAIN_TIME).await;
        };
        tokio::select! {
            () = self.drain(deadline) => {}
            () = hurried => {}
        }
        let is_drained = self.clients.all().iter().all(|it| it.status.lock().role != Role::Client);
        // Whatever these still write may come too late to be saved, so it must not be answered.
        self.clients.all().iter().for_each(|client| client.signal(Signal::Kill));
        let farewell = *self.farewell.lock();
        let is_hurried = self.hurrying.is_cancelled();
        if !self.scripts.kill_all() {
            return self.abandon_script(farewell);
        }
        let flush_time = if is_hurried {
            Duration::ZERO
        } else {
            deadline.saturating_duration_since(Instant::now())
        };
        let finished =
            self.on_first_worker(move |worker| worker.finish(farewell, flush_time, is_drained));
        finished.await.map_err(ServerError::Unsaved)
    }

    /// What it has written so far must not be saved, so neither can anything else.
    fn abandon_script(&self, farewell: Farewell) -> Result<(), ServerError> {
        warn!(
            "abandoning a script that has written, and the writes that were not stored before it"
        );
        self.shards.tier().map_or(Ok(()), |tier| tier.store().stop())?;
        let stores = self.shards.tier().is_some() || !self.config().save.is_empty();
        match farewell {
            Farewell::NoSave => Ok(()),
            Farewell::ByRules if !stores => Ok(()),
            _ => Err(ServerError::Unsaved("a script that has written did not end".into())),
        }
    }

    /// Does what a plain `SHUTDOWN` does: it stops, unless that would lose data.
    pub async fn shut_down(&'static self) {
        if self.on_first_worker(|worker| worker.prepare_to_stop(Farewell::ByRules)).await {
            self.stop();
        }
    }

    /// Stops even if the data cannot be saved.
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

    pub(crate) async fn stopping(&self) {
        self.stopping.cancelled().await;
    }

    pub(crate) fn spawn_workers(&'static self) -> io::Result<Vec<UnboundedSender<Arrival>>> {
        (0..self.shards.layout().shards).map(|index| worker::spawn(self, index)).collect()
    }

    /// Starts `work` whether or not the future is awaited.
    pub(crate) fn on_first_worker<W, F>(
        &self,
        work: W,
    ) -> impl Future<Output = F::Output> + use<W, F>
    where
        W: FnOnce(&'static Worker) -> F + Send + 'static,
        F: Future<Output: Send> + 'static,
    {
        let (sender, receiver) = oneshot::channel();
        let chore: Chore =
            Box::new(|worker| Box::pin(async move { _ = sender.send(work(worker).await) }));
        assert!(self.chores.0.send(chore).is_ok(), "workers run as long as the process");
        async { receiver.await.expect("workers run as long as the process") }
    }

    pub(crate) fn take_chores(&self, worker: usize) -> Option<UnboundedReceiver<Chore>> {
        self.chores.1.lock().take_if(|_| worker == 0)
    }

    /// Do not keep the guard across an `await`.
    #[inline]
    pub fn config(&self) -> Guard<Arc<Config>> {
        self.config.load()
    }

    pub fn shards(&self) -> &Shards {
        &self.shards
    }

    /// Where a client's subscriptions are. Each array has channels of its own.
    #[inline]
    pub(crate) fn hub_of(&self, client: &Client) -> &Hub {
        self.proxy.arrays.get(client.endpoints.array).map_or(self.shards.hub(), |array| array.hub())
    }

    pub fn hubs(&self) -> impl Iterator<Item = &Hub> {
        self.proxy.arrays.iter().map(|array| array.hub()).chain([self.shards.hub()])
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
    /// Certificates are read again if any `tls-` directive is `named`, even with its old value.
    pub(crate) fn replace_config<'a>(
        &self,
        config: Config,
        named: impl Iterator<Item = &'a [u8]>,
    ) -> Result<Settings, Refusal> {
        let named: Vec<_> = named.map(<[u8]>::to_ascii_lowercase).collect();
        let tls = named
            .iter()
            .any(|name| name.starts_with(b"tls-"))
            .then(|| Tls::new(&config))
            .transpose()?;
        (self.reconfigure)(&self.config(), &config)?;
        tls.into_iter().for_each(|tls| self.tls.store(Arc::new(tls)));
        self.proxy.configure(&config, &self.tls.load());
        if config.requirepass != self.config().requirepass {
            self.users.set_default_password(config.requirepass.as_deref());
        }
        self.shards.set_slow_nanos(settings::slow_nanos(&config));
        self.observers.slowlog.lock().trim(config.slowlog_max_len);
        self.shards.hub().set_event_filter(settings::event_filter(&config));
        if let Some(outbox) = self.shards.outbox() {
            outbox.set_limits(settings::outbox_limits(&config));
        }
        if let Some(tier) = self.shards.tier() {
            tier.store().configure(settings::for_keyspace(&config), config.nds_journal_size as u64);
        }
        self.config.store(Arc::new(config));
        self.reconfigured.notify_one();
        self.replication.source.lock().review(self);
        Ok(settings::for_keyspace(&self.config()))
    }

    async fn drain(&self, deadline: Instant) {
        info!(clients = self.clients.len(), "shutting down");
        self.clients.all().iter().for_each(|client| client.signal(Signal::Drain));
        let replicas = || self.replication_report().replicas.len();
        let all_gone = self.clients.until_left(replicas);
        if tokio::time::timeout_at(deadline.into(), all_gone).await.is_err() {
            warn!(
                clients = self.clients.len(),
                "shutdown-timeout has passed; closing the last clients"
            );
        }
        if replicas() > 0 {
            self.on_first_worker(Worker::suspend_expiry).await;
            if tokio::time::timeout_at(deadline.into(), self.let_replicas_catch_up()).await.is_err()
            {
                warn!("shutdown-timeout has passed; a replica lacks the last writes");
            }
        }
        if let Some(outbox) = self.shards.outbox() {
            if self.shards.tier().is_some() {
                // A key that expires after the outbox has closed would lose its message.
                self.on_first_worker(Worker::suspend_expiry).await;
            }
            outbox.close(deadline).await;
        }
    }
}

/// The standard library draws its hash keys from the operating system.
fn secret_seed() -> u64 {
    std::hash::BuildHasher::hash_one(&std::hash::RandomState::new(), ())
}
