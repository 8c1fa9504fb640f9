//! A bounded memory of IDs.

use std::collections::VecDeque;

/// The latest `N` different IDs that have been inserted.
#[derive(Debug, Default)]
pub(crate) struct Latest<const N: usize>(VecDeque<u64>);

impl<const N: usize> Latest<N> {
    /// Remembers `id`, and returns whether it is new. One that is known keeps its place.
    pub(crate) fn insert(&mut self, id: u64) -> bool {
        let is_new = !self.0.contains(&id);
        if is_new {
            self.0.push_front(id);
            self.0.truncate(N);
        }
        is_new
    }

    /// The IDs, the latest first.
    pub(crate) fn ids(&self) -> Vec<u64> {
        self.0.iter().copied().collect()
    }
}
