//! Closing the gaps that thinning leaves in a counter, while the gaps of real loss stay open.

use crate::maps::layered::Renumbering;
use crate::verifier::opaque;

/// How far a number can lie behind the newest and still be mapped exactly.
pub(super) const WINDOW: i32 = 64;

/// A mask of the lowest `count` bits, for a count below 64.
#[inline(always)]
fn lowest(count: i32) -> u64 {
    !(u64::MAX << (count & 63))
}

impl Renumbering {
    /// A renumbering that goes on from these values of its fields.
    pub(super) fn resumed(newest: u16, offset: u16, skipped: u64) -> Self {
        Self { skipped, newest, offset, since_kept: 0, started: 1 }
    }

    /// How much lower the next numbers leave than they came.
    #[inline(always)]
    pub(super) fn offset(&self) -> u16 {
        self.offset
    }

    /// Whether numbers leave as they came.
    #[inline(always)]
    pub(super) fn is_identity(&self) -> bool {
        self.offset == 0
    }

    /// Whether this sequence number has lately been skipped.
    #[inline(always)]
    pub(super) fn has_skipped(&self, number: u16) -> bool {
        let age = -self.lead(number, 16);
        (0..WINDOW).contains(&age) && self.skipped >> (age & 63) & 1 != 0
    }

    /// Whether no sequence number from this one on has been skipped.
    #[inline(always)]
    pub(super) fn is_unbroken_since(&self, number: u16) -> bool {
        let count = (1 - self.lead(number, 16)).max(0);
        if count < WINDOW { self.skipped & lowest(count) == 0 } else { self.is_identity() }
    }

    /// Keeps `number`, of a counter that is `bits` wide, and returns what it becomes. Only that
    /// many bits of the result count.
    #[inline(always)]
    pub(super) fn keep(&mut self, number: u16, bits: u32) -> u16 {
        let age = (-self.advance(number, bits)).max(0);
        self.since_kept = self.since_kept.min(age as u16);
        let skipped_since = (self.skipped & lowest(age)).count_ones() as u16;
        number.wrapping_sub(self.offset).wrapping_add(skipped_since)
    }

    /// Leaves `number` out. If it is late and a higher number has left already, its place stays a
    /// gap.
    #[inline(always)]
    pub(super) fn skip(&mut self, number: u16, bits: u32) {
        let age = (-self.advance(number, bits)).max(0);
        let bit = 1 << (age & 63);
        if age < self.since_kept.into() && self.skipped & bit == 0 {
            self.skipped |= bit;
            self.offset = self.offset.wrapping_add(1);
        }
    }

    /// Does what [`Self::keep`] does for the `number` that follows the newest.
    #[inline(always)]
    pub(super) fn keep_successor(&mut self, number: u16) -> u16 {
        self.move_on(number, 1);
        self.since_kept = 0;
        number.wrapping_sub(self.offset)
    }

    /// Does what [`Self::skip`] does for the `number` that follows the newest.
    #[inline(always)]
    pub(super) fn skip_successor(&mut self, number: u16) {
        self.move_on(number, 1);
        (self.skipped, self.offset) = (self.skipped | 1, self.offset.wrapping_add(1));
    }

    /// Leaves out the next `count` sequence numbers before they have come, if the window holds them.
    #[inline(always)]
    pub(super) fn skip_next(&mut self, count: i32) {
        if count < WINDOW {
            self.advance(self.newest.wrapping_add(count as u16), 16);
            self.skipped |= lowest(count);
            self.offset = self.offset.wrapping_add(count as u16);
        }
    }

    /// How far `number` is ahead of the newest; negative if it is behind.
    #[inline(always)]
    pub(super) fn lead(&self, number: u16, bits: u32) -> i32 {
        let unused = (32 - bits) & 31;
        let lead = i32::from(number.wrapping_sub(self.newest)) << unused >> unused;
        if self.started == 0 { 1 } else { lead }
    }

    /// Moves the window on to `number`, and returns how far that was ahead of the newest number.
    #[inline(always)]
    fn advance(&mut self, number: u16, bits: u32) -> i32 {
        let lead = opaque(self.lead(number, bits) as u64) as i32;
        self.started = 1;
        if lead <= -WINDOW {
            // The sender has jumped back, or this is a stray. In either case the next packet puts
            // the window right.
            (self.newest, self.skipped, self.since_kept) = (number, 0, 0);
            return 0;
        }
        if lead > 0 {
            self.move_on(number, lead);
        }
        lead
    }

    /// Makes `number` the newest, which is `lead` ahead of the one that was.
    #[inline(always)]
    fn move_on(&mut self, number: u16, lead: i32) {
        (self.newest, self.started) = (number, 1);
        self.skipped = self.skipped.checked_shl(lead as u32).unwrap_or(0);
        self.since_kept = (i32::from(self.since_kept) + lead).min(WINDOW) as u16;
    }
}

#[cfg(test)]
mod tests {
    use bytemuck::Zeroable;

    use super::*;

    /// Renumbers `numbers`, of which the negative ones are skipped, and returns what the others
    /// become.
    fn run(numbers: &[i32]) -> Vec<u16> {
        let mut renumbering = Renumbering::zeroed();
        let mut kept = Vec::new();
        for &number in numbers {
            match u16::try_from(number) {
                Ok(number) => kept.push(renumbering.keep(number, 16)),
                Err(_) => renumbering.skip(-number as u16, 16),
            }
        }
        kept
    }

    #[test]
    fn thinning_leaves_no_gap_and_loss_leaves_one() {
        assert_eq!(run(&[10, -11, -12, 13, 15]), [10, 11, 13]);
    }

    #[test]
    fn a_late_packet_takes_the_place_left_for_it() {
        assert_eq!(run(&[10, -12, 13, -14, 11, 15]), [10, 12, 11, 13]);
    }

    #[test]
    fn duplicates_change_nothing() {
        assert_eq!(run(&[10, -11, -11, 12, -11, 12, 13]), [10, 11, 11, 12]);
    }

    #[test]
    fn disorder_inside_a_thinned_frame_leaves_no_gap() {
        assert_eq!(run(&[10, -11, -13, -12, 14]), [10, 11]);
    }

    #[test]
    fn the_counter_wraps() {
        assert_eq!(run(&[65_534, -65_535, 0, 1]), [65_534, 65_535, 0]);
    }

    #[test]
    fn a_stray_from_long_ago_does_not_disturb_the_numbering() {
        assert_eq!(run(&[1000, -1001, 1002, -5, 1003]), [1000, 1001, 1002]);
    }
}
