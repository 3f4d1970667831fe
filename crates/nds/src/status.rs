//! How far the disk has got, and what is wrong with it.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};

use keyspace::Fault;
use tokio::sync::watch;
use tracing::{error, info};

use crate::Error;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Status {
    /// The number of the last cut that is in the journal, and of the last that is durable.
    pub written: u64,
    pub synced: u64,
    /// The number of the last sealing cut whose effects are all in the tables.
    pub applied: u64,
    /// The journal of the last run of the server has yet to be flushed.
    pub is_recovering: bool,
    /// The journal is long, or a database has been flushed and its space can be given back.
    pub wants_flush: bool,
    /// The journal has grown to twice that, so writers must wait for a flush.
    pub is_overgrown: bool,
    pub journal_bytes: u64,
    /// Of sled and the value files.
    pub table_bytes: u64,
    /// Attempts, each of which is followed by another.
    pub failed_flushes: u64,
    failures: [Option<Fault>; 4],
}

/// What can fail, and recover, apart from the rest.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Activity {
    Appending,
    Syncing,
    Flushing,
    /// The writes that have been made still fit, but no more should be.
    KeepingRoom,
}

impl Status {
    /// Why writes are refused.
    pub fn failure(&self) -> Option<&Fault> {
        self.failures.iter().flatten().next()
    }

    /// Why a write that was made may not be durable.
    pub fn journal_failure(&self) -> Option<&Fault> {
        self.failures[..Activity::Flushing as usize].iter().flatten().next()
    }
}

#[derive(Default)]
pub(crate) struct Board {
    pub status: watch::Sender<Status>,
    /// Copies of what every batch of writes looks at.
    pub is_failing: AtomicBool,
    pub is_overgrown: AtomicBool,
    /// Of the cuts that wait for the journal thread.
    pub queued_bytes: AtomicUsize,
    pub is_stopping: AtomicBool,
}

impl Board {
    pub fn update(&self, change: impl FnOnce(&mut Status)) {
        self.status.send_if_modified(|status| {
            let before = status.clone();
            change(status);
            self.is_failing.store(status.failure().is_some(), Relaxed);
            self.is_overgrown.store(status.is_overgrown, Relaxed);
            *status != before
        });
    }

    /// Records how an activity last went, and logs when it begins or ceases to fail.
    pub fn report<T>(&self, activity: Activity, outcome: &Result<T, Error>) {
        let (failure, mut was_failing) = (outcome.as_ref().err().map(Error::fault), false);
        self.update(|status| {
            let slot = &mut status.failures[activity as usize];
            was_failing = std::mem::replace(slot, failure.clone()).is_some();
        });
        match (was_failing, failure) {
            (false, Some(fault)) => {
                error!(?activity, "NDS cannot write, and refuses writes until it can: {fault}");
            }
            (true, None) => info!(?activity, "NDS can write again"),
            _ => {}
        }
    }

    pub fn is_stopping(&self) -> bool {
        self.is_stopping.load(Relaxed)
    }
}
