//! The commands that took longest to run. Time spent waiting for a shard or the disk does not count.

use std::collections::VecDeque;

use resp::{Args, Reply};

use super::{redacted, unix_seconds};
use crate::clients::Client;

/// What is kept of a request, as in Redis.
const WORDS_MAX: usize = 32;
const WORD_BYTES_MAX: usize = 128;

struct Slow {
    id: i64,
    unix_seconds: i64,
    micros: u64,
    words: Vec<Vec<u8>>,
    peer: String,
    name: String,
}

#[derive(Default)]
pub(crate) struct Slowlog {
    /// Newest first.
    entries: VecDeque<Slow>,
    next_id: i64,
}

impl Slowlog {
    pub(super) fn add(&mut self, client: &Client, args: Args<'_>, micros: u64, len_max: usize) {
        let kept = if args.len() > WORDS_MAX { WORDS_MAX - 1 } else { args.len() };
        let shorten = |word: &[u8]| match word.split_at_checked(WORD_BYTES_MAX) {
            Some((start, rest @ [_, ..])) => {
                [start, format!("... ({} more bytes)", rest.len()).as_bytes()].concat()
            }
            _ => word.into(),
        };
        let more = (kept < args.len())
            .then(|| format!("... ({} more arguments)", args.len() - kept).into());
        let words = redacted(args).take(kept).map(shorten).chain(more).collect();
        let (peer, name) = (client.endpoints.peer.clone(), client.labels.lock().name.clone());
        self.entries.push_front(Slow {
            id: self.next_id,
            unix_seconds: unix_seconds(),
            micros,
            words,
            peer,
            name,
        });
        self.next_id += 1;
        self.trim(len_max);
    }

    pub(crate) fn len(&self) -> usize {
        self.entries.len()
    }

    pub(crate) fn trim(&mut self, len_max: usize) {
        self.entries.truncate(len_max);
    }

    pub(crate) fn write(&self, count: usize, out: &mut Reply) {
        out.array(count.min(self.len()));
        for slow in self.entries.iter().take(count) {
            out.array(6);
            [slow.id, slow.unix_seconds, slow.micros as i64]
                .into_iter()
                .for_each(|it| out.integer(it));
            out.bulks(slow.words.iter());
            out.bulk(&slow.peer);
            out.bulk(&slow.name);
        }
    }
}
