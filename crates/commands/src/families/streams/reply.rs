//! The shapes that the replies about streams share.

use keyspace::{StreamEntry, StreamId};
use resp::Reply;

#[inline]
pub(super) fn write_id(out: &mut Reply, id: StreamId) {
    out.bulk(id.text());
}

#[inline]
pub(crate) fn write_entry(out: &mut Reply, entry: StreamEntry<'_>) {
    let fields = entry.fields();
    out.array(2);
    write_id(out, entry.id());
    out.array(2 * fields.len());
    for (name, value) in fields {
        out.bulk(name);
        out.bulk(value);
    }
}

/// Writes an array whose length is known only at its end. It stops if the reply overflows.
pub(super) fn write_all<T>(
    out: &mut Reply,
    items: impl IntoIterator<Item = T>,
    mut write: impl FnMut(&mut Reply, T),
) {
    let (mark, mut len) = (out.mark(), 0);
    for item in items {
        if out.overflowed() {
            return;
        }
        write(out, item);
        len += 1;
    }
    out.insert_at(mark, |out| out.array(len));
}
