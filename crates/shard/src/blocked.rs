//! A client that is blocked on keys, as its connection and its shards share it.
//!
//! Whoever ends the wait does so under one lock: a shard that has something for it, its timer, or a
//! client that unblocks or kills it. So an element is taken only for a client that will be sent it.

use std::os::fd::RawFd;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::Waker;

use commands::{Block, CommandError};
use keyspace::{Db, Interest, Kind, UnixMillis, Waiter};
use parking_lot::Mutex;
use resp::{Args, Reply, Request, Requests};

use crate::spanning::Span;
use crate::{ShardSet, Shards};

pub struct Blocked {
    interest: Interest,
    deadline: Option<UnixMillis>,
    is_gone: AtomicBool,
    state: Mutex<State>,
    peer: Peer,
}

/// The connection. It must end the wait before it closes its socket.
pub struct Peer {
    pub waker: Waker,
    pub socket: RawFd,
    /// The connection's own thread may not have noticed yet.
    pub has_hung_up: fn(RawFd) -> bool,
}

pub enum Ending {
    Answered(Reply),
    Failed(CommandError),
    TimedOut,
    /// The connection is to close, with this error first if there is one.
    Closed(Option<CommandError>),
}

enum State {
    Waiting { requests: Requests, request: Request, block: Block, out: Reply, _span: Option<Span> },
    Ended(Option<Ending>),
}

impl Blocked {
    /// Queues a request on its keys. Its reply will be encoded for `out`, and must fit in its room.
    pub fn begin(
        all: &'static Shards,
        db: &mut Db<'_>,
        args: Args<'_>,
        block: Block,
        out: &Reply,
        peer: Peer,
    ) -> Arc<Self> {
        let (keys, deadline) = (block.keys.clone(), block.deadline);
        let destination = block.destination.map(|position| args[position].into());
        let interest =
            Interest { kind: block.kind, minds_removal: block.minds_removal, destination };
        let ((requests, request), mut reply) =
            (Requests::copy_of(args), Reply::new(out.protocol()));
        reply.set_limit(out.room());
        let owners: ShardSet = keys
            .clone()
            .chain(block.destination)
            .map(|it| all.ring().owner_of(&args[it]))
            .collect();
        // Even a move within a shard may feed one that is not.
        let may_hand_off = all.layout().shards > 1 || all.tier().is_some();
        let spans = owners.len() > 1 || (block.destination.is_some() && may_hand_off);
        let _span = spans.then(|| all.spanning().add(keys.clone().map(|it| args.at(it))));
        let state = Mutex::new(State::Waiting { requests, request, block, out: reply, _span });
        let blocked = Arc::new(Self { interest, deadline, is_gone: false.into(), state, peer });
        keys.for_each(|position| db.wait_on(&args[position], blocked.clone()));
        blocked
    }

    pub fn deadline(&self) -> Option<UnixMillis> {
        self.deadline
    }

    /// Returns whether it was still waiting.
    pub fn end(&self, ending: Ending) -> bool {
        let mut state = self.state.lock();
        let is_waiting = matches!(*state, State::Waiting { .. });
        if is_waiting {
            self.settle(&mut state, ending);
        }
        is_waiting
    }

    /// Once it is gone, this gives the reason, once.
    pub fn take_ending(&self) -> Option<Ending> {
        if let State::Ended(ending) = &mut *self.state.lock() { ending.take() } else { None }
    }

    fn settle(&self, state: &mut State, ending: Ending) {
        *state = State::Ended(Some(ending));
        self.is_gone.store(true, Ordering::Release);
        self.peer.waker.wake_by_ref();
    }
}

impl Waiter for Blocked {
    fn interest(&self) -> &Interest {
        &self.interest
    }

    fn is_gone(&self) -> bool {
        self.is_gone.load(Ordering::Acquire)
    }

    fn serve(&self, db: &mut Db<'_>, key: &[u8]) -> bool {
        let mut state = self.state.lock();
        let State::Waiting { requests, request, block, out, .. } = &mut *state else { return true };
        // Reading a stream removes nothing, and all its readers are asked each time.
        let takes = matches!(block.kind, Kind::List | Kind::SortedSet);
        let ending = if takes && (self.peer.has_hung_up)(self.peer.socket) {
            Ending::Closed(None)
        } else {
            let args = requests.args(*request);
            let position = block.keys.clone().find(|&it| args[it] == *key).expect("it waits on it");
            match (block.serve)(db, args, position, out) {
                Ok(false) => return false,
                Ok(true) => Ending::Answered(std::mem::take(out)),
                Err(error) => Ending::Failed(error),
            }
        };
        self.settle(&mut state, ending);
        true
    }
}
