//! The stream of commands that the data is the result of.

use super::backlog::Backlog;
use super::random_id;

/// A point in a history.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Place {
    pub(crate) history: String,
    /// How many bytes come before it.
    pub(crate) offset: u64,
    /// The database that the commands go on in.
    pub(crate) db: usize,
}

pub(crate) struct History {
    pub(crate) end: Place,
    /// The one that this has branched off, and how much they share.
    pub(crate) parent: Option<(String, u64)>,
    /// A primary writes it, or has been offered it. Then nothing of ours may be added.
    pub(super) is_lent: bool,
    /// While it is absent, writes go unrecorded, and the name stands for nothing.
    pub(super) backlog: Option<Backlog>,
}

impl Default for History {
    fn default() -> Self {
        let end = Place { history: random_id(), offset: 0, db: 0 };
        Self { end, parent: None, is_lent: false, backlog: None }
    }
}

impl History {
    pub(super) fn from(end: Place) -> Self {
        let backlog = Some(Backlog::starting_at(end.offset));
        Self { end, parent: None, is_lent: true, backlog }
    }

    pub(super) fn is_kept(&self) -> bool {
        self.backlog.is_some()
    }

    /// Where the data is, if that is known.
    pub(super) fn place(&self) -> Option<Place> {
        self.is_kept().then(|| self.end.clone())
    }

    pub(super) fn start_keeping(&mut self) {
        if !self.is_kept() {
            self.end.history = random_id();
            self.backlog = Some(Backlog::starting_at(self.end.offset));
        }
    }

    /// The data is no longer what any history makes.
    pub(super) fn forget(&mut self) {
        (self.end.history, self.parent, self.backlog) = (random_id(), None, None);
    }

    /// Goes on under another name.
    pub(super) fn rename(&mut self, name: String) {
        let old = std::mem::replace(&mut self.end.history, name);
        self.parent = self.is_kept().then_some((old, self.end.offset));
    }

    /// Makes it our own to write.
    pub(super) fn branch(&mut self) {
        if std::mem::take(&mut self.is_lent) {
            self.rename(random_id());
        }
    }

    pub(super) fn push(&mut self, bytes: &[u8]) {
        if let Some(backlog) = &mut self.backlog {
            backlog.push(bytes);
            self.end.offset = backlog.end();
        }
    }

    /// Whether a replica that has `offset` bytes of the history `name` can be sent the rest.
    pub(super) fn continues(&self, name: &[u8], offset: u64) -> bool {
        let is = |known: &str| name.eq_ignore_ascii_case(known.as_bytes());
        let is_shared = is(&self.end.history)
            || self.parent.as_ref().is_some_and(|(parent, shared)| is(parent) && offset <= *shared);
        is_shared
            && self.backlog.as_ref().is_some_and(|it| (it.start()..=it.end()).contains(&offset))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_branch_continues_its_parent_only_up_to_the_fork() {
        let mut history = History::from(Place { history: "old".into(), offset: 10, db: 0 });
        history.push(b"12345");
        history.branch();
        history.push(b"678");
        let new = history.end.history.clone();
        let reach = |name: &str| -> Vec<u64> {
            (0..30).filter(|&offset| history.continues(name.as_bytes(), offset)).collect()
        };
        assert_eq!(reach("old"), Vec::from_iter(10..=15));
        assert_eq!(reach(&new), Vec::from_iter(10..=18));
        assert!(reach("?").is_empty());
        history.forget();
        assert!(!history.continues(new.as_bytes(), 18));
    }
}
