//! The header of a packetised elementary stream (PES) packet, which holds one picture as a rule and
//! spans many TS packets (H.222.0 §2.4.3.6).
//!
//! ```text
//! | 0, 0, 1 (24) | stream ID (8) | length (16) | 1 0 | scrambling (2) | (4) | has PTS | has DTS | (6) |
//! | length of the rest of the header (8) | PTS (40) | DTS (40) | ...
//! ```

use super::packet::{PACKET, TsPacket};
use super::standard::Standard;

/// The length of the part that every header has.
const FIXED: usize = 9;
const PTS_LENGTH: usize = 5;
/// The first 28 bits of a PES packet of video.
const VIDEO: u64 = 0x1e;
const SCRAMBLED: u64 = 0x3000;
const HAS_PTS: u64 = 0x80;
const HAS_DTS: u64 = 0x40;

/// What the header of a PES packet of video says.
#[derive(Clone, Copy)]
pub(crate) struct PesHeader {
    /// The low 32 bits of the presentation time stamp (PTS), which says when the picture is shown.
    pub(crate) timestamp: Option<u32>,
    /// Where the video starts, counted from the start of the TS packet. It may lie beyond its end.
    pub(crate) end: usize,
    pub(crate) is_scrambled: bool,
}

impl PesHeader {
    /// Reads the header in a packet that starts a unit; none if the unit is no video, or if the
    /// packet ends within the fixed part of the header.
    #[inline(always)]
    pub(crate) fn of(packet: &TsPacket) -> Option<Self> {
        let start = packet.payload_start();
        let (first, rest) = (packet.bytes_from(start), packet.bytes_from(start + FIXED - 1));
        let has_pts = (first & HAS_PTS != 0) & (start + FIXED + PTS_LENGTH <= PACKET);
        ((first >> 36 == VIDEO) & (start + FIXED <= PACKET)).then_some(Self {
            timestamp: has_pts.then_some(time_stamp(rest >> 16)),
            end: start + FIXED + (rest >> 56) as usize,
            is_scrambled: first & SCRAMBLED != 0,
        })
    }

    /// The low 32 bits of the decoding time stamp (DTS) in the header that `packet` starts with. That is the
    /// PTS unless the header has both. The result is arbitrary if it has neither.
    #[inline(always)]
    pub(crate) fn decoding_time(packet: &TsPacket) -> u32 {
        let start = packet.payload_start();
        let skipped = (packet.bytes_from(start) & HAS_DTS) / HAS_DTS * PTS_LENGTH as u64;
        time_stamp(packet.bytes_from(start + FIXED + skipped as usize) >> 24)
    }

    /// Whether the video in `packet` may begin with a start code, as it does if it begins a picture.
    #[inline(always)]
    pub(crate) fn is_aligned(self, packet: &TsPacket) -> bool {
        (self.end >= PACKET) | (packet.bytes_from(self.end) >> 48 == 0)
    }

    /// The standard that the first unit of video in `packet` belongs to, if that unit tells.
    #[inline(always)]
    pub(crate) fn standard(self, packet: &TsPacket) -> Standard {
        let first = packet.bytes_from(self.end.min(PACKET));
        match (first >> 40, first >> 32) {
            (1, unit) => Standard::of_first_unit(unit as u8),
            (_, 1) => Standard::of_first_unit((first >> 24) as u8),
            _ => Standard::UNKNOWN,
        }
    }
}

/// The low 32 bits of the time stamp in the low 40 of `field`, which marker bits split into 3, 15 and 15.
#[inline(always)]
fn time_stamp(field: u64) -> u32 {
    ((field >> 33 & 3) << 30 | (field >> 17 & 0x7fff) << 15 | field >> 1 & 0x7fff) as u32
}
