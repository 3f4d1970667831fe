//! The registry of connected clients: what other threads may know of a connection, and do to it.

mod mail;

use std::future::poll_fn;
use std::os::fd::RawFd;
use std::sync::atomic::{AtomicU8, AtomicU64, AtomicUsize, Ordering};
use std::sync::{Arc, OnceLock};
use std::task::{Poll, Waker};
use std::time::Instant;

use commands::CommandId;
use config::{Config, OutputLimit};
use dashmap::DashMap;
use keyspace::Waiter;
pub(crate) use mail::Letter;
use mail::Mail;
use notify::Subscriptions;
use parking_lot::Mutex;
use resp::Protocol;
use shard::{Blocked, Ending};
use socket2::SockAddr;
use tokio::sync::{Notify, oneshot};
use tokio_util::sync::CancellationToken;

use crate::dispatch::Interrupted;
use crate::listener::Entrance;
use crate::tracking::Tracking;
use crate::users::User;

pub(crate) struct Endpoints {
    pub(crate) peer: String,
    pub(crate) local: String,
    pub(crate) fd: RawFd,
    pub(crate) is_unix: bool,
    pub(crate) is_tls: bool,
    /// On loopback or the Unix socket.
    pub(crate) is_local: bool,
    /// In a proxy, the index of the array that its port serves.
    pub(crate) array: usize,
}

impl Endpoints {
    pub(crate) fn new(peer: &SockAddr, local: &SockAddr, fd: RawFd, entrance: Entrance) -> Self {
        let Entrance { is_tls, array } = entrance;
        if let (Some(peer), Some(local)) = (peer.as_socket(), local.as_socket()) {
            let is_local = peer.ip().to_canonical().is_loopback();
            return Self {
                peer: peer.to_string(),
                local: local.to_string(),
                fd,
                is_unix: false,
                is_tls,
                is_local,
                array,
            };
        }
        let path = format!("{}:0", local.as_pathname().unwrap_or("".as_ref()).display());
        Self { peer: path.clone(), local: path, fd, is_unix: true, is_tls, is_local: true, array }
    }
}

/// Who is at the other end.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Role {
    Client,
    Replica,
    Primary,
}

/// A connection keeps its own copy, and publishes it once for each batch.
#[derive(Clone, Copy)]
pub(crate) struct Status {
    pub(crate) db: usize,
    pub(crate) protocol: Protocol,
    pub(crate) role: Role,
    pub(crate) no_evict: bool,
    pub(crate) is_monitor: bool,
    pub(crate) tracking: Option<Tracking>,
    /// It has a command that is blocked, or postponed.
    pub(crate) is_waiting: bool,
    pub(crate) last_command: Option<CommandId>,
    pub(crate) last_active: Instant,
    /// The number of queued commands, inside `MULTI`.
    pub(crate) queued: Option<usize>,
    pub(crate) transaction_bytes: usize,
    pub(crate) subscriptions: Subscriptions,
    /// Received, and not yet a whole request.
    pub(crate) input_bytes: usize,
    /// Replies that the socket has not taken yet.
    pub(crate) output_bytes: usize,
    pub(crate) over_soft_limit_since: Option<Instant>,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct ClientMemory {
    /// What counts against `maxmemory`.
    pub(crate) limited: usize,
    /// A subscriber's unsent messages. If they counted, a slow subscriber would evict other clients'
    /// keys, and one that listens to `evicted` would keep eviction going by itself.
    pub(crate) backlog: usize,
}

impl Status {
    /// The memory that the client is keeping from others. An idle one holds no buffers.
    #[inline]
    pub(crate) fn memory(&self) -> ClientMemory {
        const CONNECTION_BYTES: usize = 2048;
        let backlog = if self.subscriptions.is_empty() { 0 } else { self.output_bytes };
        let state = CONNECTION_BYTES + self.transaction_bytes + self.subscriptions.bytes;
        ClientMemory { limited: state + self.input_bytes + self.output_bytes - backlog, backlog }
    }

