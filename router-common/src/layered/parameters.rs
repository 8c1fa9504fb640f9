//! Telling parameter sets that a source merely repeats from those that are new.

use super::frames::Order;
use crate::maps::layered::Parameters;
use crate::wire::video::{Flags, PayloadInfo};

/// A source that has sent parameter sets with so many frames in a row does so with every frame.
const ROUTINE_FRAMES: u8 = 8;

impl Parameters {
    /// The flags of a packet that holds parameter sets, with [`Flags::REPEATED`] if those are not
    /// new.
    ///
    /// A picture parameter set that comes unchanged with every frame says no more than a delimiter,
    /// and counts as one.
    #[inline(always)]
    pub(super) fn flags(&mut self, content: &PayloadInfo, sequence: u16, order: Order) -> Flags {
        let (mut flags, fingerprint) = (content.flags, content.fingerprint);
        if order == Order::Behind {
            let is_copy = sequence == self.last_sequence && fingerprint == self.last;
            return if is_copy { self.last_flags } else { flags };
        }
        if self.fingerprints.find(fingerprint).is_some() {
            flags |= Flags::REPEATED;
        } else {
            self.fingerprints.push(fingerprint, 1);
        }
        let is_routine = fingerprint == self.last && self.frames_in_a_row >= ROUTINE_FRAMES;
        if is_routine && !flags.contains(Flags::SEQUENCE_PARAMETERS) {
            flags -= Flags::PARAMETERS;
        }
        (self.last, self.last_flags, self.last_sequence) = (fingerprint, flags, sequence);
        flags
    }

    /// Notes the end of a frame that had these `flags`.
    #[inline(always)]
    pub(super) fn handle_end(&mut self, flags: Flags) {
        let had_any = flags.intersects(Flags::PARAMETERS | Flags::REPEATED);
        self.frames_in_a_row = if had_any { self.frames_in_a_row.saturating_add(1) } else { 0 };
    }
}
