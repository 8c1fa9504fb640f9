//! A copy of as much of an RTP payload as is read.
//!
//! Code that reads from a copy needs no access to the packet, so the verifier can check it once,
//! apart from the programs that call it.

use bytemuck::{Pod, Zeroable};

use crate::verifier;
use crate::wire::Packet;
use crate::wire::packet::Span;

/// The most bytes that are copied, which is more than a jumbo frame holds.
const CAPACITY: usize = 16_384;
/// How many bytes are always copied. They hold the headers of all but aggregation packets.
const HEAD: usize = 16;

/// The first bytes of an RTP payload, or all of them.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub(crate) struct PayloadCopy {
    /// The length of the whole payload.
    length: u32,
    /// How many bytes of the payload have been copied.
    copied: u32,
    /// The copy. It has eight spare bytes, so that a read of eight can start at any byte that is
    /// used.
    bytes: [u8; CAPACITY + 8],
}

impl PayloadCopy {
    /// Copies the first bytes of `payload`.
    #[inline(always)]
    pub(super) fn copy_head<P: Packet + ?Sized>(&mut self, payload: &Span<'_, P>) {
        (self.length, self.copied) = (payload.len() as u32, HEAD as u32);
        for offset in [0, 8] {
            self.bytes[offset..][..8].copy_from_slice(&payload.first_bytes(offset).to_be_bytes());
        }
    }

    /// Notes the `length` of a payload of which nothing is copied.
    #[inline(always)]
    pub(super) fn skip(&mut self, length: usize) {
        (self.length, self.copied) = (length as u32, 0);
    }

    /// Copies all of `payload`.
    #[inline(always)]
    pub(super) fn copy_all<P: Packet + ?Sized>(&mut self, payload: &Span<'_, P>) {
        let count = payload.len().min(CAPACITY);
        if payload.packet.copy_part(payload.start, count, &mut self.bytes).is_some() {
            self.copied = count as u32;
        }
    }

    #[inline(always)]
    pub(crate) fn len(&self) -> usize {
        self.length as usize
    }

    /// The eight bytes from `start` on as a big-endian number, with zeros for those from `end` on.
    #[inline(always)]
    pub(super) fn bytes_between(&self, start: usize, end: usize) -> u64 {
        let count = end.min(self.copied as usize).saturating_sub(start).min(8);
        eight_bytes::<CAPACITY>(&self.bytes, start) & !(u64::MAX >> (4 * count) >> (4 * count))
    }

    /// The eight bytes from `start` on as a big-endian number, with zeros for those beyond the
    /// payload's end.
    #[inline(always)]
    pub(crate) fn bytes_from(&self, start: usize) -> u64 {
        self.bytes_between(start, self.len())
    }

    #[inline(always)]
    pub(super) fn byte(&self, offset: usize) -> Option<u8> {
        (offset < self.copied as usize).then(|| self.bytes[verifier::index::<CAPACITY>(offset)])
    }
}

/// The eight bytes at `start` as a big-endian number, from an array of `N` bytes and eight spare
/// ones.
#[inline(always)]
pub(super) fn eight_bytes<const N: usize>(bytes: &[u8], start: usize) -> u64 {
    let rest = bytes.get(verifier::index::<N>(start)..).unwrap_or_default();
    u64::from_be_bytes(rest.first_chunk().copied().unwrap_or_default())
}
