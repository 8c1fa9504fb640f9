//! Which packets of a file a receiver has.

use router_common::priority::CHUNK;

const CHUNK_BYTES: usize = CHUNK as usize / 8;

/// A set of the packets below some count.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct PacketSet {
    /// A bit for each that is missing, the first lowest.
    bits: Vec<u8>,
    count: u32,
    missing: u32,
}

impl PacketSet {
    /// None of `count` packets.
    pub fn empty(count: u32) -> Self {
        let mut bits = vec![u8::MAX; count.div_ceil(8) as usize];
        if let Some(last) = bits.last_mut() {
            *last >>= count.wrapping_neg() % 8;
        }
        Self { bits, count, missing: count }
    }

    /// All of them.
    pub fn full(count: u32) -> Self {
        Self { bits: vec![0; count.div_ceil(8) as usize], count, missing: 0 }
    }

    /// The set that gave these [bytes](Self::as_bytes), if they fit `count` packets.
    pub fn from_bytes(count: u32, bytes: &[u8]) -> Option<Self> {
        let all = Self::empty(count).bits;
        let fits =
            all.len() == bytes.len() && all.iter().zip(bytes).all(|(all, it)| it & !all == 0);
        fits.then(|| Self {
            bits: bytes.into(),
            count,
            missing: bytes.iter().map(|it| it.count_ones()).sum(),
        })
    }

    /// A bit for each packet that is missing, the first lowest.
    pub fn as_bytes(&self) -> &[u8] {
        &self.bits
    }

    /// How many are missing.
    pub fn missing(&self) -> u32 {
        self.missing
    }

    /// Whether packet `number` is missing.
    pub fn lacks(&self, number: u32) -> bool {
        number < self.count && self.bits[number as usize / 8] >> (number % 8) & 1 != 0
    }

    /// Adds a packet, and returns whether it was missing.
    pub(super) fn insert(&mut self, number: u32) -> bool {
        let is_new = self.lacks(number);
        if is_new {
            self.bits[number as usize / 8] &= !(1 << (number % 8));
            self.missing -= 1;
        }
        is_new
    }

    /// The first chunk from `start` on that lacks anything, and its bits.
    pub(super) fn next_gap(&self, start: u32) -> Option<(u32, &[u8])> {
        let mut chunks = (0..).zip(self.bits.chunks(CHUNK_BYTES)).skip(start as usize);
        chunks.find(|(_, bits)| bits.iter().any(|&byte| byte != 0))
    }
}
