//! Lists a node's keys, in every database.

use std::sync::Arc;

use crate::{Fault, Link, Mode, Node, Parcel, Pool, page};

/// Every key that the node has from start to end is listed. A cursor means nothing after a restart of
/// the node, so the walk has a link of its own, and fails with it.
pub(crate) struct Walk {
    link: Link,
    /// Those that are left, with their sizes. The last is being walked.
    pub(crate) databases: Vec<(usize, u64)>,
    cursor: u64,
}

/// The databases that have keys, and how many.
pub(crate) async fn sizes(link: &Link) -> Result<Vec<(usize, u64)>, Fault> {
    let size = |line: &str| {
        let (db, rest) = line.strip_prefix("db")?.split_once(":keys=")?;
        Some((db.parse().ok()?, rest.split(',').next()?.parse().ok()?))
    };
    // While it loads, a node answers INFO with a part of the truth, and refuses DBSIZE.
    let mut parcel = Parcel::of("DBSIZE", &[]);
    parcel.add("INFO keyspace", &[]);
    let parcel = link.ask(parcel).await;
    parcel.read(&link.node, |reply| {
        Some(str::from_utf8(reply.bulk()?).ok()?.lines().filter_map(size).collect())
    })
}

impl Walk {
    pub(crate) async fn begin(pool: &Pool, node: &Arc<Node>) -> Result<Self, Fault> {
        let link = pool.borrow(node, Mode::PLAIN);
        Ok(Self { databases: sizes(&link).await?, link, cursor: 0 })
    }

    /// A database, and those of about `count` more of its keys that match `glob`.
    pub(crate) async fn next(
        &mut self,
        glob: &[u8],
        count: usize,
    ) -> Result<Option<(usize, Vec<Box<[u8]>>)>, Fault> {
        let Some(&(db, _)) = self.databases.last() else { return Ok(None) };
        let mut parcel = Parcel::of(&format!("SELECT {db}"), &[]);
        parcel.add(&format!("SCAN {} COUNT {count} MATCH", self.cursor), &[glob]);
        let parcel = self.link.ask(parcel).await;
        let (cursor, keys) = parcel.read(&self.link.node, page)?;
        self.cursor = cursor;
        self.databases.pop_if(|_| cursor == 0);
        Ok(Some((db, keys.into_iter().map(Box::from).collect())))
    }
}
