//! Keeping data across restarts: RDB files, and the front's side of NDS.
//!
//! | Module | Does |
//! |---|---|
//! | `lifecycle` | what happens to the data at start-up and at shutdown |
//! | `copying` | makes an RDB file of one moment |
//! | `saving` | writes RDB files and snapshots, and follows the `save` rules |
//! | `loading` | reads RDB files into the shards |
//! | `warming` | `nds-preload` and `nds-keycache` |
//! | `report` | the fields of `INFO NDS`, which Prometheus has too |

mod copying;
mod lifecycle;
mod loading;
mod report;
mod saving;
mod warming;

use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};

pub(crate) use copying::{Contents, Fill, Moment};
pub(crate) use lifecycle::{Farewell, open_store};
pub(crate) use loading::Origin;
pub use loading::{Loaded, Progress, check_file};
use parking_lot::Mutex;
pub use report::{Figure, NdsField};
pub(crate) use saving::Saves;

#[derive(Default)]
pub(crate) struct Persistence {
    pub(crate) saves: Mutex<Saves>,
    /// Copies of the whole keyspace are made one at a time.
    pub(crate) copy_turn: tokio::sync::Mutex<()>,
    snapshots_pending: AtomicUsize,
    is_snapshot_running: AtomicBool,
    preload: Mutex<warming::Preload>,
    /// Of the RDB file that is being loaded.
    pub(crate) loading: Progress,
    pub(crate) last_load: Mutex<Loaded>,
    /// The hits, misses and nanoseconds at the last `NDS CLEARSTATS`.
    cleared: [AtomicU64; 3],
}
