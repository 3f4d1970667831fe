//! Requests that go to one node together, and then their replies, still encoded.

use std::cell::RefCell;
use std::future::poll_fn;
use std::mem;
use std::rc::Rc;
use std::task::{Poll, Waker};

use resp::{ReplyReader, write_request};

use crate::{Fault, Node};

/// What an empty parcel keeps of each buffer.
const KEPT_BYTES: usize = 16 * 1024;

#[derive(Default)]
pub struct Parcel {
    pub(crate) requests: Vec<u8>,
    pub(crate) count: usize,
    bytes_max: Option<usize>,
    /// No key decided where it goes, so it may be sent even if the ring is in doubt.
    pub is_unrouted: bool,
    /// The link fills this. It lasts from one use of the parcel to the next.
    tray: Option<Rc<RefCell<Tray>>>,
    replies: Replies,
}

#[derive(Default)]
struct Replies {
    bytes: Vec<u8>,
    ends: Vec<usize>,
    has_overflowed: bool,
    /// Stands for the replies that did not come.
    fault: Option<Fault>,
}

/// Where a link puts the replies to one parcel.
#[derive(Default)]
pub(crate) struct Tray {
    replies: Replies,
    missing: usize,
    bytes_max: usize,
    waker: Option<Waker>,
}

impl Parcel {
    /// One of `request`: a line of words, and then `arguments`.
    pub fn of(request: &str, arguments: &[&[u8]]) -> Self {
        let mut parcel = Self::default();
        parcel.add(request, arguments);
        parcel
    }

    pub fn unrouted(self) -> Self {
        Self { is_unrouted: true, ..self }
    }

    /// Returns the number of its reply.
    #[inline]
    pub fn push<'a>(&mut self, words: impl Iterator<Item = &'a [u8]> + Clone) -> usize {
        write_request(&mut self.requests, words);
        self.count += 1;
        self.count - 1
    }

    /// Like [`Self::push`], for a line of words and then `arguments`.
    pub fn add(&mut self, request: &str, arguments: &[&[u8]]) -> usize {
        self.push(request.split(' ').map(str::as_bytes).chain(arguments.iter().copied()))
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.count == 0
    }

    /// Replies past this are dropped, and the parcel [overflows](Self::has_overflowed).
    #[inline]
    pub fn limit(&mut self, bytes_max: usize) {
        self.bytes_max = Some(bytes_max);
    }

    #[inline]
    pub(crate) fn lend_tray(&mut self) -> Rc<RefCell<Tray>> {
        // A link still has the tray of a parcel that nobody waited for.
        self.tray.take_if(|tray| Rc::strong_count(tray) > 1);
        let tray = self.tray.get_or_insert_default();
        let (replies, bytes_max) =
            (mem::take(&mut self.replies), self.bytes_max.unwrap_or(usize::MAX));
        *tray.borrow_mut() = Tray { replies, missing: self.count, bytes_max, waker: None };
        tray.clone()
    }

    /// Whether a parcel that has been sent would not have to [wait](Self::wait).
    pub fn is_answered(&self) -> bool {
        self.tray.as_ref().is_none_or(|tray| tray.borrow().missing == 0)
    }

    /// Waits for the replies to a parcel that has been sent. It may be cancelled and called again.
    #[inline]
    pub async fn wait(&mut self) {
        let Some(tray) = &self.tray else { return };
        poll_fn(|context| {
            let tray = &mut *tray.borrow_mut();
            if tray.missing > 0 {
                tray.waker = Some(context.waker().clone());
                return Poll::Pending;
            }
            if !tray.replies.ends.is_empty() || tray.replies.fault.is_some() {
                mem::swap(&mut self.replies, &mut tray.replies);
            }
            Poll::Ready(())
        })
        .await;
    }

    #[inline]
    pub fn has_overflowed(&self) -> bool {
        self.replies.has_overflowed
    }

    #[inline]
    pub fn reply(&self, number: usize) -> Result<&[u8], Fault> {
        let Replies { bytes, ends, fault, .. } = &self.replies;
        let start = number.checked_sub(1).and_then(|before| ends.get(before));
        match ends.get(number) {
            Some(&end) => Ok(&bytes[start.map_or(0, |it| *it)..end]),
            None => Err(fault.clone().expect("a parcel that lacks replies has a fault")),
        }
    }

    /// A reply to the proxy's own request, for which an error is a fault too.
    pub fn answer(&self, node: &Node, number: usize) -> Result<ReplyReader<'_>, Fault> {
        match self.reply(number)? {
            error @ [b'-', ..] => Err(Fault::refused(node, error)),
            reply => Ok(ReplyReader::new(reply)),
        }
    }

    /// The [answer](Self::answer) to the last request, if there is one to each.
    pub fn last_answer(&self, node: &Node) -> Result<ReplyReader<'_>, Fault> {
        (0..self.count - 1).try_for_each(|number| self.answer(node, number).map(drop))?;
        self.answer(node, self.count - 1)
    }

    /// The [last answer](Self::last_answer), if it has the shape that `read` needs.
    pub fn read<'a, R>(
        &'a self,
        node: &Node,
        read: impl FnOnce(&mut ReplyReader<'a>) -> Option<R>,
    ) -> Result<R, Fault> {
        read(&mut self.last_answer(node)?).ok_or_else(|| Fault::refused(node, b""))
    }

    #[inline]
    pub fn clear(&mut self) {
        let Replies { bytes, ends, has_overflowed, fault } = &mut self.replies;
        for buffer in [&mut self.requests, bytes] {
            buffer.clear();
            buffer.shrink_to(KEPT_BYTES);
        }
        ends.clear();
        (self.count, *has_overflowed, *fault) = (0, false, None);
    }
}

impl Tray {
    /// How many replies it waits for.
    #[inline]
    pub(crate) fn missing(&self) -> usize {
        self.missing
    }

    /// Takes a part of a reply.
    #[inline]
    pub(crate) fn put(&mut self, bytes: &[u8], ends_reply: bool) {
        let replies = &mut self.replies;
        replies.has_overflowed |= replies.bytes.len() + bytes.len() > self.bytes_max;
        if !replies.has_overflowed {
            replies.bytes.extend_from_slice(bytes);
        }
        if ends_reply {
            replies.ends.push(replies.bytes.len());
            self.missing -= 1;
            self.wake_if_complete();
        }
    }

    pub(crate) fn fail(&mut self, fault: Fault) {
        (self.replies.fault, self.missing) = (Some(fault), 0);
        self.wake_if_complete();
    }

    #[inline]
    fn wake_if_complete(&mut self) {
        if let Some(waker) = self.waker.take_if(|_| self.missing == 0) {
            waker.wake();
        }
    }
}

/// Reads a reply to `SCAN`: the next cursor, and the keys.
pub fn page<'a>(reply: &mut ReplyReader<'a>) -> Option<(u64, Vec<&'a [u8]>)> {
    reply.array()?;
    let cursor = str::from_utf8(reply.bulk()?).ok()?.parse().ok()?;
    Some((cursor, reply.bulks()?))
}
