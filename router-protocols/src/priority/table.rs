//! The paper's CT table. It gives each place in a pass over the file a priority, such that the
//! packets below any priority limit are evenly spaced.

/// A table of priorities. Its size, the paper's L, is a power of two.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Table {
    /// The base-2 logarithm of the table's size.
    bits: u32,
}

impl Table {
    /// The smallest table that has a place for each of `packets` packets (§3.5 of the paper). It
    /// has at least four places.
    pub fn covering(packets: u32) -> Self {
        Self { bits: packets.clamp(4, 1 << 31).next_power_of_two().ilog2() }
    }

    /// How many places the table has, which is also the number of priorities.
    pub fn size(self) -> u32 {
        1 << self.bits
    }

    /// The priority of the packet in `place`: its place in the table, with the bits reversed.
    pub fn priority(self, place: u32) -> u32 {
        place.reverse_bits() >> (32 - self.bits)
    }

    /// The priority of the packet in `place`, scaled to lie below `limit`. It is for a sender that
    /// keeps to `limit` by slowing down, so that all its packets should pass.
    pub(super) fn priority_below(self, limit: u32, place: u32) -> u32 {
        ((u64::from(self.priority(place)) * u64::from(limit)) >> self.bits) as u32
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn thirteen_packets_line_up_as_in_the_papers_first_figure() {
        let table = Table::covering(8);
        assert_eq!(
            [0, 1, 2, 3, 4, 5, 6, 7].map(|place| table.priority(place)),
            [0, 4, 2, 6, 1, 5, 3, 7]
        );
        let mut packets: Vec<u32> = (0..13).collect();
        packets.sort_by_key(|&number| table.priority(number));
        assert_eq!(packets, [0, 8, 4, 12, 2, 10, 6, 1, 9, 5, 3, 11, 7]);
    }

    #[test]
    fn the_table_is_the_smallest_power_of_two_that_covers_the_transfer() {
        let sizes = [0, 1, 5, 1000, 1024, 1025].map(|packets| Table::covering(packets).size());
        assert_eq!(sizes, [4, 4, 8, 1024, 1024, 2048]);
    }
}
