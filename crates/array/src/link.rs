//! A pipelined connection to a node, and the task that drives it.
//!
//! Parcels are appended to one buffer. The task is woken by the first, and so runs after every client
//! that was ready in the same turn of the event loop: they share one write. Replies come in order,
//! and are copied to their parcels as they arrive. Nothing is ever sent twice.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use resp::Framer;
use tokio::io::AsyncWrite;
use tokio::time::{Instant, Sleep, sleep};
use tokio_util::io::poll_read_buf;

use crate::node::Traffic;
use crate::parcel::Tray;
use crate::wire::{CLOSED, READ_BYTES, SILENT, Stream, Wire, silence};
use crate::{Array, Fault, Mode, Node, Parcel};

/// While a node this near has yet to answer one write, requests gather for the next, up to this many
/// bytes. A write costs both sides far more than a small request, and a node reads no further until it has
/// answered anyway. For a node that is farther, the wait would show.
const NEAR: Duration = Duration::from_micros(250);
const GATHERED_BYTES_MAX: usize = 16 * 1024;

/// Dropping it closes the connection at once.
pub struct Link {
    array: &'static Array,
    pub(crate) node: Arc<Node>,
    pub(crate) mode: Mode,
    worker: usize,
    queue: Rc<RefCell<Queue>>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Sharing {
    Shared,
    Borrowed,
}

#[derive(Default)]
struct Queue {
    /// The requests that the socket has not taken, after the first `sent` bytes.
    out: Vec<u8>,
    sent: usize,
    /// How many bytes there have ever been in `out`.
    total: u64,
    owed: VecDeque<Owed>,
    waker: Option<Waker>,
    /// [`Node::lapses`] when the link was opened.
    lapses: u64,
    is_closed: bool,
    /// [`Self::total`] after the last request that needs the permit.
    routed: u64,
    fault: Option<Fault>,
}

struct Owed {
    tray: Rc<RefCell<Tray>>,
    /// Absent if the node may take for ever.
    since: Option<Instant>,
    /// [`Queue::total`] before its requests, and after them.
    bytes: [u64; 2],
}

impl Link {
    /// It connects in the background, and takes parcels meanwhile.
    pub(crate) fn open(
        array: &'static Array,
        worker: usize,
        node: Arc<Node>,
        mode: Mode,
        sharing: Sharing,
    ) -> Self {
        let queue = Queue { lapses: node.lapses.load(Relaxed), ..Queue::default() };
        let queue = Rc::new(RefCell::new(queue));
        tokio::task::spawn_local(drive(
            array,
            worker,
            node.clone(),
            (mode, sharing),
            queue.clone(),
        ));
        Self { array, node, mode, worker, queue }
    }

    /// One that was idle while its node was away counts too: it may be dead without having been told.
    #[inline]
    pub fn is_closed(&self) -> bool {
        let queue = self.queue.borrow();
        queue.is_closed || queue.lapses != self.node.lapses.load(Relaxed) && queue.owed.is_empty()
    }

    #[inline]
    pub fn send(&self, parcel: &mut Parcel) {
        self.enqueue(parcel, Some(Instant::now()));
    }

    /// For a blocking command: `array-read-timeout` does not apply.
    pub fn send_patiently(&self, parcel: &mut Parcel) {
        self.enqueue(parcel, None);
    }

    pub async fn ask(&self, mut parcel: Parcel) -> Parcel {
        self.send(&mut parcel);
        parcel.wait().await;
        parcel
    }

    #[inline]
    fn enqueue(&self, parcel: &mut Parcel, since: Option<Instant>) {
        let (queue, traffic) = (&mut *self.queue.borrow_mut(), &self.node.traffic[self.worker]);
        let permit = if parcel.is_unrouted { Ok(()) } else { self.array.check_permit() };
        if let Some(fault) =
            permit.err().or_else(|| queue.fault.clone()).or_else(|| self.node.check().err())
        {
            return refuse(parcel, traffic, fault.beforehand());
        }
        traffic.requests.add(parcel.count as u64);
        let start = queue.total;
        queue.total += parcel.requests.len() as u64;
        if !parcel.is_unrouted {
            queue.routed = queue.total;
        }
        queue.owed.push_back(Owed { tray: parcel.lend_tray(), since, bytes: [start, queue.total] });
        if queue.out.is_empty() && parcel.requests.len() > READ_BYTES {
            queue.out = std::mem::take(&mut parcel.requests);
        } else {
            queue.out.append(&mut parcel.requests);
        }
        queue.wake();
    }
}

impl Drop for Link {
    fn drop(&mut self) {
        let mut queue = self.queue.borrow_mut();
        queue.is_closed = true;
        queue.wake();
    }
}

#[cold]
pub(crate) fn refuse(parcel: &mut Parcel, traffic: &Traffic, fault: Fault) {
    traffic.failed.add(parcel.count as u64);
    parcel.lend_tray().borrow_mut().fail(fault);
}

impl Queue {
    #[inline]
    fn wake(&mut self) {
        self.waker.take().into_iter().for_each(Waker::wake);
    }

