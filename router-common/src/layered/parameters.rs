//! Telling parameter sets that a source merely repeats from those that are new.

use bytemuck::{Pod, Zeroable};

use super::frames::Order;
use super::payload::{Content, Traits};
use super::recent::Recent;

/// A source that has sent parameter sets with so many frames in a row does so with every frame.
const ROUTINE_FRAMES: u8 = 8;

/// The parameter sets that one source has sent lately.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub(super) struct Parameters {
    fingerprints: Recent,
    /// The fingerprint of the last packet that had any.
    last: u32,
    /// The traits that were found for it, for its further copies.
    last_traits: Traits,
    /// Its sequence number.
    last_sequence: u16,
    /// How many frames in a row have had any.
    frames_in_a_row: u8,
    padding: u8,
}

impl Parameters {
    /// The traits of a packet that holds parameter sets, with [`Traits::REPEATED`] if they are not new.
    ///
    /// The same picture parameter set with every frame is no more than a delimiter, and counts as one.
    #[inline(always)]
    pub(super) fn traits(&mut self, content: &Content, sequence: u16, order: Order) -> Traits {
        let (mut traits, fingerprint) = (content.traits, content.fingerprint);
        if order == Order::Behind {
            let is_copy = sequence == self.last_sequence && fingerprint == self.last;
            return if is_copy { self.last_traits } else { traits };
        }
        if self.fingerprints.find(fingerprint).is_some() {
            traits |= Traits::REPEATED;
        } else {
            self.fingerprints.push(fingerprint, 1);
        }
        let is_routine = fingerprint == self.last && self.frames_in_a_row >= ROUTINE_FRAMES;
        if is_routine && !traits.contains(Traits::SEQUENCE_PARAMETERS) {
            traits -= Traits::PARAMETERS;
        }
        (self.last, self.last_traits, self.last_sequence) = (fingerprint, traits, sequence);
        traits
    }

    /// Notes the end of a frame that had these `traits`.
    #[inline(always)]
    pub(super) fn handle_end(&mut self, traits: Traits) {
        let had_any = traits.intersects(Traits::PARAMETERS | Traits::REPEATED);
        self.frames_in_a_row = if had_any { self.frames_in_a_row.saturating_add(1) } else { 0 };
    }
}
