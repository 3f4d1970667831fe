//! One shard's part, played by hand: cuts, flushes and restarts.

use std::collections::BTreeMap;
use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

use keyspace::stored::Totals;
use keyspace::{
    Among, Db, Event, Eviction, KeyHasher, Keyspace, Layout, Order, Policy, Settings, Ttl,
    UnixMillis, Urgency, ValueRef,
};
use tempfile::TempDir;

use crate::tables::{Engine, Pair, open_sled};
use crate::{Cut, DueCursor, Error, Export, Options, Seal, Status, Store};

const DATABASES: usize = 3;

pub struct Faults {
    /// After this many, every write fails.
    pub writes_left: AtomicUsize,
}

struct Faulty(Box<dyn Engine>, Arc<Faults>);

impl Faulty {
    fn writing(&self) -> io::Result<&dyn Engine> {
        let spent = self.1.writes_left.fetch_update(Relaxed, Relaxed, |left| left.checked_sub(1));
        spent.map(|_| &*self.0).map_err(|_| io::Error::other("the test's disk has failed"))
    }
}

impl Engine for Faulty {
    fn first_from(&self, key: &[u8]) -> io::Result<Option<Pair>> {
        self.0.first_from(key)
    }

    fn last_before(&self, key: &[u8]) -> io::Result<Option<Pair>> {
        self.0.last_before(key)
    }

    fn put(&self, key: &[u8], value: &[u8]) -> io::Result<()> {
        self.writing()?.put(key, value)
    }

    fn remove(&self, key: &[u8]) -> io::Result<()> {
        self.writing()?.remove(key)
    }

    fn sync(&self) -> io::Result<()> {
        self.writing()?.sync()
    }

    fn audit_some(&self) -> io::Result<bool> {
        self.0.audit_some()
    }
}

pub struct Rig {
    pub keyspace: Keyspace,
    pub store: Store,
    pub faults: Arc<Faults>,
    cuts: u64,
    directory: TempDir,
}

pub fn options() -> Options {
    let policy = Some(Policy { among: Among::AllKeys, order: Order::Random });
    let settings =
        Settings { eviction: Eviction { policy, ..Eviction::default() }, ..Settings::default() };
    Options { seed: 1, reader_threads: 1, settings, journal_bytes_max: u64::MAX }
}

/// A keyspace without a disk.
pub fn model() -> Keyspace {
    let layout = Layout { databases: DATABASES, shards: 1, hasher: KeyHasher::new(1) };
    Keyspace::new(layout, options().settings, 1)
}

impl Rig {
    pub fn new() -> Self {
        Self::open(tempfile::tempdir().unwrap()).unwrap()
    }

    pub fn open(directory: TempDir) -> Result<Self, Error> {
        let faults = Arc::new(Faults { writes_left: usize::MAX.into() });
        let shared = faults.clone();
        let opener = move |path: &std::path::Path| -> io::Result<Box<dyn Engine>> {
            Ok(Box::new(Faulty(open_sled(path)?, shared.clone())))
        };
        let (store, mut keyspace) =
            (Store::open_with(directory.path(), &options(), Box::new(opener))?, model());
        keyspace.attach(&store.inheritance(false), 0);
        Ok(Self { keyspace, store, faults, cuts: 0, directory })
    }

