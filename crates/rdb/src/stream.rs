//! Streams: their nodes, then what they remember, then their groups.
//!
//! Type 19 added the counters behind a group's lag, and type 21 a second time for each consumer,
//! which Redis 7.0 has no use for.

mod groups;
mod node;

use std::io::{self, Read, Write};

use keyspace::{Edit, Stream, StreamHistory, StreamId};

use crate::Problem;
use crate::decode::require;
use crate::error::Result;
use crate::format::value_type::STREAM_1;
use crate::sink::Sink;
use crate::source::Source;

pub(crate) fn read(
    stream: &mut Edit<'_, Stream>,
    source: &mut Source<impl Read>,
    kind: u8,
) -> Result<()> {
    let mut buffer = Vec::new();
    for _ in 0..source.length()? {
        let base = source.string(&mut buffer)?.try_into().map(id_of_bytes);
        let base = base.or(Err(Problem::Corrupt("the key of a stream's node is not an id")))?;
        node::read(stream, base, source.string(&mut buffer)?)?;
    }
    let (len, last_id) = (source.length()?, read_id(source)?);
    require(len == stream.len() as u64, "a stream's length is not that of its entries")?;
    let mut history = StreamHistory { last_id, max_deleted_id: StreamId::ZERO, entries_added: len };
    if kind != STREAM_1 {
        // The first id, which the entries tell as well.
        read_id(source)?;
        (history.max_deleted_id, history.entries_added) = (read_id(source)?, source.length()?);
    }
    require(stream.set_history(history), "a stream's counters are behind its entries")?;
    (0..source.length()?).try_for_each(|_| groups::read(stream, source, kind))
}

/// Writes type 19.
pub(crate) fn write(stream: &Stream, sink: &mut Sink<impl Write>) -> io::Result<()> {
    sink.length(stream.node_count() as u64)?;
    for node in stream.nodes() {
        sink.string(&bytes_of_id(node.floor()))?;
        sink.string(&node::build(node))?;
    }
    let StreamHistory { last_id, max_deleted_id, entries_added } = stream.history();
    sink.length(stream.len() as u64)?;
    [last_id, stream.first_id(), max_deleted_id]
        .into_iter()
        .try_for_each(|id| write_id(sink, id))?;
    sink.length(entries_added)?;
    sink.length(stream.group_count() as u64)?;
    stream.groups().try_for_each(|group| groups::write(group, sink))
}

/// An id is two lengths, except where Redis uses it as a key: there it is sixteen bytes.
fn read_id(source: &mut Source<impl Read>) -> Result<StreamId> {
    Ok(StreamId::new(source.length()?, source.length()?))
}

fn write_id(sink: &mut Sink<impl Write>, id: StreamId) -> io::Result<()> {
    sink.length(id.millis)?;
    sink.length(id.sequence)
}

fn id_of_bytes(bytes: [u8; 16]) -> StreamId {
    u128::from_be_bytes(bytes).into()
}

fn bytes_of_id(id: StreamId) -> [u8; 16] {
    u128::from(id).to_be_bytes()
}
