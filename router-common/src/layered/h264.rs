//! H.264 in RTP (RFC 6184), in single NAL unit and non-interleaved mode.

use super::content::Content;
use super::nal;
use crate::packet::{Packet, Window};
use crate::rtp::USUAL_CONTENT;

const TYPE: u8 = 0x1f;
const STAP_A: u8 = 24;
const FU_A: u8 = 28;

#[inline(always)]
pub(super) fn read<P: Packet + ?Sized>(payload: &Window<'_, P>) -> Option<Content> {
    let [first, second] = payload.first(USUAL_CONTENT)?;
    match first & TYPE {
        STAP_A => nal::aggregate(payload, 1, |at| payload.load(at).map(|[header]| unit(header))),
        FU_A => Some(unit(first & !TYPE | second & TYPE)),
        _ => Some(unit(first)),
    }
}

/// What the NAL unit with this header holds.
#[inline(always)]
fn unit(header: u8) -> Content {
    match header & TYPE {
        // A slice with NRI 0, and without the bit that marks a damaged unit.
        1 if header & !TYPE == 0 => Content::DISCARDABLE,
        // SEI, access unit delimiter, filler.
        6 | 9 | 12 => Content::Accessory,
        // SPS, PPS.
        7 | 8 => Content::Parameters,
        _ => Content::NEEDED,
    }
}
