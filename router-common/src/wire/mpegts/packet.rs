//! One TS packet (H.222.0 §2.4.3).
//!
//! ```text
//! | sync (8) | error | unit start | priority | PID (13) | scrambling (2) | A | P | counter (4) |
//! | length (8) | discontinuity | random access | priority | has PCR | (4) | PCR (48) | ...   if A
//! | payload                                                                                  if P
//! ```
//!
//! The packet identifier (PID) tells the streams of a multiplex apart. Each PID has a continuity
//! counter, which advances with every packet that has a payload. The part under A is the adaptation
//! field, and the program clock reference (PCR) in it sets the receiver's clock.

use bytemuck::{Pod, Zeroable};

use crate::verifier::{self, mask};
use crate::wire::{Packet, checksum};

/// The length of a TS packet in bytes.
pub const PACKET: usize = 188;
/// The first byte of every TS packet.
pub const SYNC: u8 = 0x47;
/// The PID of the program association table.
pub const PAT_PID: u16 = 0;
/// The PID of null packets, which only pad a stream to a constant rate.
pub const NULL_PID: u16 = 0x1fff;

const HEADER: usize = 4;
const ERROR: u8 = 0x80;
const UNIT_START: u8 = 0x40;
const SCRAMBLED: u8 = 0xc0;
const HAS_ADAPTATION: u8 = 0x20;
const HAS_PAYLOAD: u8 = 0x10;
const COUNTER: u8 = 0x0f;
const DISCONTINUITY: u8 = 0x80;
const RANDOM_ACCESS: u8 = 0x40;
const HAS_PCR: u8 = 0x10;
/// How many 64-bit words a packet reaches into.
const WORDS: usize = PACKET.div_ceil(8);
/// Every offset is taken modulo this, so that the verifier sees its bound.
const REACH: usize = 256;

/// A copy of one TS packet. Zeros follow it, so that eight bytes can be read at any offset.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C, align(8))]
pub(crate) struct TsPacket([u64; REACH / 8 + 1]);

impl TsPacket {
    #[inline(always)]
    fn bytes(&self) -> &[u8; REACH + 8] {
        bytemuck::must_cast_ref(&self.0)
    }

    #[inline(always)]
    fn bytes_mut(&mut self) -> &mut [u8; REACH + 8] {
        bytemuck::must_cast_mut(&mut self.0)
    }

    /// Copies the TS packet at `offset` of a frame.
    #[inline(always)]
    pub(crate) fn load<P: Packet + ?Sized>(&mut self, frame: &P, offset: usize) -> Option<()> {
        frame.copy_part(offset, PACKET, self.bytes_mut())
    }

    /// Writes the TS packet at `offset` of a frame.
    #[inline(always)]
    pub(super) fn store<P: Packet + ?Sized>(&self, frame: &mut P, offset: usize) -> Option<()> {
        frame.store_part::<PACKET>(offset, self.bytes().first_chunk()?)
    }

    #[inline(always)]
    pub(crate) fn byte(&self, offset: usize) -> u8 {
        self.bytes()[verifier::index::<REACH>(offset)]
    }

    /// The eight bytes from `offset` on as a big-endian number, with zeros beyond the packet's end.
    #[inline(always)]
    pub(crate) fn bytes_from(&self, offset: usize) -> u64 {
        let (word, shift) = (verifier::index::<{ REACH / 8 }>(offset / 8), 8 * (offset % 8));
        u64::from_be(self.0[word]) << shift | u64::from_be(self.0[word + 1]) >> 1 >> (63 - shift)
    }

    /// Whether the packet has its sync byte, and has not been marked as damaged on its way.
    #[inline(always)]
    pub(crate) fn is_intact(&self) -> bool {
        (self.bytes()[0] == SYNC)
            & (self.bytes()[1] & ERROR == 0)
            & (self.payload_start() <= PACKET)
    }

    #[inline(always)]
    pub(crate) fn pid(&self) -> u16 {
        u16::from_be_bytes([self.bytes()[1], self.bytes()[2]]) & NULL_PID
    }

    /// Whether a PES packet or a section of a table starts in the payload.
    #[inline(always)]
    pub(crate) fn starts_unit(&self) -> bool {
        self.bytes()[1] & UNIT_START != 0
    }

    #[inline(always)]
    pub(crate) fn is_scrambled(&self) -> bool {
        self.bytes()[3] & SCRAMBLED != 0
    }

    #[inline(always)]
    pub(crate) fn has_payload(&self) -> bool {
        self.bytes()[3] & HAS_PAYLOAD != 0
    }

    /// The continuity counter.
    #[inline(always)]
    pub(crate) fn counter(&self) -> u8 {
        self.bytes()[3] & COUNTER
    }

    /// Whether the packet's continuity counter is the one that follows `last`.
    #[inline(always)]
    pub(crate) fn follows(&self, last: u8) -> bool {
        self.counter() == last.wrapping_add(1) & COUNTER
    }

