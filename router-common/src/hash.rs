//! Hashing by multiplication, which is cheap enough for every packet.

/// Spreads every bit of `value` over the bits above it, so the highest bits of the result are the best.
#[inline(always)]
pub(crate) fn scatter(value: u64) -> u64 {
    const GOLDEN_RATIO: u64 = 0x9e37_79b9_7f4a_7c15;
    value.wrapping_mul(GOLDEN_RATIO)
}
