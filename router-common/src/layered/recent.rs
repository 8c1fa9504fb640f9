//! A note on each of the last few frames, so that all packets of one fare alike, in any order.

use bytemuck::{Pod, Zeroable};

const FRAMES: usize = 4;

#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub(super) struct Recent {
    frames: [u32; FRAMES],
    /// One byte a frame, the newest lowest; zero where there is none.
    notes: u32,
}

impl Recent {
    #[inline(always)]
    pub(super) fn find(&self, frame: u32) -> Option<u8> {
        let age = self.frames.iter().position(|&known| known == frame)?;
        Some((self.notes >> (8 * age)) as u8).filter(|&note| note != 0)
    }

    /// Remembers a non-zero `note`, and forgets the oldest.
    #[inline(always)]
    pub(super) fn push(&mut self, frame: u32, note: u8) {
        let [a, b, c, _] = self.frames;
        self.frames = [frame, a, b, c];
        self.notes = self.notes << 8 | u32::from(note);
    }
}
