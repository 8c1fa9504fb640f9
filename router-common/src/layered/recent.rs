//! A byte for each of the last few keys, such as timestamps.

use bytemuck::{Pod, Zeroable};

const KEYS: usize = 4;

#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub(super) struct Recent {
    /// The newest first.
    keys: [u32; KEYS],
    /// One byte a key, the newest lowest; zero where there is none.
    notes: u32,
}

impl Recent {
    /// The latest note for `key`.
    #[inline(always)]
    pub(super) fn find(&self, key: u32) -> Option<u8> {
        let age = self.keys.iter().position(|&known| known == key)?;
        Some((self.notes >> (8 * age)) as u8).filter(|&note| note != 0)
    }

    #[inline(always)]
    pub(super) fn is_newest(&self, key: u32) -> bool {
        self.keys[0] == key
    }

    /// Remembers a non-zero `note`, and forgets the oldest.
    #[inline(always)]
    pub(super) fn push(&mut self, key: u32, note: u8) {
        let [a, b, c, _] = self.keys;
        self.keys = [key, a, b, c];
        self.notes = self.notes << 8 | u32::from(note);
    }
}
