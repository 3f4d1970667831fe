//! The state of a connection that its commands can change.

use std::sync::Arc;

use notify::{Doorbells, Hub, Subscriber, Subscriptions};
use resp::{Protocol, Reply};

use crate::Server;
use crate::clients::{Client, Status};
use crate::replication::Greeting;
use crate::tracking::Scope;
use crate::users::User;

/// The mode that `CLIENT REPLY` sets.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Replies {
    On,
    Off,
    SkipNext,
    /// The command that is running is the one to skip.
    Skipping,
}

/// A command that holds shards may run on another thread. It takes a clone along, and the clone
/// then replaces the original.
#[derive(Clone)]
pub(crate) struct Session {
    pub(crate) client: Arc<Client>,
    pub(crate) status: Status,
    /// True from the start if the default user was open then.
    pub(crate) authenticated: bool,
    /// Absent for the default user.
    pub(crate) user: Option<Arc<User>>,
    pub(crate) replies: Replies,
    /// No more requests are run, and the connection closes once its replies are sent.
    pub(crate) closing: bool,
    /// Present while there are subscriptions.
    pub(crate) subscriber: Option<Subscriber>,
    /// The workers that have yet to be told of messages that this client published.
    pub(crate) doorbells: Doorbells,
    /// Present once it has begun to introduce itself as a replica.
    pub(crate) greeting: Option<Box<Greeting>>,
}

impl Session {
    pub(crate) fn new(client: Arc<Client>, authenticated: bool) -> Self {
        let status = *client.status.lock();
        let (subscriber, doorbells) = (None, Doorbells::default());
        Self {
            client,
            status,
            authenticated,
            user: None,
            replies: Replies::On,
            closing: false,
            subscriber,
            doorbells,
            greeting: None,
        }
    }

    #[inline]
    pub(crate) fn is_authenticated(&self, server: &Server) -> bool {
        self.authenticated || server.users.is_open()
    }

    #[inline]
    pub(crate) fn user<'a>(&'a self, server: &'a Server) -> &'a User {
        self.user.as_deref().unwrap_or(&server.users.default)
    }

    pub(crate) fn set_user(&mut self, user: Option<Arc<User>>) {
        self.client.labels.lock().user.clone_from(&user);
        self.user = user;
    }

    /// Whether the keys that the running command reads are to be remembered for this client.
    #[inline]
    pub(crate) fn tracks_reads(&self) -> bool {
        self.status.tracking.is_some_and(|tracking| match tracking.scope {
            Scope::Reads => true,
            Scope::OptIn => tracking.is_caching_given,
            Scope::OptOut => !tracking.is_caching_given,
            Scope::Prefixes => false,
        })
    }

    /// Whether its commands may run in a batch, which does not say whose it is.
    #[inline]
    pub(crate) fn may_batch(&self) -> bool {
        self.status.tracking.is_none_or(|it| it.scope == Scope::Prefixes && !it.skips_own_writes)
    }

    /// Writes the messages published so far, if this is a subscriber.
    pub(crate) fn flush_messages(&self, hub: &Hub, out: &mut Reply) {
        if let Some(subscriber) = self.subscriber {
            hub.flush(subscriber, out);
        }
    }

    /// The messages that were still owed go to `out`.
    pub(crate) fn stop_listening(&mut self, hub: &Hub, out: &mut Reply) {
        if let Some(subscriber) = self.subscriber.take() {
            hub.leave(subscriber, out);
            self.status.subscriptions = Subscriptions::default();
        }
    }

    /// In RESP2 a reply cannot be told from a message, so a subscriber may run few commands.
    #[inline]
    pub(crate) fn is_only_listening(&self) -> bool {
        self.subscriber.is_some() && self.status.protocol == Protocol::Resp2
    }

    /// Lets other threads see the status.
    #[inline]
    pub(crate) fn publish(&self) {
        *self.client.status.lock() = self.status;
    }
}
