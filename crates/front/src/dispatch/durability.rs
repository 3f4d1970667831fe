//! `nds-sync`: the replies to writes wait until the journal is durable.

use std::ops::Range;

use commands::CommandError;
use resp::Reply;
use shard::Tier;

/// Consecutive replies, some of them to writes.
pub(super) struct Answered {
    pub bytes: Range<usize>,
    pub replies: usize,
}

/// If the journal fails, each of the replies becomes an error: nothing is acknowledged that a crash
/// could take back.
pub(super) async fn sync(tier: &Tier, answered: &[Answered], out: &mut Reply) {
    let Err(fault) = tier.sync().await else { return };
    if out.overflowed() {
        return;
    }
    let (error, old, mut copied) = (CommandError::not_durable(&fault), out.as_bytes().to_vec(), 0);
    out.clear(old.len());
    // A client can have its replies turned off.
    for Answered { bytes, replies } in answered.iter().filter(|it| !it.bytes.is_empty()) {
        out.raw(&old[copied..bytes.start]);
        (0..*replies).for_each(|_| out.error(error.message()));
        copied = bytes.end;
    }
    out.raw(&old[copied..]);
}
