//! The states in which the server refuses some commands from every client, or has them wait.

use std::sync::atomic::{AtomicU16, Ordering::Relaxed};

use commands::{CommandError, Flags};
use config::Config;
use keyspace::Expiry;
use shard::Held;
use tokio::sync::watch;

use crate::{Server, errors};

#[derive(Clone, Copy)]
pub(crate) enum Restriction {
    /// An RDB file is being loaded.
    Loading = 1 << 0,
    Replica = 1 << 1,
    LinkDown = 1 << 2,
    /// The last background save failed.
    SaveFailed = 1 << 3,
    WritesPaused = 1 << 4,
    AllPaused = 1 << 5,
    /// A script has had every shard for a while. Commands wait here, where they can still be refused.
    LongScript = 1 << 6,
    /// A script has run past `busy-reply-threshold`.
    Busy = 1 << 7,
    /// Every command runs on its own, so that `MONITOR` sees it.
    Monitored = 1 << 8,
    /// Nobody would be told of a key that expired.
    ExpirySuspended = 1 << 9,
    /// Fewer are in touch than `min-replicas-to-write`.
    TooFewReplicas = 1 << 10,
}

#[derive(Default)]
pub(crate) struct Restrictions {
    bits: AtomicU16,
    changed: watch::Sender<()>,
}

impl Restrictions {
    pub(crate) fn set(&self, restriction: Restriction, applies: bool) {
        let before = match applies {
            true => self.bits.fetch_or(restriction as u16, Relaxed),
            false => self.bits.fetch_and(!(restriction as u16), Relaxed),
        };
        if (before & restriction as u16 != 0) != applies {
            self.changed.send_replace(());
        }
    }

    #[inline]
    pub(crate) fn has(&self, restriction: Restriction) -> bool {
        self.bits.load(Relaxed) & restriction as u16 != 0
    }

    #[inline]
    pub(crate) fn is_empty(&self) -> bool {
        self.bits.load(Relaxed) == 0
    }

    /// If a command with these flags has to wait, gives the time to ask again.
    #[inline]
    pub(crate) fn postponement(&self, flags: Flags) -> Option<impl Future<Output = ()> + use<>> {
        let mut changed = self.postpones(flags).then(|| self.changed.subscribe())?;
        self.postpones(flags).then_some(async move { _ = changed.changed().await })
    }

    #[inline]
    fn postpones(&self, flags: Flags) -> bool {
        let may_write = flags.intersects(Flags::WRITE | Flags::MAY_REPLICATE);
        self.has(Restriction::LongScript)
            || self.has(Restriction::AllPaused)
            || (may_write && self.has(Restriction::WritesPaused))
    }
}

impl Server {
    /// The flags with which a data command cannot join a batch, because it may not simply run.
    #[inline]
    pub(crate) fn barred_flags(&self, config: &Config) -> Flags {
        let is_failing = self.shards.tier().is_some_and(|tier| tier.store().is_failing());
        if self.restrictions.is_empty() && !is_failing {
            return Flags::empty();
        }
        let is_barred =
            |flags| self.refusal(flags, config).is_some() || self.restrictions.postpones(flags);
        if is_barred(Flags::READONLY) || self.restrictions.has(Restriction::Monitored) {
            return Flags::all();
        }
        [Flags::WRITE, Flags::MAY_REPLICATE].into_iter().filter(|&flags| is_barred(flags)).collect()
    }

    /// Why a command with these flags cannot run now, in Redis's order.
    pub(crate) fn refusal(&self, flags: Flags, config: &Config) -> Option<CommandError> {
        let has = |restriction| self.restrictions.has(restriction);
        if let Some(refusal) =
            flags.contains(Flags::WRITE).then(|| self.write_refusal(config)).flatten()
        {
            Some(refusal)
        } else if self.is_stale() && !flags.contains(Flags::STALE) {
            Some(CommandError::PRIMARY_IS_DOWN)
        } else if has(Restriction::Loading) && !flags.contains(Flags::LOADING) {
            Some(CommandError::LOADING)
        } else {
            (has(Restriction::Busy) && !flags.contains(Flags::ALLOW_BUSY))
                .then(|| self.scripts.busy_error())
        }
    }

    pub(crate) fn write_refusal(&self, config: &Config) -> Option<CommandError> {
        match self.restrictions.has(Restriction::Replica) {
            true => Some(CommandError::READ_ONLY),
            false => self.disk_refusal(config).or_else(|| {
                self.restrictions
                    .has(Restriction::TooFewReplicas)
                    .then_some(errors::TOO_FEW_REPLICAS)
            }),
        }
    }

    pub(crate) fn is_stale(&self) -> bool {
        self.restrictions.has(Restriction::LinkDown) && !self.config().replica_serve_stale_data
    }

    /// Whether the data must stay as it is, but for what a primary sends.
    pub(crate) fn is_frozen(&self) -> bool {
        self.restrictions.has(Restriction::Replica)
            || self.restrictions.has(Restriction::WritesPaused)
    }

    /// Lets keys expire or not, as the server's state has it. The caller holds every shard.
    pub(crate) fn rule_expiry(&self, held: &mut Held<'_>) {
        let expires = !(self.is_frozen() || self.restrictions.has(Restriction::ExpirySuspended));
        held.set_expiry(if expires { Expiry::Removes } else { Expiry::Hides });
        self.shards.tier().inspect(|tier| tier.set_expires(expires));
    }

    /// Why the disk rules out writes.
    pub(crate) fn disk_refusal(&self, config: &Config) -> Option<CommandError> {
        match self.shards.tier().map(shard::Tier::store) {
            Some(store) if store.is_failing() => {
                store.failure().as_ref().map(CommandError::cannot_write)
            }
            Some(_) => None,
            None => {
                let stops = config.stop_writes_on_bgsave_error && !config.save.is_empty();
                (stops && self.restrictions.has(Restriction::SaveFailed))
                    .then_some(CommandError::SAVES_ARE_FAILING)
            }
        }
    }

    /// What keeps the server from doing its job, if anything does.
    pub fn ailment(&self) -> Option<String> {
        if self.is_stopping() {
            Some("stopping".into())
        } else if self.restrictions.has(Restriction::Loading) {
            Some("loading".into())
        } else {
            let refusal = self.disk_refusal(&self.config());
            let refusal = refusal.map(|refusal| String::from_utf8_lossy(refusal.message()).into());
            refusal.or_else(|| self.proxy_ailment())
        }
    }
}