    /// The length of the adaptation field, its length byte included.
    #[inline(always)]
    fn adaptation_length(&self) -> usize {
        let is_there = mask(self.bytes()[3] & HAS_ADAPTATION != 0);
        (usize::from(self.bytes()[4]) + 1) & is_there as usize
    }

    #[inline(always)]
    fn adaptation_flags(&self) -> u8 {
        self.bytes()[5] & mask(self.adaptation_length() > 1) as u8
    }

    #[inline(always)]
    pub(crate) fn payload_start(&self) -> usize {
        HEADER + self.adaptation_length()
    }

    /// Whether the multiplexer says that decoding can start with the next picture.
    #[inline(always)]
    pub(crate) fn is_random_access(&self) -> bool {
        self.adaptation_flags() & RANDOM_ACCESS != 0
    }

    /// Whether the packet has a PCR, or announces a jump of the clock or the counter.
    #[inline(always)]
    pub(crate) fn has_timing(&self) -> bool {
        self.adaptation_flags() & (HAS_PCR | DISCONTINUITY) != 0
    }

    /// Whether the adaptation field only fills the packet up, as it does at the end of a PES packet.
    #[inline(always)]
    pub(crate) fn is_stuffed(&self) -> bool {
        (self.adaptation_length() != 0) & (self.adaptation_flags() == 0)
    }

    /// A hash of the header and a few more bytes, which tells a packet from its neighbours.
    #[inline(always)]
    pub(crate) fn digest(&self) -> u64 {
        self.0[0] ^ self.0[2].rotate_left(21) ^ self.0[WORDS - 2].rotate_left(43)
    }

    /// A hash of everything after the header, which stays the same when a table is repeated.
    #[inline(always)]
    pub(crate) fn content_digest(&self) -> u32 {
        let start = u64::from_le(self.0[0]) >> (8 * HEADER);
        let hash = self.0[1..WORDS].iter().fold(start, |hash, word| hash.rotate_left(7) ^ word);
        (hash ^ hash >> 32) as u32
    }

    /// A set of the packet's 64-bit words, with the first in the lowest bit. It holds those in which a
    /// start code begins, that is, the bytes 0, 0 and 1.
    #[inline(always)]
    pub(crate) fn start_codes(&self) -> u32 {
        const ONES: u64 = u64::MAX / 0xff;
        (0..WORDS).fold(0, |found, index| {
            let (word, next) = (u64::from_le(self.0[index]), u64::from_le(self.0[index + 1]));
            // A byte of this is zero where a start code begins.
            let misses = word | (word >> 8 | next << 56) | (word >> 16 | next << 48) ^ ONES;
            let zeros = misses.wrapping_sub(ONES) & !misses & ONES << 7;
            found | (((zeros | zeros.wrapping_neg()) >> 63) as u32) << index
        })
    }

    /// What the packet adds to an Internet checksum.
    #[inline(always)]
    pub(super) fn sum(&self) -> u16 {
        let halves = |word: &u64| (word & u64::from(u32::MAX)) + (word >> 32);
        checksum::of_words(self.0[..WORDS].iter().map(halves).sum())
    }

    /// Sets the continuity counter back by `count`.
    #[inline(always)]
    pub(super) fn lower_counter(&mut self, count: u8) {
        let byte = &mut self.bytes_mut()[3];
        *byte = *byte & !COUNTER | byte.wrapping_sub(count) & COUNTER;
    }

    /// Flips the bits that are set in `bits` in the big-endian word at `offset`.
    #[inline(always)]
    pub(super) fn flip(&mut self, offset: u8, bits: u16) {
        let (at, bytes) = (verifier::index::<REACH>(offset), self.bytes_mut());
        bytes[at] ^= (bits >> 8) as u8;
        bytes[at + 1] ^= bits as u8;
    }

    /// Makes the packet a null packet.
    #[inline(always)]
    pub(super) fn nullify(&mut self) {
        let (bytes, [high, low]) = (self.bytes_mut(), NULL_PID.to_be_bytes());
        (bytes[1], bytes[2], bytes[3]) = (high, low, HAS_PAYLOAD);
    }

    /// Leaves nothing but the packet's [timing](Self::has_timing), in an adaptation field that fills it.
    #[inline(always)]
    pub(super) fn strip(&mut self) {
        const STUFFING: u8 = 0xff;
        let flags = self.adaptation_flags() & (HAS_PCR | DISCONTINUITY);
        let filler = !mask(flags & HAS_PCR != 0) as u8;
        let bytes = self.bytes_mut();
        bytes[1] &= !UNIT_START;
        bytes[3] = HAS_ADAPTATION | bytes[3] & COUNTER;
        (bytes[4], bytes[5]) = ((PACKET - HEADER - 1) as u8, flags);
        bytes[6..12].iter_mut().for_each(|byte| *byte |= filler);
        bytes[12..PACKET].fill(STUFFING);
    }
}
