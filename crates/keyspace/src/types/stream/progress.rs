//! How far a group has read. Ids do not count entries, so a deletion can make the count unknown;
//! when it is, and when it is found again, follows Redis 7.0.

use super::{Stream, StreamHistory, StreamId};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct GroupProgress {
    pub last_delivered: StreamId,
    /// How many entries were ever added up to there, if that is known.
    pub entries_read: Option<u64>,
}

impl Stream {
    /// The progress of a group once it has been given the next entry, which is `id`.
    pub fn progress_after(&self, progress: GroupProgress, id: StreamId) -> GroupProgress {
        let entries_read = match progress.entries_read {
            Some(read) if !self.has_gap_from(id) => Some(read.saturating_add(1)),
            _ => self.entries_added_up_to(id),
        };
        GroupProgress { last_delivered: id, entries_read }
    }

    /// How many entries a group has yet to be given. A client can make this negative.
    pub fn lag(&self, progress: GroupProgress) -> Option<i64> {
        let GroupProgress { last_delivered, entries_read } = progress;
        let added = self.history().entries_added;
        let counted = entries_read.filter(|_| added > 0 && !self.has_gap_from(last_delivered));
        let read = counted.or_else(|| self.entries_added_up_to(last_delivered))?;
        Some(added.wrapping_sub(read).cast_signed())
    }

    /// This is known only at the two ends of the stream.
    pub fn entries_added_up_to(&self, id: StreamId) -> Option<u64> {
        let StreamHistory { last_id, entries_added, .. } = self.history();
        if entries_added == 0 || id == last_id || (id < last_id && self.is_empty()) {
            return Some(entries_added);
        }
        let (first, gone) = (self.first_id(), entries_added - self.len() as u64);
        let is_known = id < last_id && id <= first && !self.has_gap_from(first);
        is_known.then(|| gone + u64::from(id == first))
    }

    /// Whether an entry at or above `id` may have been deleted from behind the first.
    fn has_gap_from(&self, id: StreamId) -> bool {
        let deleted = self.history().max_deleted_id;
        !self.is_empty() && deleted > StreamId::ZERO && deleted >= id && deleted >= self.first_id()
    }
}
