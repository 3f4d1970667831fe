//! One client's socket.
//!
//! A connection keeps reading while replies wait to be sent. Otherwise a client that writes a long
//! pipeline before it reads anything would wait for us, and we for it. What bounds those replies is
//! `client-output-buffer-limit`.

use std::future::poll_fn;
use std::io;
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::{Duration, Instant};

use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt};
use tokio_util::io::poll_read_buf;
use tracing::{debug, warn};

use crate::buffers::Buffers;
use crate::clients::{Overdue, Role, Signal};
use crate::dispatch::Dispatcher;
use crate::replication::{Greeting, serve_replica};
use crate::session::Session;
use crate::socket_state::unacknowledged_bytes;
use crate::worker::Worker;

/// How long a client that is still sending gets to notice that we have closed our side.
const LINGER: Duration = Duration::from_secs(1);

/// The kernel does not announce that its send queue is empty, so it is asked this often.
const SEND_QUEUE_POLL: Duration = Duration::from_millis(10);

/// How long after a shutdown begins we go on reading from a client that never pauses.
const DRAIN_READ_TIME: Duration = Duration::from_secs(1);

pub(crate) struct Connection<S> {
    worker: &'static Worker,
    stream: S,
    dispatcher: Dispatcher,
    buffers: Option<Box<Buffers>>,
    input: Input,
    draining_since: Option<Instant>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Input {
    Open,
    /// Bytes came that will never be answered.
    Discarding,
    Ended,
}

enum Progress {
    /// There are new bytes. If they filled the buffer, the socket probably has more.
    Read {
        filled: bool,
    },
    /// A command that was waiting can go on.
    Resumed,
    /// The server has begun to shut down.
    Draining,
    /// The connection is closing, and every reply is sent.
    Finished,
    Killed,
}

impl<S: AsyncRead + AsyncWrite + Unpin> Connection<S> {
    pub(crate) fn new(worker: &'static Worker, stream: S, session: Session) -> Self {
        let dispatcher = Dispatcher::new(worker, session);
        Self { worker, stream, dispatcher, buffers: None, input: Input::Open, draining_since: None }
    }

    pub(crate) async fn serve(mut self) {
        let client = self.dispatcher.session.client.clone();
        debug!(id = client.id, peer = client.endpoints.peer, "client connected");
        client.wake_this_task().await;
        self.dispatcher.publish_status();
        match self.converse().await {
            Ok(()) => debug!(id = client.id, "client closed"),
            Err(error) => debug!(id = client.id, %error, "client lost"),
        }
        self.dispatcher.give_up_waiting();
        if client.endpoints.is_tls {
            // Its peer takes a close without notice for an attack.
            _ = poll_fn(|context| Poll::Ready(Pin::new(&mut self.stream).poll_shutdown(context)))
                .await;
        }
        // In this order, so that a client that sees its socket close can connect again at once.
        self.worker.server.clients.remove(&client);
        drop((self.stream, self.buffers));
        Box::pin(self.dispatcher.close()).await;
    }

    async fn converse(&mut self) -> io::Result<()> {
        loop {
            let filled = match poll_fn(|context| self.poll_progress(context)).await? {
                Progress::Read { filled } => filled,
                Progress::Resumed => false,
                Progress::Finished => return Box::pin(self.finish()).await,
                Progress::Killed => return Ok(()),
                Progress::Draining => {
                    // Lets the event loop notice what was sent before the signal.
                    tokio::task::yield_now().await;
                    continue;
                }
            };
            let buffers = self.buffers.get_or_insert_with(|| self.worker.buffers.take());
            self.dispatcher.run(buffers).await;
            if let Some(greeting) =
                self.dispatcher.session.greeting.take_if(|it| it.request.is_some())
            {
                return Box::pin(self.become_replica(*greeting)).await;
            }
            self.dispatcher.session.closing |=
                self.draining_since.is_some_and(|since| since.elapsed() > DRAIN_READ_TIME);
            let is_killed = self.dispatcher.session.client.is_signalled(Signal::Kill);
            if filled && !buffers.out.overflowed() && !is_killed {
                // Other clients get their turn before this one is read again.
                _ = poll_fn(|context| Poll::Ready(self.poll_send(context))).await?;
                tokio::task::yield_now().await;
            }
        }
    }

