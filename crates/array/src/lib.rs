//! An array: RESP servers, its *nodes*, that a proxy uses as one keyspace.
//!
//! All threads share the [`Array`]. Each worker reaches the nodes through a [`Pool`] of its own, and
//! everything here runs as tasks on the workers. What a command means is the front's business.
//!
//! | Module | Has |
//! |---|---|
//! | `locator`, `topology` | which node owns a key, and where it may still be |
//! | `parcel`, `link`, `pool` | requests on their way to a node, and the replies |
//! | `wire` | connecting, and logging in |
//! | `node`, `keeper` | a node's health, and the task that watches it |
//! | `relay` | pub/sub and keyspace events, from every node |
//! | `replay` | the settings, scripts and libraries that a node must be given |
//! | `reshard`, `state` | changes of the ring, and the file that remembers them |
//! | `confirm` | a replica's word that a step of a move will last |
//! | `sentinel` | which server is the primary of a node |
//! | `sharing`, `permit` | one ring for several proxies, and whether this one may still route by it |
//! | `moves`, `groups`, `rehash` | the moving of keys: for a command, with a hash tag, and all |

mod confirm;
mod fault;
mod groups;
mod keeper;
mod link;
mod locator;
mod moves;
mod node;
mod parcel;
mod permit;
mod pool;
mod rehash;
mod relay;
mod replay;
mod reshard;
mod sentinel;
mod sharing;
mod state;
mod topology;
mod walk;
mod wire;

use std::path::Path;
use std::sync::Arc;

use arc_swap::{ArcSwap, ArcSwapOption, Guard};
use config::ArrayConfig;
pub use fault::Fault;
pub use link::Link;
pub use locator::Locator;
pub use moves::{Clearance, Need, Wanted};
pub use node::{Node, NodeReport};
use notify::Hub;
pub use parcel::{Parcel, page};
use parking_lot::Mutex;
pub use pool::{Mode, Pinned, Pool};
pub use rehash::RehashReport;
pub use reshard::Caution;
use rustls::ClientConfig;
pub use sharing::SharingReport;
pub use topology::Topology;

/// RedisArray's set of the keys on a node.
pub const INDEX_KEY: &[u8] = b"__phpredis_array_index__";

pub struct Array {
    config: ArcSwap<ArrayConfig>,
    tls: ArcSwapOption<ClientConfig>,
    locator: Locator,
    topology: ArcSwap<Topology>,
    workers: usize,
    /// The array's own subscribers.
    hub: Hub,
    relay: relay::Relay,
    replay: Mutex<replay::Replay>,
    locks: moves::Locks,
    rehash: rehash::Rehash,
    state: state::StateFile,
    sentinels: sentinel::Sentinels,
    /// Present with `array-etcd`.
    sharing: Option<sharing::Sharing>,
    /// Held while the ring, the settings or the libraries change.
    changing: tokio::sync::Mutex<()>,
}

impl Array {
    /// Reads the state that an earlier run left in `dir`. Nothing happens until each of the `workers`
    /// has [started](Pool::start) its pool.
    pub fn new(config: ArrayConfig, dir: &Path, workers: usize) -> Result<Self, String> {
        let locator = Locator::new(&config)?;
        let (state, saved) = state::StateFile::open(dir, &config)?;
        let (topology, sharing) = (
            Topology::new(&config, saved.rings, &[], workers),
            sharing::Sharing::new(&config, saved.saved_epoch),
        );
        topology.drained.cancel();
        if sharing.is_none() {
            topology.opened.cancel();
        }
        Ok(Self {
            topology: ArcSwap::from_pointee(topology),
            sentinels: sentinel::Sentinels::new(config.sentinels.len()),
            config: ArcSwap::from_pointee(config),
            tls: ArcSwapOption::empty(),
            locator,
            workers,
            hub: Hub::new(workers),
            relay: relay::Relay::default(),
            replay: Mutex::new(saved.replay),
            locks: moves::Locks::default(),
            rehash: rehash::Rehash::new(saved.is_rehashing, sharing.is_none()),
            sharing,
            state,
            changing: tokio::sync::Mutex::default(),
        })
    }

    /// Do not keep the guard across an `await`.
    #[inline]
    pub fn config(&self) -> Guard<Arc<ArrayConfig>> {
        self.config.load()
    }

    /// Only the directives that `CONFIG SET` may change take effect. `tls` is for new links.
    pub fn configure(&self, config: ArrayConfig, tls: Option<Arc<ClientConfig>>) {
        self.tls.store(tls.clone().filter(|_| config.tls));
        self.config.store(Arc::new(config));
        if let Some(sharing) = &self.sharing {
            sharing.client.set_tls(tls);
            sharing.permit.review();
        }
    }

    /// For a look. Whoever sends commands by it uses [`Pool::pin`].
    pub fn topology(&self) -> Guard<Arc<Topology>> {
        self.topology.load()
    }

    #[inline]
    pub fn locator(&self) -> &Locator {
        &self.locator
    }

    #[inline]
    pub fn hub(&self) -> &Hub {
        &self.hub
    }
}