    pub(crate) fn is_over_soft_limit(&self, config: &Config) -> bool {
        (1..=self.output_bytes).contains(&self.output_limit(config).soft_bytes)
    }

    pub(crate) fn overdue(&self, config: &Config, now: Instant) -> Option<Overdue> {
        let over_since = self.over_soft_limit_since.filter(|_| self.is_over_soft_limit(config));
        if over_since.is_some_and(|since| now - since > self.output_limit(config).soft_time) {
            return Some(Overdue::OverSoftLimit);
        }
        let may_idle = config.timeout.is_zero()
            || !self.subscriptions.is_empty()
            || self.is_monitor
            || self.role != Role::Client
            || self.is_waiting;
        (!may_idle && now - self.last_active > config.timeout).then_some(Overdue::Idle)
    }

    #[inline]
    pub(crate) fn output_limit(&self, config: &Config) -> OutputLimit {
        let limits = &config.client_output_buffer_limit;
        if self.subscriptions.is_empty() { limits.normal } else { limits.pubsub }
    }
}

/// What a client says about itself, in printable ASCII, and whom it has logged in as.
#[derive(Default)]
pub(crate) struct Labels {
    pub(crate) name: String,
    pub(crate) library_name: String,
    pub(crate) library_version: String,
    /// Absent for the default user.
    pub(crate) user: Option<Arc<User>>,
}

/// Why a client has outstayed its limits.
#[derive(Clone, Copy)]
pub(crate) enum Overdue {
    Idle,
    OverSoftLimit,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Signal {
    /// Answer what has arrived, then close.
    Drain = 1,
    /// Close now.
    Kill = 2,
    /// Close if [overdue](Status::overdue). Only the connection knows that it is not just waiting
    /// for a long command.
    Review = 4,
    /// Close if the user may no longer have all its subscriptions.
    RulesChanged = 8,
    Mail = 16,
}

/// Ends a client's wait from outside.
pub(crate) struct Interrupt {
    sender: oneshot::Sender<Ending>,
    /// In a proxy: the node has let go of it.
    pub(crate) over: CancellationToken,
}

pub(crate) struct Client {
    pub(crate) id: u64,
    pub(crate) worker: usize,
    pub(crate) endpoints: Endpoints,
    pub(crate) connected: Instant,
    pub(crate) status: Mutex<Status>,
    pub(crate) labels: Mutex<Labels>,
    pub(crate) blocked: Mutex<Option<Arc<Blocked>>>,
    /// Ends its wait on a node, or for replicas.
    pub(crate) forwarded: Mutex<Option<Interrupt>>,
    mail: Mutex<Mail>,
    signal: AtomicU8,
    waker: OnceLock<Waker>,
}

impl Client {
    /// The connection calls this once, before it first looks for a signal.
    pub(crate) async fn wake_this_task(&self) {
        let waker = poll_fn(|context| Poll::Ready(context.waker().clone())).await;
        self.waker.get_or_init(|| waker);
        // Pairs with `signal`: either it sees the waker, or the connection sees the signal.
        self.signal.fetch_or(0, Ordering::AcqRel);
    }

    /// Only the connection's own task may wait for this.
    pub(crate) async fn killed(&self) {
        poll_fn(|_| if self.is_signalled(Signal::Kill) { Poll::Ready(()) } else { Poll::Pending })
            .await;
    }

    pub(crate) fn waker(&self) -> Waker {
        self.waker.get().expect("the connection has started").clone()
    }

    /// A client that has been served no longer is, though it may not know yet.
    pub(crate) fn is_blocked(&self) -> bool {
        let blocked = self.blocked.lock().as_ref().map(|blocked| !blocked.is_gone());
        blocked.unwrap_or_else(|| self.status.lock().is_waiting)
    }

    /// For a wait that is not on the shards.
    pub(crate) fn expect_interrupt(&self) -> (Interrupted, CancellationToken) {
        let ((sender, interrupted), over) = (oneshot::channel(), CancellationToken::new());
        *self.forwarded.lock() = Some(Interrupt { sender, over: over.clone() });
        (interrupted, over)
    }

