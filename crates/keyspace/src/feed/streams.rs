//! The commands for changes to a stream. As between two Redis servers, the time when a consumer was last seen is
//! the replica's own.

use resp::Reply;

use super::begin;
use crate::stored::{Decoder, StreamChange, skip_words};
use crate::{Event, GroupProgress, Stream, StreamHistory, StreamId};

/// `event` is what tells a new group or consumer from one that has changed.
pub(super) fn write(key: &[u8], stream: &Stream, event: Event, changes: &[u8], out: &mut Reply) {
    let mut input = Decoder(changes);
    while !input.is_empty() {
        match StreamChange::decode(&mut input).expect("it has just been encoded") {
            StreamChange::OpenNode(_) => skip_words(&mut input),
            StreamChange::Push(head) => {
                skip_words(&mut input);
                write_entry(key, stream, head.id, out);
            }
            StreamChange::Delete(id) => begin(out, "XDEL", key, 1).bulk(id.text()),
            StreamChange::Trim(plan) if plan.entries() == 0 => {}
            StreamChange::Trim(_) => {
                begin(out, "XTRIM", key, 2).bulk("MAXLEN");
                out.bulk_integer(stream.len() as i64);
            }
            StreamChange::SetHistory(history) => write_history(key, history, out),
            StreamChange::SetGroup(group, GroupProgress { last_delivered, entries_read }) => {
                let verb = if event == Event::XGroupCreate { "CREATE" } else { "SETID" };
                begin_for_group(out, verb, key, group, 3).bulk(last_delivered.text());
                out.bulk("ENTRIESREAD");
                out.bulk_integer(entries_read.map_or(-1, signed));
            }
            StreamChange::RemoveGroup(group) => _ = begin_for_group(out, "DESTROY", key, group, 0),
            StreamChange::SeeConsumer(group, name, _) if event == Event::XGroupCreateConsumer => {
                begin_for_group(out, "CREATECONSUMER", key, group, 1).bulk(name);
            }
            StreamChange::SeeConsumer(..) => {}
            StreamChange::RemoveConsumer(group, name) => {
                begin_for_group(out, "DELCONSUMER", key, group, 1).bulk(name);
            }
            StreamChange::Assign(group, consumer, deliveries) => {
                for alike in deliveries.chunk_by(|a, b| (a.at, a.count) == (b.at, b.count)) {
                    begin(out, "XCLAIM", key, 9 + alike.len());
                    [group, consumer, b"0"].iter().for_each(|word| out.bulk(word));
                    alike.iter().for_each(|delivery| out.bulk(delivery.id.text()));
                    out.bulk("TIME");
                    out.bulk_integer(alike[0].at.0);
                    out.bulk("RETRYCOUNT");
                    out.bulk_integer(signed(alike[0].count));
                    ["FORCE", "JUSTID"].iter().for_each(|word| out.bulk(word));
                }
            }
            StreamChange::Acknowledge(group, ids) => {
                begin(out, "XACK", key, 1 + ids.len()).bulk(group);
                ids.iter().for_each(|id| out.bulk(id.text()));
            }
        }
    }
}

fn write_entry(key: &[u8], stream: &Stream, id: StreamId, out: &mut Reply) {
    let entry = stream.range_back(id..=id).next().expect("trimming is an edit of its own");
    begin(out, "XADD", key, 1 + 2 * entry.fields().len()).bulk(id.text());
    entry.fields().flat_map(<[_; 2]>::from).for_each(|word| out.bulk(&*word));
}

fn write_history(key: &[u8], history: StreamHistory, out: &mut Reply) {
    // A higher one cannot be given, so it is the one that the stream had.
    let is_given = history.max_deleted_id <= history.last_id;
    begin(out, "XSETID", key, 3 + 2 * usize::from(is_given)).bulk(history.last_id.text());
    out.bulk("ENTRIESADDED");
    out.bulk_integer(signed(history.entries_added));
    if is_given {
        out.bulk("MAXDELETEDID");
        out.bulk(history.max_deleted_id.text());
    }
}

fn begin_for_group<'o>(
    out: &'o mut Reply,
    verb: &str,
    key: &[u8],
    group: &[u8],
    more: usize,
) -> &'o mut Reply {
    out.array(4 + more);
    [b"XGROUP", verb.as_bytes(), key, group].iter().for_each(|word| out.bulk(word));
    out
}

/// Commands take no more than this.
fn signed(count: u64) -> i64 {
    count.try_into().unwrap_or(i64::MAX)
}