    async fn become_replica(&mut self, greeting: Greeting) -> io::Result<()> {
        self.dispatcher.stop_listening();
        let client = self.dispatcher.session.client.clone();
        tokio::select! {
            () = client.killed() => return Ok(()),
            sent = poll_fn(|context| self.poll_send(context)) => sent?,
        }
        self.dispatcher.session.status.role = Role::Replica;
        self.dispatcher.publish_status();
        let parser = self.buffers.take().map(|buffers| buffers.parser).unwrap_or_default();
        serve_replica(self.worker, &mut self.stream, &client, (greeting, parser)).await;
        Ok(())
    }

    /// Sends what it can, and then reads.
    fn poll_progress(&mut self, context: &mut Context<'_>) -> Poll<io::Result<Progress>> {
        loop {
            if self.dispatcher.session.client.is_signalled(Signal::Kill) {
                return Poll::Ready(Ok(Progress::Killed));
            }
            if self.draining_since.is_none()
                && self.dispatcher.session.client.is_signalled(Signal::Drain)
            {
                self.draining_since = Some(Instant::now());
                return Poll::Ready(Ok(Progress::Draining));
            }
            if self.dispatcher.wait.is_some() && self.dispatcher.poll_wait(context).is_ready() {
                return Poll::Ready(Ok(Progress::Resumed));
            }
            if self.dispatcher.may_have_news() && !self.dispatcher.session.closing {
                self.dispatcher
                    .take_news(self.buffers.get_or_insert_with(|| self.worker.buffers.take()));
            }
            if self.buffers.as_ref().is_some_and(|buffers| buffers.out.overflowed()) {
                self.report_output_limit("hard");
                return Poll::Ready(Ok(Progress::Killed));
            }
            if self.dispatcher.session.client.take_signal(Signal::Review) && self.is_overdue() {
                return Poll::Ready(Ok(Progress::Killed));
            }
            let sent = self.poll_send(context)?;
            if self.dispatcher.session.closing {
                self.dispatcher.stop_listening();
                _ = self.poll_discard(context)?;
                if self.dispatcher.wait.is_some() {
                    // A node has yet to tell whether it has served the client.
                    return Poll::Pending;
                }
                return sent.map(|()| Ok(Progress::Finished));
            }
            match self.poll_receive(context)? {
                Poll::Ready(Some(progress)) => return Poll::Ready(Ok(progress)),
                Poll::Pending if self.draining_since.is_none() => {
                    if let Some(idle) = self.buffers.take_if(|buffers| buffers.is_idle()) {
                        self.worker.buffers.give_back(idle);
                    }
                    return Poll::Pending;
                }
                // A client that has closed only its sending side still gets its replies.
                Poll::Ready(None) | Poll::Pending => self.dispatcher.session.closing = true,
            }
        }
    }

    /// Returns `None` at the end of the input.
    #[inline]
    fn poll_receive(&mut self, context: &mut Context<'_>) -> Poll<io::Result<Option<Progress>>> {
        let buffers = self.buffers.get_or_insert_with(|| self.worker.buffers.take());
        let buffer = buffers.parser.read_buffer();
        let bytes = match ready!(poll_read_buf(Pin::new(&mut self.stream), context, buffer)) {
            // Few clients say goodbye in TLS, and RESP shows whether a request is whole.
            Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => 0,
            read => read?,
        };
        if bytes == 0 {
            self.input = Input::Ended;
            return Poll::Ready(Ok(None));
        }
        self.worker.traffic.reads.add(1);
        self.worker.traffic.input_bytes.add(bytes as u64);
        Poll::Ready(Ok(Some(Progress::Read { filled: buffer.len() == buffer.capacity() })))
    }