    /// How many bytes the socket has ever taken.
    fn written(&self) -> u64 {
        self.total - (self.out.len() - self.sent) as u64
    }

    fn fail(&mut self, fault: Fault, traffic: &Traffic) {
        let written = self.written();
        for Owed { tray, bytes: [start, _], .. } in std::mem::take(&mut self.owed) {
            let tray = &mut *tray.borrow_mut();
            traffic.failed.add(tray.missing() as u64);
            tray.fail(if start < written { fault.clone() } else { fault.clone().beforehand() });
        }
        *self = Self { is_closed: true, fault: Some(fault), ..Self::default() };
    }
}

async fn drive(
    array: &'static Array,
    worker: usize,
    node: Arc<Node>,
    (mode, sharing): (Mode, Sharing),
    queue: Rc<RefCell<Queue>>,
) {
    let traffic = &node.traffic[worker];
    if let Err(fault) = node.settled().await {
        return queue.borrow_mut().fail(fault, traffic);
    }
    let serve = async {
        let wire = Box::pin(Wire::open(array, &node, mode)).await?;
        let mut pump = Pump {
            array,
            node: &node,
            traffic,
            stream: wire.stream,
            input: Vec::with_capacity(1024),
            framer: Framer::default(),
            last_progress: Instant::now(),
            shortest_trip: Duration::MAX,
            is_timing: false,
        };
        let mut timer = pin!(sleep(Duration::ZERO));
        let cause = poll_fn(|context| pump.poll(context, &mut queue.borrow_mut(), timer.as_mut()));
        Err::<(), _>(cause.await)
    };
    // A task of its own, or each wake-up of a busy link would look at all of these.
    let mut end = tokio::task::spawn_local(end_of(array, node.clone()));
    let fault = tokio::select! {
        biased;
        Ok(fault) = &mut end => fault,
        Err(fault) = serve => fault,
    };
    end.abort();
    // Anything else may be about this link alone, as `maxclients` is, and is for the keeper to judge.
    if sharing == Sharing::Shared && fault.cause().starts_with(SILENT) {
        node.set_down(fault.cause());
    }
    queue.borrow_mut().fail(fault, traffic);
}

/// Ends with the reason why a link that is opened now must be closed.
fn end_of(array: &'static Array, node: Arc<Node>) -> impl Future<Output = Fault> {
    let tenure = node.tenure();
    async move {
        tokio::select! {
            () = node.retired.cancelled() => Fault::lost(&node, "it has left the array"),
            () = tenure.ended.cancelled() => Fault::lost(&node, "Sentinel has replaced its primary"),
            fault = array.halted() => Fault::halted(&node, &fault),
        }
    }
}

struct Pump<'a> {
    array: &'a Array,
    node: &'a Node,
    traffic: &'a Traffic,
    stream: Stream,
    input: Vec<u8>,
    framer: Framer,
    /// When the oldest parcel last got further, in either direction.
    last_progress: Instant,
    shortest_trip: Duration,
    is_timing: bool,
}

