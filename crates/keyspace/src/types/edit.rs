//! The only way to change a collection.

use std::ops::Deref;

use crate::stored::Change;
use crate::{Collection, KeyHasher, PackLimits};

/// What a collection needs to know in order to outgrow its packed form.
#[derive(Clone, Copy)]
pub struct Packing {
    pub(crate) limits: PackLimits,
    pub(crate) hasher: KeyHasher,
}

impl Packing {
    pub fn new(limits: PackLimits, hasher: KeyHasher) -> Self {
        Self { limits, hasher }
    }

    /// Builds a collection that no key holds yet.
    pub fn build<T: Collection>(&self, fill: impl FnOnce(&mut Edit<'_, T>)) -> T {
        let mut collection = T::default();
        fill(&mut Edit::new(&mut collection, self, None));
        collection
    }
}

/// A collection that is open for changes. Each type's module gives this its methods, and each
/// method records what it changed, so that a handler does not have to say.
pub struct Edit<'a, T> {
    pub(super) collection: &'a mut T,
    pub(super) packing: &'a Packing,
    changed: bool,
    log: Option<&'a mut Vec<u8>>,
}

impl<'a, T> Edit<'a, T> {
    #[inline]
    pub(crate) fn new(
        collection: &'a mut T,
        packing: &'a Packing,
        log: Option<&'a mut Vec<u8>>,
    ) -> Self {
        Self { collection, packing, changed: false, log }
    }

    #[inline]
    pub(crate) fn is_changed(&self) -> bool {
        self.changed
    }

    #[inline]
    pub(super) fn record(&mut self, change: Change<'_>) {
        self.record_with(|log| change.encode(log));
    }

    /// Records a change that `encode` writes, if there is a log.
    #[inline]
    pub(super) fn record_with(&mut self, encode: impl FnOnce(&mut Vec<u8>)) {
        self.changed = true;
        if let Some(log) = &mut self.log {
            encode(log);
        }
    }

    /// For what Redis counts as a write, although it may leave every element as it was.
    pub(super) fn count_as_changed(&mut self) {
        self.changed = true;
    }
}

impl<T> Deref for Edit<'_, T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        self.collection
    }
}
