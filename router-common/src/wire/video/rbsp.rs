//! The raw byte sequence payload (RBSP): the body of a NAL unit without its emulation prevention
//! bytes.

use bytemuck::{Pod, Zeroable};

use super::bits::Bits;
use super::payload_copy::eight_bytes;
use crate::verifier::{self, opaque};

/// How many bytes of a body are kept. A sequence parameter set with every scaling list fits.
const CAPACITY: usize = 512;

/// The body of one NAL unit, which is filled byte by byte and then read bit by bit.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub(super) struct Rbsp {
    /// The body. It has eight spare bytes, so that a read of eight can start at any byte that is
    /// kept.
    bytes: [u8; CAPACITY + 8],
    /// The last eight bytes that were pushed, emulation prevention bytes included, with the latest
    /// in the lowest place.
    pub(super) latest: u64,
    /// How many bytes have been kept.
    length: u32,
    /// How many bits have been read.
    position: u32,
    /// How many fields of a list are left to read. It lies here because a BPF loop may change
    /// nothing on the stack.
    pub(super) fields_left: u32,
    /// The last entry that was read of a scaling list. It lies here because a BPF loop may change
    /// nothing on the stack.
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

    /// How many bytes have been kept.
    #[inline(always)]
    pub(super) fn len(&self) -> u32 {
        self.length
    }

    /// Whether everything that has been read was part of the body.
    #[inline(always)]
    pub(super) fn is_within(&self) -> bool {
        self.position <= 8 * self.length
    }

    /// The bits that come next, without taking them. At least 57 of them are valid.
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

    /// Takes a field that is `bits` wide.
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
