//! Closing the gaps that thinning leaves in a counter, while the gaps of real loss stay open.

use bytemuck::{Pod, Zeroable};

/// How far behind the newest a number can be and still be mapped exactly.
const WINDOW: i32 = 64;

/// Maps a wrapping counter to one that leaves out the skipped numbers.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub(super) struct Renumbering {
    /// Bit n is set if the number n before `newest` was skipped.
    skipped: u64,
    newest: u16,
    /// How many numbers up to `newest` were skipped.
    offset: u16,
    started: u32,
}

impl Renumbering {
    #[inline(always)]
    pub(super) fn is_ahead(&self, number: u16) -> bool {
        self.started == 0 || self.lead(number, 16) > 0
    }

    /// What `number`, of a counter `bits` wide, becomes. Only that many bits of the result count.
    #[inline(always)]
    pub(super) fn keep(&mut self, number: u16, bits: u32) -> u16 {
        let lead = self.advance(number, bits);
        let newer = if lead < 0 { !(u64::MAX << (-lead & 63)) } else { 0 };
        let skipped_since = (self.skipped & newer).count_ones() as u16;
        number.wrapping_sub(self.offset).wrapping_add(skipped_since)
    }

    /// Leaves `number` out. With `same_frame`, any missing between it and a skipped predecessor go
    /// too: they were lost or are late, and would have been skipped.
    ///
    /// A late number whose place is already taken stays a gap.
    #[inline(always)]
    pub(super) fn skip(&mut self, number: u16, bits: u32, same_frame: bool) {
        let follows_a_skip = self.skipped & 1 != 0;
        let lead = self.advance(number, bits);
        if lead > 0 {
            let count = if same_frame && follows_a_skip && lead < WINDOW { lead } else { 1 };
            self.skipped |= !(u64::MAX << (count & 63));
            self.offset = self.offset.wrapping_add(count as u16);
        }
    }

    /// How far `number` is ahead of the newest; negative if it is behind.
    #[inline(always)]
    fn lead(&self, number: u16, bits: u32) -> i32 {
        let unused = (32 - bits) & 31;
        i32::from(number.wrapping_sub(self.newest)) << unused >> unused
    }

    /// Moves the window on to `number`, and returns its lead.
    #[inline(always)]
    fn advance(&mut self, number: u16, bits: u32) -> i32 {
        let lead = if self.started == 0 { 1 } else { self.lead(number, bits) };
        self.started = 1;
        if lead <= -WINDOW {
            // The sender has jumped back, or this is a stray; the next packet puts either right.
            self.newest = number;
            self.skipped = 0;
            return 0;
        }
        if lead > 0 {
            self.newest = number;
            self.skipped = self.skipped.checked_shl(lead as u32).unwrap_or(0);
        }
        lead
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Negative numbers are skipped; returns what the others become.
    fn run(numbers: &[i32], same_frame: bool) -> Vec<u16> {
        let mut renumbering = Renumbering::zeroed();
        let mut kept = Vec::new();
        for &number in numbers {
            match u16::try_from(number) {
                Ok(number) => kept.push(renumbering.keep(number, 16)),
                Err(_) => renumbering.skip(-number as u16, 16, same_frame),
            }
        }
        kept
    }

    #[test]
    fn thinning_leaves_no_gap_and_loss_leaves_one() {
        assert_eq!(run(&[10, -11, -12, 13, 15], false), [10, 11, 13]);
    }

    #[test]
    fn a_late_packet_takes_the_place_left_for_it() {
        assert_eq!(run(&[10, -12, 13, -14, 11, 15], false), [10, 12, 11, 13]);
    }

    #[test]
    fn duplicates_change_nothing() {
        assert_eq!(run(&[10, -11, -11, 12, -11, 12, 13], false), [10, 11, 11, 12]);
    }

    #[test]
    fn disorder_inside_a_thinned_frame_leaves_no_gap() {
        assert_eq!(run(&[10, -11, -13, -12, 14], true), [10, 11]);
    }

    #[test]
    fn the_counter_wraps() {
        assert_eq!(run(&[65_534, -65_535, 0, 1], false), [65_534, 65_535, 0]);
    }

    #[test]
    fn a_stray_from_long_ago_does_not_disturb_the_numbering() {
        assert_eq!(run(&[1000, -1001, 1002, -5, 1003], true), [1000, 1001, 1002]);
    }
}
