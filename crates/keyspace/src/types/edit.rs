//! The only way to change a collection.

use std::ops::Deref;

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
        fill(&mut Edit::new(&mut collection, self));
        collection
    }
}

/// A collection that is open for changes. Each type's module gives this its methods, and each
/// method records whether it changed anything, so that a handler does not have to say.
pub struct Edit<'a, T> {
    pub(super) collection: &'a mut T,
    pub(super) packing: &'a Packing,
    changed: bool,
}

impl<'a, T> Edit<'a, T> {
    #[inline]
    pub(crate) fn new(collection: &'a mut T, packing: &'a Packing) -> Self {
        Self { collection, packing, changed: false }
    }

    #[inline]
    pub(crate) fn is_changed(&self) -> bool {
        self.changed
    }

    #[inline]
    pub(super) fn record_change(&mut self) {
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
