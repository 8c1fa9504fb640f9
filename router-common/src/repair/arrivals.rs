//! The record of which packets of a session have arrived.

use crate::maps::repair::Arrivals;
use crate::verifier;
use crate::wire::pgm::Sequence;

/// How many packets one block records.
const BLOCK: u32 = 32;

impl Arrivals {
    /// How far a packet can lie behind the newest, and still be in the record.
    pub(super) const REACH: i32 = (Self::BLOCKS as i32 - 1) * BLOCK as i32;

    #[inline(always)]
    fn index(number: Sequence) -> usize {
        verifier::index::<{ Self::BLOCKS }>((number.0 / BLOCK) as usize)
    }

    /// The high half of the block that holds `number`.
    #[inline(always)]
    fn tag(&self, number: Sequence) -> u64 {
        let lap = number.0 / (BLOCK * Self::BLOCKS as u32);
        (self.generation << 21 | u64::from(lap)) << BLOCK
    }

    /// The block that holds `number`, emptied if it has last held other packets.
    #[inline(always)]
    fn block(&self, number: Sequence) -> u64 {
        let (block, tag) = (self.blocks[Self::index(number)], self.tag(number));
        tag | block & verifier::mask((block ^ tag) >> BLOCK == 0)
    }

    #[inline(always)]
    pub(super) fn contains(&self, number: Sequence) -> bool {
        self.block(number) >> (number.0 % BLOCK) & 1 != 0
    }

    #[inline(always)]
    pub(super) fn add(&mut self, number: Sequence) {
        self.blocks[Self::index(number)] = self.block(number) | 1 << (number.0 % BLOCK);
    }

    #[inline(always)]
    pub(super) fn clear(&mut self) {
        self.generation = self.generation.wrapping_add(1);
    }
}

#[cfg(test)]
mod tests {
    use bytemuck::Zeroable;

    use super::*;

    #[test]
    fn a_packet_is_not_taken_for_one_of_another_lap_or_run() {
        let mut arrivals = Arrivals::zeroed();
        let held =
            |arrivals: &Arrivals| [4, 5, 2053, u32::MAX].map(|it| arrivals.contains(Sequence(it)));
        [5, u32::MAX].into_iter().for_each(|it| arrivals.add(Sequence(it)));
        assert_eq!(held(&arrivals), [false, true, false, true]);
        arrivals.add(Sequence(2053));
        assert_eq!(held(&arrivals), [false, false, true, true]);
        arrivals.clear();
        assert_eq!(held(&arrivals), [false; 4]);
    }
}
