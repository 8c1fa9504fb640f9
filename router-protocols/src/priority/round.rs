//! The packets of a repair round, in the order of how many receivers lack them (§3.4.2 of the
//! paper).

use router_common::priority::CHUNK;

use super::message::Needs;

/// Collects which packets the receivers lack, and then yields them, the most widely missed first. A
/// *class* is all packets that the same number of receivers have asked for.
#[derive(Debug)]
pub(super) struct RepairRound {
    /// For each packet of the file, how many receivers have asked for it.
    askers: Vec<u8>,
    /// For each number of askers, how many packets are in that class.
    classes: [u32; 256],
    /// The class whose packets are being sent.
    class: u8,
    /// The next packet to look at in the search for that class.
    cursor: usize,
    /// How many packets of the round are still to be sent.
    left: u32,
}

impl RepairRound {
    pub(super) fn new(packets: u32) -> Self {
        Self {
            askers: vec![0; packets as usize],
            classes: [0; 256],
            class: u8::MAX,
            cursor: 0,
            left: 0,
        }
    }

    pub(super) fn clear(&mut self) {
        if self.asked() > 0 {
            self.askers.fill(0);
        }
        self.classes.fill(0);
        (self.class, self.cursor, self.left) = (u8::MAX, 0, 0);
    }

    pub(super) fn ask(&mut self, needs: &Needs<'_>) {
        let Some(askers) = self.askers.get_mut(needs.chunk as usize * CHUNK as usize..) else {
            return;
        };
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
            let (class, from) = (self.class, self.cursor);
            let rest =
                if self.classes[usize::from(class)] > 0 { &self.askers[from..] } else { &[] };
            match rest.iter().position(|&count| count == class) {
                Some(offset) => {
                    self.cursor = from + offset + 1;
                    return Some((from + offset) as u32);
                }
                None => (self.class, self.cursor) = (class.checked_sub(1)?, 0),
            }
        }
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
}
