//! Making a step of a move outlast a failover.

use std::sync::Arc;

use resp::ReplyReader;

use crate::relay::OWN_CHANNEL;
use crate::{Fault, Mode, Node, Parcel, Pool};

const PATIENCE_MILLIS: u64 = 1000;

impl Parcel {
    /// A node's `WAIT` covers only what came before the last write on its connection. This is such a write.
    pub fn before_wait() -> Self {
        Self::of("PUBLISH", &[OWN_CHANNEL, b""])
    }
}

impl Pool {
    /// If the node may fail over, waits until a replica has all that it has. Among replicas of one priority,
    /// Sentinel prefers that which has the most. `successions` are the node's from before the step.
    pub(crate) async fn await_replica(
        &self,
        node: &Arc<Node>,
        successions: u64,
    ) -> Result<(), Fault> {
        let sentinels = &self.array.sentinels;
        if !node.line().is_watched() {
            return Ok(());
        }
        let mut count = 0;
        if sentinels.may_fail_over(node) {
            let (link, mut parcel) = (self.borrow(node, Mode::PLAIN), Parcel::before_wait());
            parcel.add(&format!("WAIT 1 {PATIENCE_MILLIS}"), &[]);
            count = link.ask(parcel).await.read(node, ReplyReader::integer)?;
            self.give_back(link);
        }
        if node.successions() == successions && (count > 0 || !sentinels.may_fail_over(node)) {
            return Ok(());
        }
        Err(Fault::other(format_args!(
            "a key could not be moved, because no replica of '{}' confirmed it",
            node.name()
        )))
    }
}