impl Pump<'_> {
    /// Ends with the reason why the link is of no more use.
    fn poll(
        &mut self,
        context: &mut Context<'_>,
        queue: &mut Queue,
        timer: Pin<&mut Sleep>,
    ) -> Poll<Fault> {
        if queue.is_closed {
            return Poll::Ready(Fault::lost(self.node, "the link was closed"));
        }
        // The process may have stood still since the requests were routed.
        if queue.routed > queue.written()
            && let Err(fault) = self.array.check_permit()
        {
            return Poll::Ready(Fault::halted(self.node, &fault));
        }
        queue.waker.get_or_insert_with(|| context.waker().clone());
        // Reading comes first, so that nothing is written to a link that has ended while it was idle.
        let cause = match self.read(context, queue).and_then(|()| self.write(context, queue)) {
            Ok(()) => self.poll_silence(context, queue, timer),
            Err(cause) => Poll::Ready(cause),
        };
        cause.map(|cause| Fault::lost(self.node, cause))
    }

    #[inline]
    fn write(&mut self, context: &mut Context<'_>, queue: &mut Queue) -> Result<(), String> {
        let mut stream = Pin::new(&mut self.stream);
        let is_gathering = self.shortest_trip < NEAR
            && queue.out.len() < GATHERED_BYTES_MAX
            && queue.owed.front().is_some_and(|it| it.bytes[1] <= queue.written());
        while !is_gathering
            && queue.sent < queue.out.len()
            && let Poll::Ready(written) =
                stream.as_mut().poll_write(context, &queue.out[queue.sent..])
        {
            let is_oldest = queue.owed.front().is_some_and(|it| it.bytes[1] > queue.written());
            queue.sent += written.map_err(|error| error.to_string())?;
            if is_oldest {
                self.last_progress = Instant::now();
            }
        }
        if queue.sent > queue.out.len() / 2 {
            queue.out.drain(..std::mem::take(&mut queue.sent));
            queue.out.shrink_to(READ_BYTES.max(4 * queue.out.len()));
        }
        match stream.poll_flush(context) {
            Poll::Ready(Err(error)) => Err(error.to_string()),
            _ => Ok(()),
        }
    }

    #[inline]
    fn read(&mut self, context: &mut Context<'_>, queue: &mut Queue) -> Result<(), String> {
        while let Poll::Ready(read) =
            poll_read_buf(Pin::new(&mut self.stream), context, &mut self.input)
        {
            if read.map_err(|error| error.to_string())? == 0 {
                return Err(CLOSED.into());
            }
            self.last_progress = Instant::now();
            let (used, was_full) =
                (self.deliver(queue)?, self.input.len() == self.input.capacity());
            self.input.drain(..used);
            if was_full && self.input.capacity() < READ_BYTES {
                self.input.reserve(2 * self.input.capacity());
            }
        }
        Ok(())
    }

    /// Returns how much of the input it has used.
    #[inline]
    fn deliver(&mut self, queue: &mut Queue) -> Result<usize, String> {
        let mut rest = &self.input[..];
        while !rest.is_empty() {
            let owed = queue.owed.front().ok_or("it sent a reply to no request")?;
            let mut tray = owed.tray.borrow_mut();
            while tray.missing() > 0 {
                let (length, is_whole) = self.framer.advance(rest).map_err(|it| it.to_string())?;
                tray.put(&rest[..length], is_whole);
                rest = &rest[length..];
                if !is_whole {
                    return Ok(self.input.len() - rest.len());
                }
            }
            if let Some(since) = owed.since {
                let trip = self.last_progress - since;
                self.traffic.round_trips.record(trip.as_nanos() as u64);
                self.shortest_trip = self.shortest_trip.min(trip);
            }
            drop(tray);
            queue.owed.pop_front();
        }
        Ok(self.input.len())
    }

    /// The timer is not moved for each parcel. When it rings, it is set again for what is owed then.
    #[inline]
    fn poll_silence(
        &mut self,
        context: &mut Context<'_>,
        queue: &Queue,
        mut timer: Pin<&mut Sleep>,
    ) -> Poll<String> {
        // Short enough that a change of the setting is soon noticed.
        const CHECK_PERIOD: Duration = Duration::from_millis(100);
        while !self.is_timing || timer.as_mut().poll(context).is_ready() {
            self.is_timing = false;
            let Some(since) = queue.owed.front().and_then(|owed| owed.since) else { break };
            let (patience, now) = (self.array.config().read_timeout, Instant::now());
            let deadline = since.max(self.last_progress) + patience;
            if patience.is_zero() {
                break;
            } else if now >= deadline {
                return Poll::Ready(silence(patience));
            }
            timer.as_mut().reset(deadline.min(now + CHECK_PERIOD));
            self.is_timing = true;
        }
        Poll::Pending
    }
}
