//! `WAIT` through a proxy: on each node that the client has written to.

use std::cell::RefCell;
use std::rc::Rc;
use std::sync::Arc;

use array::{Fault, Link, Mode, Node, Parcel, Pool};
use commands::{CommandError, Flags};
use resp::{Args, Reply, ReplyReader};
use shard::Ending;

use super::error;
use crate::dispatch::{Ended, Interrupted};
use crate::handlers::{Entry, Quorum};

/// The nodes that a client has written to. A `WAIT` shares it while the client waits.
#[derive(Default)]
pub(crate) struct Written(Option<Rc<RefCell<Vec<Target>>>>);

struct Target {
    node: Arc<Node>,
    /// The node's, before the first write that has not been confirmed.
    successions: u64,
    /// How many replicas are known to have all the writes.
    confirmed: usize,
}

#[inline]
pub(super) fn may_write(command: &Entry) -> bool {
    command.spec.flags.intersects(Flags::WRITE | Flags::MAY_REPLICATE)
        || super::routing::is_script(command) && !command.spec.flags.contains(Flags::READONLY)
}

impl Target {
    fn new(node: &Arc<Node>) -> Self {
        Self { node: node.clone(), successions: node.successions(), confirmed: 0 }
    }
}

impl Written {
    pub(super) fn share(&mut self) -> Self {
        Self(Some(self.0.get_or_insert_default().clone()))
    }

    /// For a write that is about to be sent. Not for one that is refused, or `WAIT` would fail for as long as the node does.
    pub(super) fn note_if_up(&mut self, node: &Arc<Node>) -> Result<(), CommandError> {
        node.check().map(|()| self.note(node, node.successions())).map_err(error)
    }

    /// `successions` are the node's from before the write was sent.
    #[inline]
    pub(super) fn note(&mut self, node: &Arc<Node>, successions: u64) {
        let targets = &mut *self.0.get_or_insert_default().borrow_mut();
        match targets.iter_mut().find(|target| Arc::ptr_eq(&target.node, node)) {
            Some(target) if target.confirmed == 0 => {}
            Some(target) => (target.successions, target.confirmed) = (successions, 0),
            None => {
                targets.retain(|target| !target.node.has_left());
                targets.push(Target { successions, ..Target::new(node) });
            }
        }
    }

    /// Its answer is that of the node with the fewest. A client that has written nothing asks about all nodes.
    pub(super) fn wait(
        &mut self,
        pool: &'static Pool,
        args: Args<'_>,
        interrupted: Interrupted,
    ) -> Result<Ended, CommandError> {
        let (wanted, shared) =
            (Quorum::parse(args)?.replicas, self.0.get_or_insert_default().clone());
        let mut targets = shared.borrow_mut();
        // The keys of a node that has left are on the others.
        targets.retain(|target| !target.node.has_left());
        if targets.is_empty() {
            targets.extend(pool.pin().current().iter().map(Target::new));
        }
        let ask = |(index, target): (usize, &Target)| {
            let (link, mut parcel) =
                (pool.borrow(&target.node, Mode::PLAIN), Parcel::before_wait().unrouted());
            parcel.push(args.iter());
            link.send_patiently(&mut parcel);
            (index, link, parcel)
        };
        let open = targets.iter().enumerate().filter(|(_, it)| it.confirmed < wanted.max(1));
        let asked: Vec<_> = open.map(ask).collect();
        drop(targets);
        Ok(Box::pin(async move {
            let outcome = tokio::select! {
                outcome = gather(pool, &shared, asked) => outcome,
                ending = interrupted => match ending {
                    Ok(Ending::TimedOut) => Ok(()),
                    other => return other.unwrap_or(Ending::Closed(None)),
                },
            };
            let mut reply = Reply::default();
            reply.count(shared.borrow().iter().map(|target| target.confirmed).min().unwrap_or(0));
            outcome.map_or_else(|fault| Ending::Failed(error(fault)), |()| Ending::Answered(reply))
        }))
    }
}

async fn gather(
    pool: &Pool,
    targets: &RefCell<Vec<Target>>,
    asked: Vec<(usize, Link, Parcel)>,
) -> Result<(), Fault> {
    for (index, link, mut parcel) in asked {
        let node = targets.borrow()[index].node.clone();
        let count = tokio::select! {
            biased;
            () = parcel.wait() => parcel.read(&node, ReplyReader::integer)?,
            cause = node.failure() => return Err(Fault::lost(&node, cause)),
        };
        pool.give_back(link);
        let targets = &mut *targets.borrow_mut();
        // The new process would vouch for writes that it never had.
        if targets[index].successions != node.successions() {
            // The client has been told, as it would be by a broken connection, and may go on with other writes.
            targets.remove(index);
            return Err(Fault::succeeded(&node));
        }
        targets[index].confirmed = count.max(0) as usize;
    }
    Ok(())
}
