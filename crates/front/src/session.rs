//! The state of a connection that its commands can change.

use std::sync::Arc;

use crate::clients::{Client, Status};

/// The mode that `CLIENT REPLY` sets.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Replies {
    On,
    Off,
    SkipNext,
}

/// A command that holds shards may run on another thread. It takes a clone along, and the clone
/// then replaces the original.
#[derive(Clone)]
pub(crate) struct Session {
    pub(crate) client: Arc<Client>,
    pub(crate) status: Status,
    /// True from the start if the server had no password then.
    pub(crate) authenticated: bool,
    pub(crate) replies: Replies,
    /// No more requests are run, and the connection closes once its replies are sent.
    pub(crate) closing: bool,
}

impl Session {
    pub(crate) fn new(client: Arc<Client>, authenticated: bool) -> Self {
        let status = *client.status.lock();
        Self { client, status, authenticated, replies: Replies::On, closing: false }
    }

    /// Lets other threads see the status.
    #[inline]
    pub(crate) fn publish(&self) {
        *self.client.status.lock() = self.status;
    }
}
