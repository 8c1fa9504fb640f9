//! Which packets of a file a receiver has.

use router_common::priority::CHUNK;

const CHUNK_BYTES: usize = CHUNK as usize / 8;

/// The packets that a receiver has, out of the packets of one file.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct PacketSet {
    /// A bit for each packet, set if the packet is missing. The lowest bit of a byte comes first.
    bits: Vec<u8>,
    /// How many packets the file has.
    count: u32,
    missing: u32,
}

impl PacketSet {
    /// The set that has none of a file's `count` packets.
    pub fn empty(count: u32) -> Self {
        let mut bits = vec![u8::MAX; count.div_ceil(8) as usize];
        if let Some(last) = bits.last_mut() {
            *last >>= count.wrapping_neg() % 8;
        }
        Self { bits, count, missing: count }
    }

    /// The set that has all of a file's `count` packets.
    pub fn full(count: u32) -> Self {
        Self { bits: vec![0; count.div_ceil(8) as usize], count, missing: 0 }
    }

    /// Restores a set from the result of [`Self::as_bytes`]; none if `bytes` do not fit a file of
    /// `count` packets.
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

    /// A bit for each packet, set if the packet is missing. The lowest bit of a byte comes first.
    pub fn as_bytes(&self) -> &[u8] {
        &self.bits
    }

    /// How many packets are missing.
    pub fn missing(&self) -> u32 {
        self.missing
    }

    /// How many packets are there.
    pub fn held(&self) -> u32 {
        self.count - self.missing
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

    /// The first chunk from the index `start` on that lacks any packet, with the bits of its
    /// packets. A chunk is a run of [`CHUNK`] packets.
    pub(super) fn next_gap(&self, start: u32) -> Option<(u32, &[u8])> {
        let mut chunks = (0..).zip(self.bits.chunks(CHUNK_BYTES)).skip(start as usize);
        chunks.find(|(_, bits)| bits.iter().any(|&byte| byte != 0))
    }
}
