//! The buffers that a connection borrows from its worker while it has something in them.
//!
//! An idle connection so costs no buffers, and busy ones reuse the same few, which stay in the cache.

use std::cell::RefCell;

use resp::{Parser, Reply};

use crate::plan::Plan;
use crate::proxy::Forwarding;

/// How many idle sets a worker keeps, and how much reply buffer in each.
const POOL_LEN_MAX: usize = 64;
const KEPT_REPLY_BYTES: usize = 128 * 1024;
const KEPT_TRAVELLING_BYTES: usize = 16 * 1024;

/// The commands that have been gathered: in a server for its shards, and in a proxy for its nodes.
#[derive(Default)]
pub(crate) struct Batch {
    pub(crate) shards: Plan,
    pub(crate) nodes: Forwarding,
}

#[derive(Default)]
pub(crate) struct Buffers {
    pub(crate) parser: Parser,
    pub(crate) batch: Batch,
    pub(crate) out: Reply,
    /// How much of `out` the socket has taken.
    sent: usize,
}

impl Buffers {
    #[inline]
    pub(crate) fn unsent(&self) -> &[u8] {
        &self.out.as_bytes()[self.sent..]
    }

    #[inline]
    pub(crate) fn mark_sent(&mut self, bytes: usize) {
        self.sent += bytes;
        if self.sent == self.out.len() {
            self.out.clear(KEPT_REPLY_BYTES);
            self.sent = 0;
        } else if self.sent >= self.out.len() / 2 {
            // Moves no more bytes than were sent since the last time.
            self.out.consume(std::mem::take(&mut self.sent));
        }
    }

    /// Lets the unsent replies grow to `bytes`.
    #[inline]
    pub(crate) fn limit_unsent(&mut self, bytes: usize) {
        self.out.set_limit(self.sent.saturating_add(bytes));
    }

    #[inline]
    pub(crate) fn is_idle(&self) -> bool {
        self.parser.is_empty() && self.out.is_empty()
    }
}

#[derive(Default)]
pub(crate) struct BufferPool {
    #[expect(clippy::vec_box, reason = "a set is lent and returned on every read, as a pointer")]
    sets: RefCell<Vec<Box<Buffers>>>,
    replies: RefCell<Vec<Reply>>,
}

impl BufferPool {
    #[inline]
    pub(crate) fn take(&self) -> Box<Buffers> {
        self.sets.borrow_mut().pop().unwrap_or_default()
    }

    #[inline]
    pub(crate) fn give_back(&self, buffers: Box<Buffers>) {
        debug_assert!(buffers.is_idle());
        let mut pool = self.sets.borrow_mut();
        if pool.len() < POOL_LEN_MAX {
            pool.push(buffers);
        }
    }

    /// A buffer that can go to another thread, for replies that are to follow those in `out`.
    pub(crate) fn take_reply(&self, out: &Reply) -> Reply {
        let mut reply = self.replies.borrow_mut().pop().unwrap_or_default();
        reply.set_protocol(out.protocol());
        reply.set_limit(out.room());
        reply
    }

    pub(crate) fn join_reply(&self, mut reply: Reply, out: &mut Reply) {
        out.append(&reply);
        out.set_protocol(reply.protocol());
        reply.clear(KEPT_TRAVELLING_BYTES);
        let mut pool = self.replies.borrow_mut();
        if pool.len() < POOL_LEN_MAX {
            pool.push(reply);
        }
    }
}
