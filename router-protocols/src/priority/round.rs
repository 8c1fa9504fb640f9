//! The packets of a repair round, in the order of how many receivers lack them (§3.4.2 of the
//! paper).

use std::collections::BTreeMap;

use router_common::priority::CHUNK;

use super::response::Needs;

/// The most chunks of the file that one round repairs. It bounds the sender's memory, at a byte for
/// each packet. Further chunks are left to later rounds.
const MOST_CHUNKS: usize = 8192;

/// Collects which packets the receivers lack, and then yields them, the most widely missed first. A
/// *class* is all packets that the same number of receivers have asked for.
#[derive(Debug)]
pub(super) struct RepairRound {
    /// How many packets the file has.
    packets: u32,
    /// For each chunk that anybody has asked about, how many receivers lack each of its packets.
    askers: BTreeMap<u32, Vec<u8>>,
    /// For each number of askers, how many packets are in that class.
    classes: [u32; 256],
    /// The class whose packets are being sent.
    class: u8,
    /// The next packet to look at in the search for that class.
    cursor: u32,
    /// How many packets of the round are still to be sent.
    left: u32,
}

impl RepairRound {
    pub(super) fn new(packets: u32) -> Self {
        Self {
            packets,
            askers: BTreeMap::new(),
            classes: [0; 256],
            class: u8::MAX,
            cursor: 0,
            left: 0,
        }
    }

    pub(super) fn clear(&mut self) {
        *self = Self::new(self.packets);
    }

    pub(super) fn ask(&mut self, needs: &Needs<'_>) {
        let length = self.packets.saturating_sub(needs.chunk.saturating_mul(CHUNK)).min(CHUNK);
        let is_full = self.askers.len() >= MOST_CHUNKS && !self.askers.contains_key(&needs.chunk);
        if length == 0 || is_full {
            return;
        }
        let askers = self.askers.entry(needs.chunk).or_insert_with(|| vec![0; length as usize]);
        for (eight, bits) in askers.chunks_mut(8).zip(needs.bits).filter(|(_, bits)| **bits != 0) {
            for (_, count) in eight.iter_mut().enumerate().filter(|(bit, _)| bits >> bit & 1 != 0) {
                self.classes[usize::from(*count)] -= u32::from(*count > 0);
                *count = count.saturating_add(1);
                self.classes[usize::from(*count)] += 1;
            }
        }
    }

    /// How many packets anybody has asked for.
    pub(super) fn asked(&self) -> u32 {
        self.classes.iter().sum()
    }

    /// Ends the collecting, and sets the length of the round. The round takes whole classes until
    /// it holds `widest` packets, and no fewer than `at_least` packets if that many were asked for.
    pub(super) fn start(&mut self, widest: u32, at_least: u32) {
        let mut sums = self.classes.iter().rev().scan(0, |sum, class| {
            *sum += class;
            Some(*sum)
        });
        self.left =
            sums.find(|&sum| sum >= widest).unwrap_or(u32::MAX).max(at_least).min(self.asked());
    }

    /// The number of the next packet to repair; none once the round is over.
    pub(super) fn next(&mut self) -> Option<u32> {
        self.left = self.left.checked_sub(1)?;
        loop {
            let class = self.class;
            if let Some(number) =
                (self.classes[usize::from(class)] > 0).then(|| self.search()).flatten()
            {
                self.cursor = number + 1;
                return Some(number);
            }
            (self.class, self.cursor) = (class.checked_sub(1)?, 0);
        }
    }

    /// The first packet from the cursor on that is in the class being sent.
    fn search(&self) -> Option<u32> {
        self.askers.range(self.cursor / CHUNK..).find_map(|(chunk, askers)| {
            let passed = self.cursor.saturating_sub(chunk * CHUNK);
            let offset = askers[passed as usize..].iter().position(|&count| count == self.class)?;
            Some(chunk * CHUNK + passed + offset as u32)
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_most_widely_missed_go_first_and_a_round_ends_with_a_whole_class() {
        let order = |widest, at_least| {
            let mut round = RepairRound::new(7);
            for bits in [[0b1111_1110], [0b0110_1010], [0b0100_1000]] {
                round.ask(&Needs { round: 1, missing: 0, chunk: 0, is_last: true, bits: &bits });
            }
            round.start(widest, at_least);
            std::iter::from_fn(|| round.next()).collect::<Vec<_>>()
        };
        assert_eq!(order(u32::MAX, 0), [3, 6, 1, 5, 2, 4]);
        assert_eq!(
            [order(2, 0), order(3, 0), order(1, 3)],
            [vec![3, 6], vec![3, 6, 1, 5], vec![3, 6, 1]]
        );
    }

    #[test]
    fn a_round_of_the_largest_file_holds_only_so_many_chunks() {
        let mut round = RepairRound::new(1 << 31);
        for chunk in (0..=(1 << 31) / CHUNK).rev() {
            round.ask(&Needs { round: 1, missing: 0, chunk, is_last: false, bits: &[2] });
        }
        round.start(u32::MAX, 0);
        let numbers: Vec<u32> = std::iter::from_fn(|| round.next()).collect();
        assert_eq!((numbers.len(), numbers.last()), (MOST_CHUNKS, Some(&((1 << 31) - CHUNK + 1))));
    }
}
