//! Reading fields that are not aligned to bytes.

/// Up to 64 bits of a header, with the next bit to be read in the highest place. Zeros follow the
/// last bit.
#[derive(Clone, Copy)]
pub(super) struct Bits(pub(super) u64);

impl Bits {
    /// Takes a field of `count` bits, from 0 to 63.
    #[inline(always)]
    pub(super) fn take(&mut self, count: u32) -> u64 {
        let field = self.0 >> 1 >> (63 - (count & 63));
        self.0 <<= count & 63;
        field
    }

    /// Takes one bit.
    #[inline(always)]
    pub(super) fn flag(&mut self) -> bool {
        self.take(1) != 0
    }

    /// The length in bits of the Exp-Golomb code that comes next: some zeros, a one, and as many
    /// further bits as there were zeros (H.264 §9.1).
    #[inline(always)]
    pub(super) fn code_length(self) -> u32 {
        2 * (self.0 | 1 << 32).leading_zeros() + 1
    }

    /// Takes an Exp-Golomb code, which the standards call ue(v). Nothing but zeros gives the
    /// highest number.
    #[inline(always)]
    pub(super) fn number(&mut self) -> u64 {
        self.take(self.code_length()).wrapping_sub(1)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn fields_and_codes_are_read_in_turn() {
        let mut bits = Bits(0b1010_0010_0011_0100_u64 << 48);
        assert_eq!([bits.number(), bits.number(), bits.number()], [0, 1, 3]);
        assert_eq!([bits.take(0), bits.take(3), bits.take(4)], [0, 0b011, 0b0100]);
        assert_eq!(bits.number(), u64::MAX);
    }
}