    /// Reads and drops bytes until the input ends.
    fn poll_discard(&mut self, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        while self.input != Input::Ended {
            self.buffers.iter_mut().for_each(|buffers| buffers.parser.clear());
            if ready!(self.poll_receive(context))?.is_some() {
                self.input = Input::Discarding;
            }
        }
        Poll::Ready(Ok(()))
    }

    #[inline]
    fn poll_send(&mut self, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        let Some(buffers) = &mut self.buffers else { return self.poll_flush(context) };
        let before = buffers.unsent().len();
        while !buffers.unsent().is_empty()
            && let Poll::Ready(bytes) =
                Pin::new(&mut self.stream).poll_write(context, buffers.unsent())?
        {
            if bytes == 0 {
                return Poll::Ready(Err(io::ErrorKind::WriteZero.into()));
            }
            self.worker.traffic.writes.add(1);
            self.worker.traffic.output_bytes.add(bytes as u64);
            buffers.mark_sent(bytes);
        }
        let unsent = buffers.unsent().len();
        if unsent != self.dispatcher.session.status.output_bytes {
            self.report_backlog(unsent, unsent < before);
        }
        if unsent == 0 { self.poll_flush(context) } else { Poll::Pending }
    }

    /// TLS keeps what the socket would not take.
    #[inline]
    fn poll_flush(&mut self, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(context)
    }

    /// Publishes what the housekeeping needs for `timeout` and for the soft output limit.
    #[cold]
    fn report_backlog(&mut self, unsent: usize, is_moving: bool) {
        let (status, now) = (&mut self.dispatcher.session.status, Instant::now());
        status.output_bytes = unsent;
        let is_over = status.is_over_soft_limit(&self.worker.server.config());
        status.over_soft_limit_since = is_over.then(|| status.over_soft_limit_since.unwrap_or(now));
        if is_moving {
            status.last_active = now;
        }
        self.dispatcher.publish_status();
    }

    #[cold]
    fn is_overdue(&self) -> bool {
        let session = &self.dispatcher.session;
        let overdue = session.status.overdue(&self.worker.server.config(), Instant::now());
        match overdue {
            Some(Overdue::Idle) => debug!(id = session.client.id, "closing an idle client"),
            Some(Overdue::OverSoftLimit) => self.report_output_limit("soft"),
            None => {}
        }
        overdue.is_some()
    }

    #[cold]
    fn report_output_limit(&self, limit: &str) {
        let client = &self.dispatcher.session.client;
        let (id, peer) = (client.id, &client.endpoints.peer);
        warn!(id, peer, "closing a client over its {limit} client-output-buffer-limit");
        self.worker.server.stats.count_output_limit_closure();
    }

    /// Input that reaches a closed socket resets it, and that destroys the replies that are still
    /// in the kernel. So a client that is sending gets a moment to stop, and at shutdown, when any
    /// client may yet send, its replies must have arrived; `shutdown-timeout` bounds that wait.
    async fn finish(&mut self) -> io::Result<()> {
        let waits_for_replies =
            self.draining_since.is_some() && !self.dispatcher.session.client.endpoints.is_unix;
        let (start, socket) = (Instant::now(), self.dispatcher.session.client.endpoints.fd);
        let must_wait = |this: &Self| match this.input {
            Input::Ended => false,
            Input::Discarding if start.elapsed() < LINGER => true,
            _ => waits_for_replies && unacknowledged_bytes(socket) > 0,
        };
        if must_wait(self) {
            self.stream.shutdown().await?;
        }
        while must_wait(self) {
            let discard = poll_fn(|context| self.poll_discard(context));
            tokio::time::timeout(SEND_QUEUE_POLL, discard).await.unwrap_or(Ok(()))?;
        }
        Ok(())
    }
}
