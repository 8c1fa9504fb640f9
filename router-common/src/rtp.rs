//! The RTP header (RFC 3550) and its extensions (RFC 8285).

use crate::packet::{Packet, USUAL_PAYLOAD, Window};

/// Where the sequence number lies.
pub(crate) const SEQUENCE: usize = 2;
const FIXED_HEADER: usize = 12;
/// Where the codec's own header mostly lies in a frame.
pub(crate) const USUAL_CONTENT: usize = USUAL_PAYLOAD + FIXED_HEADER;
const HAS_EXTENSION: u8 = 0x10;
/// Lower payload types are audio, MPEG-TS and the like, or RTCP sharing the port (RFC 5761).
const FIRST_DYNAMIC_TYPE: u8 = 96;
/// Extension elements and padding bytes beyond this many are not searched.
const MAX_ELEMENTS: usize = 12;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Header {
    pub(crate) timestamp: u32,
    pub(crate) ssrc: u32,
    pub(crate) sequence: u16,
    first_byte: u8,
}

impl Header {
    /// Reads the header of a packet that may be video.
    #[inline(always)]
    pub(crate) fn parse<P: Packet + ?Sized>(rtp: &Window<'_, P>) -> Option<Self> {
        let [first_byte, kind, s0, s1, t0, t1, t2, t3, c0, c1, c2, c3] = rtp.load(0)?;
        (first_byte >> 6 == 2 && kind & 0x7f >= FIRST_DYNAMIC_TYPE).then_some(Self {
            timestamp: u32::from_be_bytes([t0, t1, t2, t3]),
            ssrc: u32::from_be_bytes([c0, c1, c2, c3]),
            sequence: u16::from_be_bytes([s0, s1]),
            first_byte,
        })
    }

    /// Where the list of contributing sources ends.
    #[inline(always)]
    fn extension_start(&self) -> usize {
        FIXED_HEADER + 4 * usize::from(self.first_byte & 0x0f)
    }

    #[inline(always)]
    fn payload_start<P: Packet + ?Sized>(&self, rtp: &Window<'_, P>) -> Option<usize> {
        let start = self.extension_start();
        if self.first_byte & HAS_EXTENSION == 0 {
            return Some(start);
        }
        Some(start + 4 + 4 * rtp.word(start + 2)?)
    }

    /// What follows the header, with any padding: SRTP hides how long that is.
    #[inline(always)]
    pub(crate) fn payload<'a, P: Packet + ?Sized>(
        &self,
        rtp: &Window<'a, P>,
    ) -> Option<Window<'a, P>> {
        Some(rtp.part(self.payload_start(rtp)?, rtp.len()))
    }

    /// The first `N` bytes of the extension element `id`, in the one-byte or the two-byte form.
    #[inline(always)]
    pub(crate) fn extension<const N: usize, P: Packet + ?Sized>(
        &self,
        rtp: &Window<'_, P>,
        id: u8,
    ) -> Option<[u8; N]> {
        let block = rtp.part(self.extension_start(), self.payload_start(rtp)?);
        let one_byte = match block.word(0)? {
            0xbede => true,
            0x1000..=0x100f => false,
            _ => return None,
        };
        let mut at = 4;
        for _ in 0..MAX_ELEMENTS {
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
            at += header + usize::from(length);
        }
        None
    }
}
