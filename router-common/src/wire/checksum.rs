//! The Internet checksum (RFC 1071) and its incremental update (RFC 1624).

/// What an edit has done to the sum of the 16-bit words that it has touched.
#[derive(Clone, Copy)]
pub(crate) struct SumChange {
    pub(crate) old: u16,
    pub(crate) new: u16,
}

/// Folds a sum of 16-bit words into one, carries included.
#[inline(always)]
pub(crate) fn fold(sum: u32) -> u16 {
    let sum = (sum & 0xffff) + (sum >> 16);
    (sum + (sum >> 16)) as u16
}

/// Folds a sum of 32-bit words, each as it lies in memory, into one big-endian word.
#[inline(always)]
pub(crate) fn of_words(sum: u64) -> u16 {
    let halves = |word: u32| (word & 0xffff) + (word >> 16);
    u16::from_be(fold(halves(sum as u32) + halves((sum >> 32) as u32)))
}

/// The checksum of `bytes`; zero if they contain their own correct one.
pub fn of(bytes: &[u8]) -> u16 {
    let (words, rest) = bytes.as_chunks::<4>();
    let last = core::array::from_fn(|at| rest.get(at).copied().unwrap_or(0));
    !of_words(words.iter().chain([&last]).map(|&word| u64::from(u32::from_ne_bytes(word))).sum())
}

/// What `checksum` becomes when one word that it covers changes from `old` to `new`.
#[inline(always)]
pub(crate) fn replace(checksum: u16, old: u16, new: u16) -> u16 {
    !fold(u32::from(!checksum) + u32::from(!old) + u32::from(new))
}

/// `checksum` as it is sent in UDP and PGM, where zero means that there is no checksum and is
/// replaced by all ones.
#[inline(always)]
pub fn nonzero(checksum: u16) -> u16 {
    if checksum == 0 { u16::MAX } else { checksum }
}
