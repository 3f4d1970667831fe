//! The scripts that `EVALSHA` can call. When they take too much, the oldest are forgotten, and a
//! client sends its script again as it would after a restart.

use std::collections::VecDeque;
use std::sync::Arc;

use dashmap::DashMap;
use hashbrown::DefaultHashBuilder;
use parking_lot::Mutex;
use script::{Script, ScriptFlags, Sha};

const BYTES_MAX: usize = 128 << 20;

/// What a script costs besides its text.
const OVERHEAD_BYTES: usize = 160;

#[derive(Default)]
pub(crate) struct Cache {
    by_sha: DashMap<Sha, Arc<Script>, DefaultHashBuilder>,
    /// Oldest first, and their bytes. Whoever changes the cache holds this.
    order: Mutex<(VecDeque<Sha>, usize)>,
}

impl Cache {
    #[inline]
    pub(crate) fn get(&self, sha: Sha) -> Option<Arc<Script>> {
        self.by_sha.get(&sha).map(|script| script.clone())
    }

    pub(super) fn flags_of(&self, sha: Sha) -> Option<ScriptFlags> {
        self.by_sha.get(&sha)?.flags
    }

    pub(crate) fn insert(&self, script: Arc<Script>) {
        let (order, bytes) = &mut *self.order.lock();
        let (sha, added) = (script.sha, cost(&script));
        if self.by_sha.insert(sha, script).is_some() {
            return;
        }
        *bytes += added;
        while *bytes > BYTES_MAX
            && let Some(oldest) = order.pop_front()
        {
            *bytes -= self.by_sha.remove(&oldest).map_or(0, |(_, script)| cost(&script));
        }
        order.push_back(sha);
    }

    pub(crate) fn clear(&self) {
        let mut order = self.order.lock();
        self.by_sha.clear();
        self.by_sha.shrink_to_fit();
        *order = Default::default();
    }

    pub(crate) fn len(&self) -> usize {
        self.by_sha.len()
    }

    pub(super) fn bytes(&self) -> usize {
        self.order.lock().1
    }
}

fn cost(script: &Script) -> usize {
    script.body.len() + OVERHEAD_BYTES
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_oldest_script_makes_room() {
        let (cache, small) = (Cache::default(), Arc::new(Script::new(b"return 1").unwrap()));
        [small.clone(), small.clone()].into_iter().for_each(|script| cache.insert(script));
        assert_eq!((cache.len(), cache.bytes()), (1, cost(&small)));
        let mut large = Script::new(b"return 2").unwrap();
        large.body = vec![0; BYTES_MAX].into();
        let sha = large.sha;
        cache.insert(Arc::new(large));
        assert!(cache.get(small.sha).is_none() && cache.get(sha).is_some());
    }
}
