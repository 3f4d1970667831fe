//! The states in which the server refuses some commands from every client.

use std::sync::atomic::{AtomicU8, Ordering::Relaxed};

use commands::{CommandError, Flags};
use config::Config;

use crate::Server;

#[derive(Clone, Copy)]
pub(crate) enum Restriction {
    /// An RDB file is being loaded.
    Loading = 1,
    Replica = 2,
    LinkDown = 4,
    /// The last background save failed.
    SaveFailed = 8,
}

#[derive(Default)]
pub(crate) struct Restrictions(AtomicU8);

impl Restrictions {
    pub(crate) fn set(&self, restriction: Restriction, applies: bool) {
        if applies {
            self.0.fetch_or(restriction as u8, Relaxed);
        } else {
            self.0.fetch_and(!(restriction as u8), Relaxed);
        }
    }

    #[inline]
    pub(crate) fn has(&self, restriction: Restriction) -> bool {
        self.0.load(Relaxed) & restriction as u8 != 0
    }
}

impl Server {
    /// The flags with which a data command cannot join a batch, because it may have to be refused.
    #[inline]
    pub(crate) fn barred_flags(&self, config: &Config) -> Flags {
        let is_failing = self.shards.tier().is_some_and(|tier| tier.store().is_failing());
        if self.restrictions.0.load(Relaxed) == 0 && !is_failing {
            return Flags::empty();
        }
        let barred = [Flags::WRITE, Flags::READONLY].into_iter();
        barred.filter(|&flags| self.refusal(flags, config).is_some()).collect()
    }

    /// Why a command with these flags cannot run now, in Redis's order.
    pub(crate) fn refusal(&self, flags: Flags, config: &Config) -> Option<CommandError> {
        let has = |restriction| self.restrictions.has(restriction);
        if flags.contains(Flags::WRITE) {
            if has(Restriction::Replica) {
                return Some(CommandError::READ_ONLY);
            }
            if let Some(refusal) = self.disk_refusal(config) {
                return Some(refusal);
            }
        }
        if has(Restriction::LinkDown)
            && !config.replica_serve_stale_data
            && !flags.contains(Flags::STALE)
        {
            return Some(CommandError::PRIMARY_IS_DOWN);
        }
        (has(Restriction::Loading) && !flags.contains(Flags::LOADING))
            .then_some(CommandError::LOADING)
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
            refusal.map(|refusal| String::from_utf8_lossy(refusal.message()).into())
        }
    }
}