    pub fn db(&mut self) -> Db<'_> {
        Db::of_one(&mut self.keyspace, 0, UnixMillis(0))
    }

    pub fn set(&mut self, key: &str, value: &[u8]) {
        self.db().write(key.as_bytes()).set_string(value, Ttl::Clear, Event::Set);
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.store.directory().join(name)
    }

    pub fn wait_for<R>(&self, look: impl FnMut(&Status) -> Option<R>) -> R {
        block_on(self.store.wait_for(look))
    }

    pub fn sync(&mut self) {
        let cut = self.cut(Seal::No);
        block_on(self.store.wait_until_durable(cut)).unwrap();
    }

    pub fn begin_flush(&mut self) -> u64 {
        self.keyspace.begin_flush();
        self.cut(Seal::Flush)
    }

    /// Leaves every key cold, and checks that the stored deadlines are those of the keys.
    pub fn end_flush(&mut self, cut: u64) {
        self.wait_for(|status| (status.applied >= cut).then_some(()));
        while self.keyspace.clean_some() {}
        self.keyspace.spill(usize::MAX, Urgency::Now, UnixMillis(0), || false);
        assert_eq!(self.keyspace.usage().keys, 0);
        for (db, totals) in self.keyspace.totals().enumerate() {
            let (space, end) = (self.keyspace.spaces().of(db), UnixMillis(i64::MAX));
            let due = block_on(
                self.store.read(move |it| it.due(space, DueCursor::default(), usize::MAX, end)),
            );
            assert_eq!(due.unwrap().keys.len() as i64, totals.keys_with_deadline);
        }
    }

    pub fn flush_and_spill(&mut self) {
        let cut = self.begin_flush();
        self.end_flush(cut);
    }

    pub fn export(&mut self) -> Export {
        let (sender, receiver) = tokio::sync::oneshot::channel();
        self.cut(Seal::Export(sender));
        receiver.blocking_recv().unwrap().unwrap()
    }

    pub fn stop(mut self) -> TempDir {
        self.cut(Seal::No);
        self.store.stop().unwrap();
        self.directory
    }

    pub fn restart(self) -> Self {
        Self::open(self.stop()).unwrap()
    }

    /// Restarts after sled has taken only some of the writes of a flush.
    pub fn crash_in_flush(mut self, writes: usize) -> Self {
        self.faults.writes_left.store(writes, Relaxed);
        let cut = self.begin_flush();
        self.wait_for(|status| (status.failure().is_some() || status.applied >= cut).then_some(()));
        self.restart()
    }

    pub fn value_bytes(&self) -> u64 {
        let files = crate::files::list(&self.path("values")).unwrap();
        files.iter().filter_map(|(_, path)| path.metadata().ok()).map(|file| file.len()).sum()
    }

    #[track_caller]
    pub fn wait_for_value_bytes_below(&self, bytes: u64) {
        wait_until(|| self.value_bytes() < bytes);
    }

    fn cut(&mut self, seal: Seal) -> u64 {
        let turn = self.keyspace.claims_mut().next_turn();
        self.keyspace.begin_cut(turn, Vec::new());
        self.cuts += 1;
        let logs = vec![self.keyspace.end_cut()];
        self.store.append(Cut {
            number: self.cuts,
            time: UnixMillis(0),
            logs,
            is_awaited: true,
            seal,
        });
        self.cuts
    }
}

type Described = (Option<UnixMillis>, &'static str, Vec<Vec<u8>>);

/// Each database's totals and keys, with all that a command could tell about them.
pub fn contents(keyspace: &mut Keyspace) -> Vec<(Totals, BTreeMap<Vec<u8>, Described>)> {
    let totals: Vec<_> = keyspace.totals().collect();
    let database = |index: usize| {
        let (mut db, mut keys) = (Db::of_one(keyspace, index, UnixMillis(0)), BTreeMap::new());
        // First by name, as a client would right after a start.
        (0..400).for_each(|key| _ = db.read(key.to_string().as_bytes()));
        let (mut names, mut cursor) = (Vec::new(), None);
        while cursor != Some(0) {
            cursor = db.scan(cursor.unwrap_or(0), 20, |key, _| names.push(key.to_vec())).ok();
        }
        for name in names {
            let key = db.read(&name);
            let is_string = matches!(key.value(), Some(ValueRef::String(_)));
            let encoding = if is_string { "" } else { key.encoding().unwrap() };
            let described = (key.deadline(), encoding, elements(key.value().unwrap()));
            assert!(keys.insert(name, described).is_none(), "a scan returned a key twice");
        }
        db.check_disk().unwrap();
        (totals.get(index).copied().unwrap_or_default(), keys)
    };
    (0..DATABASES).map(database).collect()
}

fn elements(value: ValueRef<'_>) -> Vec<Vec<u8>> {
    let mut elements: Vec<_> = match value {
        ValueRef::String(string) => return vec![string.to_vec()],
        ValueRef::List(list) => return list.iter().map(|it| it.to_vec()).collect(),
        ValueRef::Hash(hash) => hash.iter().map(|(field, value)| [field, value].concat()).collect(),
        ValueRef::Set(set) => set.iter().map(|it| it.to_vec()).collect(),
        ValueRef::SortedSet(set) => {
            set.iter().map(|(it, score)| [&it, &score.to_le_bytes()[..]].concat()).collect()
        }
        ValueRef::Stream(stream) => stream.iter().map(|it| it.id().to_string().into()).collect(),
    };
    elements.sort();
    elements
}

fn block_on<F: Future>(future: F) -> F::Output {
    tokio::runtime::Builder::new_current_thread().build().unwrap().block_on(future)
}

#[track_caller]
fn wait_until(mut condition: impl FnMut() -> bool) {
    let give_up = Instant::now() + Duration::from_secs(30);
    while !condition() {
        assert!(Instant::now() < give_up, "it never happened");
        std::thread::sleep(Duration::from_millis(1));
    }
}
