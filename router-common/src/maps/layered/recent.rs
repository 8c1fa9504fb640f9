//! A tiny map that holds one byte for each of the last few keys, such as RTP timestamps.

use bytemuck::{Pod, Zeroable};

const KEYS: usize = 4;

#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub(crate) struct Recent {
    /// The remembered keys, the newest first.
    keys: [u32; KEYS],
    /// One byte for each key, with that of the newest in the lowest place; zero where there is no
    /// key.
    notes: u32,
}

impl Recent {
    /// The latest note for `key`, if that is still remembered.
    #[inline(always)]
    pub(crate) fn find(&self, key: u32) -> Option<u8> {
        let age = self.keys.iter().position(|&known| known == key)?;
        Some((self.notes >> (8 * age)) as u8).filter(|&note| note != 0)
    }

    #[inline(always)]
    pub(crate) fn is_newest(&self, key: u32) -> bool {
        self.keys[0] == key
    }

    /// Remembers a non-zero `note` for `key`, and forgets the oldest key.
    #[inline(always)]
    pub(crate) fn push(&mut self, key: u32, note: u8) {
        let [a, b, c, _] = self.keys;
        self.keys = [key, a, b, c];
        self.notes = self.notes << 8 | u32::from(note);
    }
}
