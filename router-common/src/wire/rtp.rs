//! The RTP header (RFC 3550) and its extensions (RFC 8285).

use bytemuck::{Pod, Zeroable};

use super::packet::{Packet, Span, USUAL_PAYLOAD};
use crate::verifier::{opaque, rounds};

/// Where the sequence number lies in the RTP header.
pub(crate) const SEQUENCE: usize = 2;
/// The width of the sequence number.
pub(crate) const SEQUENCE_BITS: u32 = 16;
const FIXED_HEADER: usize = 12;
const HAS_PADDING: u8 = 0x20;
const HAS_EXTENSION: u8 = 0x10;
const MARKER: u8 = 0x80;
/// The first payload type whose meaning the sender's SDP defines. The lower ones are fixed, for
/// audio, MPEG-TS and the like.
pub(crate) const FIRST_DYNAMIC_TYPE: u8 = 96;
/// The values that RTCP has in the place of a payload type, when it shares RTP's port (RFC 5761
/// §4).
const RTCP_TYPES: core::ops::Range<u8> = 64..FIRST_DYNAMIC_TYPE;
/// How many header extension elements and padding bytes are searched for an element.
const MAX_ELEMENTS: usize = 12;

/// How far the sequence number `a` is ahead of `b`; negative if it is behind.
#[inline(always)]
pub(crate) fn lead(a: u16, b: u16) -> i32 {
    (a.wrapping_sub(b) as i16).into()
}

/// The fixed part of an RTP header, in the host's byte order.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub(crate) struct Header {
    pub(crate) timestamp: u32,
    pub(crate) ssrc: u32,
    pub(crate) sequence: u16,
    first_byte: u8,
    second_byte: u8,
}

impl Header {
    /// Reads the header at the start of a UDP payload; none if that cannot be RTP.
    #[inline(always)]
    pub(crate) fn parse<P: Packet + ?Sized>(rtp: &Span<'_, P>) -> Option<Self> {
        let [first_byte, second_byte, s0, s1, t0, t1, t2, t3, c0, c1, c2, c3] =
            rtp.first(USUAL_PAYLOAD)?;
        let header = Self {
            timestamp: u32::from_be_bytes([t0, t1, t2, t3]),
            ssrc: u32::from_be_bytes([c0, c1, c2, c3]),
            sequence: u16::from_be_bytes([s0, s1]),
            first_byte,
            second_byte,
        };
        (first_byte >> 6 == 2 && !RTCP_TYPES.contains(&header.payload_type())).then_some(header)
    }

    #[inline(always)]
    pub(crate) fn payload_type(&self) -> u8 {
        self.second_byte & !MARKER
    }

    /// Whether the payload type is one that the sender's SDP defines, as it is for all video that
    /// weir thins.
    #[inline(always)]
    pub(crate) fn is_dynamic(&self) -> bool {
        self.payload_type() >= FIRST_DYNAMIC_TYPE
    }

    /// Whether the marker bit is set. In video, that marks the last packet of a frame.
    #[inline(always)]
    pub(crate) fn has_marker(&self) -> bool {
        self.second_byte & MARKER != 0
    }

    /// Where the list of contributing sources ends, and so any header extension starts.
    #[inline(always)]
    fn extension_start(&self) -> usize {
        FIXED_HEADER + 4 * usize::from(self.first_byte & 0x0f)
    }

    #[inline(always)]
    fn payload_start<P: Packet + ?Sized>(&self, rtp: &Span<'_, P>) -> Option<usize> {
        let start = self.extension_start();
        if self.first_byte & HAS_EXTENSION == 0 {
            return Some(start);
        }
        Some(start + 4 + 4 * rtp.word(start + 2)?)
    }

    /// The payload, which lies between the header and the padding. It is empty if their lengths
    /// leave no room for one.
    #[inline(always)]
    pub(crate) fn payload<'a, P: Packet + ?Sized>(&self, rtp: &Span<'a, P>) -> Span<'a, P> {
        let last = || rtp.load(rtp.len().saturating_sub(1)).unwrap_or_default();
        let [padding] = if self.first_byte & HAS_PADDING != 0 { last() } else { [0] };
        let end = rtp.len().saturating_sub(padding.into());
        rtp.part(self.payload_start(rtp).unwrap_or(end).min(end), end)
    }

    /// The first `N` bytes of the header extension element `id`, in the one-byte or the two-byte
    /// form.
    #[inline(always)]
    pub(crate) fn extension<const N: usize, P: Packet + ?Sized>(
        &self,
        rtp: &Span<'_, P>,
        id: u8,
    ) -> Option<[u8; N]> {
        let block = rtp.part(self.extension_start(), self.payload_start(rtp)?).opaque();
        let one_byte = match block.word(0)? {
            0xbede => true,
            0x1000..=0x100f => false,
            _ => return None,
        };
        let mut at = 4;
        for _ in rounds(MAX_ELEMENTS) {
            let [first, second] = block.load(at)?;
            let (found, header, length) = match first {
                0 => (0, 1, 0),
                0xf0.. if one_byte => return None,
                _ if one_byte => (first >> 4, 1, (first & 0x0f) + 1),
                _ => (first, 2, second),
            };
            if found == id && usize::from(length) >= N {
                return block.load(at + header);
            }
            at = opaque((at + header + usize::from(length)) as u64) as usize;
        }
        None
    }
}
