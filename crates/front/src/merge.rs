//! The merge layer: makes one reply from those of several shards or nodes. It reads nothing but encoded
//! replies, and copies values without decoding them.

use commands::Join;
use keyspace::KeyHasher;
use resp::{Reply, ReplyReader, parse_integer};

/// The replies to the parts of one command.
pub(crate) struct Parts<'a, K> {
    pub(crate) replies: Vec<ReplyReader<'a>>,
    /// For [`Join::ByKey`]: which of `replies` has each key, in the order of the request.
    pub(crate) part_of_key: K,
    /// For [`Join::Random`]: how many keys are behind each reply.
    pub(crate) sizes: Vec<i64>,
    /// For [`Join::Scan`]: the order of the scan.
    pub(crate) hasher: KeyHasher,
}

pub(crate) fn integers<'a>(replies: impl Iterator<Item = &'a [u8]>) -> Vec<i64> {
    replies.map(|reply| ReplyReader::new(reply).integer().unwrap_or_default()).collect()
}

impl<K: ExactSizeIterator<Item = usize>> Parts<'_, K> {
    pub(crate) fn join(self, join: Join, out: &mut Reply) {
        self.try_join(join, out)
            .expect("a handler's reply has the shape that its row's join needs");
    }

    /// For replies from other servers. Writes nothing unless they have the right shape.
    pub(crate) fn try_join(self, join: Join, out: &mut Reply) -> Option<()> {
        if let Some(error) = self.replies.iter().find(|reply| reply.is_error()) {
            out.raw(error.rest());
            return Some(());
        }
        let mark = out.mark();
        let joined = match join {
            Join::Same => self.replies.first().map(|reply| out.raw(reply.rest())),
            Join::Sum => self.sum(out),
            Join::Concatenate => self.concatenate(out),
            Join::ByKey => self.by_key(out),
            Join::Scan => self.scan(out),
            Join::Random => self.random(out),
        };
        if joined.is_none() {
            out.rewind(mark);
        }
        joined
    }

    fn sum(mut self, out: &mut Reply) -> Option<()> {
        out.integer(
            self.replies.iter_mut().try_fold(0i64, |sum, it| sum.checked_add(it.integer()?))?,
        );
        Some(())
    }

    fn concatenate(mut self, out: &mut Reply) -> Option<()> {
        out.array(self.replies.iter_mut().map(ReplyReader::array).sum::<Option<usize>>()?);
        self.replies.iter().for_each(|elements| out.raw(elements.rest()));
        Some(())
    }

    fn by_key(mut self, out: &mut Reply) -> Option<()> {
        self.replies.iter_mut().try_for_each(|reply| reply.array().map(drop))?;
        out.array(self.part_of_key.len());
        for part in self.part_of_key {
            out.raw(self.replies[part].encoded_bulk_or_null()?);
        }
        Some(())
    }

    /// Every shard scanned from the same cursor, and each stopped somewhere else. The keys past the
    /// earliest stop are left for the next step, so that none is returned twice.
    fn scan(mut self, out: &mut Reply) -> Option<()> {
        let mut next = None;
        for reply in &mut self.replies {
            reply.array()?;
            let stop = parse_integer(reply.bulk()?).filter(|&stop| stop != 0);
            next = next.into_iter().chain(stop).min();
        }
        out.array(2);
        out.bulk_integer(next.unwrap_or(0));
        let (mark, mut kept) = (out.mark(), 0);
        for reply in &mut self.replies {
            for _ in 0..reply.array()? {
                let key = reply.bulk()?;
                if next.is_none_or(|next| self.hasher.position(key) < next as u64) {
                    out.bulk(key);
                    kept += 1;
                }
            }
        }
        out.insert_at(mark, |out| out.array(kept));
        Some(())
    }

    fn random(self, out: &mut Reply) -> Option<()> {
        // A shard that has keys may still find that all of them are due.
        let found =
            self.replies.iter().zip(self.sizes).filter(|(reply, _)| { **reply }.bulk().is_some());
        let (mut chosen, mut total) = (*self.replies.first()?, 0);
        for (reply, size) in found {
            total += size;
            if fastrand::i64(0..total.max(1)) < size {
                chosen = *reply;
            }
        }
        out.raw(chosen.rest());
        Some(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn join(join: Join, replies: &[&str], part_of_key: &[usize], sizes: &[i64]) -> String {
        let replies: Vec<String> = replies.iter().map(|reply| reply.replace('|', "\r\n")).collect();
        let parts = Parts {
            replies: replies.iter().map(|reply| ReplyReader::new(reply.as_bytes())).collect(),
            part_of_key: part_of_key.iter().copied(),
            sizes: sizes.to_vec(),
            hasher: KeyHasher::new(1),
        };
        let mut out = Reply::default();
        parts.join(join, &mut out);
        String::from_utf8_lossy(out.as_bytes()).replace("\r\n", "|")
    }

    #[test]
    fn values_return_to_the_order_of_their_keys() {
        let replies = ["*2|$1|a|$-1|", "*1|$1|b|"];
        assert_eq!(join(Join::ByKey, &replies, &[0, 1, 0], &[]), "*3|$1|a|$1|b|$-1|");
        assert_eq!(join(Join::Concatenate, &replies, &[], &[]), "*3|$1|a|$-1|$1|b|");
    }

    #[test]
    fn an_error_is_the_whole_reply() {
        assert_eq!(join(Join::Sum, &[":1|", ":2|"], &[], &[]), ":3|");
        assert_eq!(join(Join::Sum, &[":1|", "-ERR no|"], &[], &[]), "-ERR no|");
    }

    #[test]
    fn a_scan_ends_at_the_earliest_stop() {
        let hasher = KeyHasher::new(1);
        let mut keys = ["a", "b"];
        keys.sort_by_key(|key| hasher.position(key.as_bytes()));
        let ([early, late], stop) = (keys, hasher.position(keys[1].as_bytes()).to_string());
        let cursor = format!("${}|{stop}", stop.len());
        let replies = [&*format!("*2|$1|0|*2|$1|{early}|$1|{late}|"), &format!("*2|{cursor}|*0|")];
        assert_eq!(join(Join::Scan, &replies, &[], &[]), format!("*2|{cursor}|*1|$1|{early}|"));
    }

    #[test]
    fn a_random_key_favours_the_larger_shard() {
        fastrand::seed(1);
        let pick =
            |_: &u32| join(Join::Random, &["$-1|", "$1|a|", "$1|b|"], &[], &[5, 1, 9]) == "$1|b|";
        assert!((850..950).contains(&(0..1000).filter(pick).count()));
        assert_eq!(join(Join::Random, &["$-1|", "$-1|"], &[], &[0, 0]), "$-1|");
    }
}
