use super::pack::Pack;

#[derive(Clone, Default)]
pub struct SortedSet(Pack);

impl SortedSet {
    pub fn is_empty(&self) -> bool {
        self.0.len() == 0
    }

    pub(crate) fn heap_bytes(&self) -> usize {
        self.0.heap_bytes()
    }

    pub(crate) fn allocations(&self) -> usize {
        1
    }

    pub(crate) fn encoding(&self) -> &'static str {
        "listpack"
    }
}
