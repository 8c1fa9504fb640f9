//! The body of a NAL unit without its emulation prevention bytes: the raw byte sequence payload.

use bytemuck::{Pod, Zeroable};

use super::bits::Bits;
use super::buffer::eight_bytes;
use crate::verifier::{self, opaque};

/// How much of a body is kept. A sequence parameter set with every scaling list fits.
const CAPACITY: usize = 512;

/// One body, filled byte by byte and then read bit by bit.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub(super) struct Rbsp {
    /// Eight more than are kept, so that a read can start at any of those.
    bytes: [u8; CAPACITY + 8],
    /// The last eight bytes as they came, the latest lowest.
    pub(super) latest: u64,
    /// How many bytes have been kept.
    length: u32,
    /// How many bits have been read.
    position: u32,
    /// For a loop over a list of fields: how many of them are left.
    pub(super) fields_left: u32,
    /// For a loop over a scaling list: its last entry.
    pub(super) last_scale: u32,
}

impl Rbsp {
    #[inline(always)]
    pub(super) fn clear(&mut self) {
        (self.latest, self.length, self.position) = (u64::MAX, 0, 0);
    }

    /// Takes the next byte of the unit. A 3 after two zeros is no part of the body (H.264 §7.4.1).
    #[inline(always)]
    pub(super) fn push(&mut self, byte: u8) {
        self.latest = self.latest << 8 | u64::from(byte);
        if self.latest & 0xff_ffff != 3 && (self.length as usize) < CAPACITY {
            self.bytes[verifier::index::<CAPACITY>(self.length as usize)] = byte;
            self.length += 1;
        }
    }

    /// Whether everything that has been read was part of the body.
    #[inline(always)]
    pub(super) fn is_within(&self) -> bool {
        self.position <= 8 * self.length
    }

    /// At least the next 57 bits.
    #[inline(always)]
    pub(super) fn peek(&self) -> Bits {
        Bits(
            eight_bytes::<CAPACITY>(&self.bytes, self.position as usize / 8) << (self.position % 8),
        )
    }

    #[inline(always)]
    pub(super) fn skip(&mut self, bits: u32) {
        self.position = self.position.wrapping_add(bits);
    }

    /// Takes a field of so many bits.
    #[inline(always)]
    pub(super) fn take(&mut self, bits: u32) -> u64 {
        let field = self.peek().take(bits);
        self.skip(bits);
        field
    }

    /// Takes an Exp-Golomb code.
    #[inline(never)]
    pub(super) fn number(&mut self) -> u64 {
        let mut bits = self.peek();
        self.skip(bits.code_length());
        opaque(bits.number())
    }
}