    /// Returns whether it was blocked.
    pub(crate) fn unblock(&self, ending: Ending) -> bool {
        match self.forwarded.lock().take() {
            Some(interrupt) => interrupt.sender.send(ending).is_ok(),
            None => self.blocked.lock().as_ref().is_some_and(|blocked| blocked.end(ending)),
        }
    }

    pub(crate) fn signal(&self, signal: Signal) {
        self.signal.fetch_or(signal as u8, Ordering::AcqRel);
        if let Some(waker) = self.waker.get() {
            waker.wake_by_ref();
        }
    }

    #[inline]
    pub(crate) fn is_signalled(&self, signal: Signal) -> bool {
        self.signal.load(Ordering::Acquire) & signal as u8 != 0
    }

    /// Clears a signal, and returns whether it was set.
    #[inline]
    pub(crate) fn take_signal(&self, signal: Signal) -> bool {
        self.is_signalled(signal) && self.signal.fetch_and(!(signal as u8), Ordering::AcqRel) != 0
    }
}

pub(crate) struct Clients {
    by_id: DashMap<u64, Arc<Client>>,
    by_worker: Box<[AtomicUsize]>,
    last_id: AtomicU64,
    one_left: Notify,
}

impl Clients {
    pub(crate) fn new(workers: usize) -> Self {
        let by_worker = (0..workers).map(|_| AtomicUsize::new(0)).collect();
        Self {
            by_id: DashMap::new(),
            by_worker,
            last_id: AtomicU64::new(0),
            one_left: Notify::new(),
        }
    }

    pub(crate) fn register(&self, endpoints: Endpoints, worker: usize) -> Arc<Client> {
        let (id, connected) = (self.last_id.fetch_add(1, Ordering::Relaxed) + 1, Instant::now());
        let status = Mutex::new(Status {
            db: 0,
            protocol: Protocol::Resp2,
            role: Role::Client,
            no_evict: false,
            is_monitor: false,
            tracking: None,
            is_waiting: false,
            last_command: None,
            last_active: connected,
            queued: None,
            transaction_bytes: 0,
            subscriptions: Subscriptions::default(),
            input_bytes: 0,
            output_bytes: 0,
            over_soft_limit_since: None,
        });
        let (labels, blocked, forwarded, mail, signal, waker) = Default::default();
        let client = Arc::new(Client {
            id,
            worker,
            endpoints,
            connected,
            status,
            labels,
            blocked,
            forwarded,
            mail,
            signal,
            waker,
        });
        self.by_worker[worker].fetch_add(1, Ordering::Relaxed);
        self.by_id.insert(id, client.clone());
        client
    }

    /// Returns whether the client was still listed.
    pub(crate) fn remove(&self, client: &Client) -> bool {
        let was_listed = self.by_id.remove(&client.id).is_some();
        if was_listed {
            self.by_worker[client.worker].fetch_sub(1, Ordering::Relaxed);
            self.one_left.notify_one();
        }
        was_listed
    }

    /// The client leaves the list at once, though its worker closes the socket a moment later.
    pub(crate) fn kill(&self, client: &Client) -> bool {
        let was_listed = self.remove(client);
        client.signal(Signal::Kill);
        client.unblock(Ending::Closed(None));
        was_listed
    }

    pub(crate) fn len(&self) -> usize {
        self.by_worker().sum()
    }

    pub(crate) fn by_worker(&self) -> impl Iterator<Item = usize> {
        self.by_worker.iter().map(|clients| clients.load(Ordering::Relaxed))
    }

    pub(crate) fn get(&self, id: u64) -> Option<Arc<Client>> {
        self.by_id.get(&id).map(|client| client.clone())
    }

    /// In no order.
    pub(crate) fn all(&self) -> Vec<Arc<Client>> {
        self.by_id.iter().map(|client| client.clone()).collect()
    }

    pub(crate) async fn until_left(&self, count: impl Fn() -> usize) {
        while self.len() > count() {
            self.one_left.notified().await;
        }
    }
}
