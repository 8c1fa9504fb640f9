//! H.265 in RTP (RFC 7798), without decoding order numbers.
//!
//! Only non-reference pictures of the top sub-layer are thinned, since higher sub-layers may refer
//! to those of a lower one. Whole sub-layers are not: ffmpeg writes sub-layer 0 on every fragment,
//! so their frames cannot all be found.

use super::content::Content;
use super::nal;
use crate::packet::{Packet, Window};
use crate::rtp::USUAL_CONTENT;

const SPS: u8 = 33;
const AGGREGATE: u8 = 48;
const FRAGMENT: u8 = 49;

/// `top_sublayer` is the highest that the stream has shown, and rises as more is learned.
#[inline(always)]
pub(super) fn read<P: Packet + ?Sized>(
    payload: &Window<'_, P>,
    top_sublayer: &mut u8,
) -> Option<Content> {
    let [first, second, third] = payload.first(USUAL_CONTENT)?;
    match kind(first) {
        AGGREGATE => nal::aggregate(payload, 2, |at| Some(whole(payload.load(at)?, top_sublayer))),
        FRAGMENT => Some(unit(third & 0x3f, [first, second], top_sublayer)),
        _ => Some(whole([first, second, third], top_sublayer)),
    }
}

#[inline(always)]
fn kind(first: u8) -> u8 {
    first >> 1 & 0x3f
}

/// What a NAL unit holds, from its first three bytes.
#[inline(always)]
fn whole([first, second, third]: [u8; 3], top_sublayer: &mut u8) -> Content {
    if kind(first) == SPS {
        // sps_max_sub_layers_minus1
        *top_sublayer = third >> 1 & 0x07;
    }
    unit(kind(first), [first, second], top_sublayer)
}

#[inline(always)]
fn unit(kind: u8, [first, second]: [u8; 2], top_sublayer: &mut u8) -> Content {
    // The forbidden bit, a spatial layer or a TID of zero: not a stream that we understand.
    if first & 0x81 != 0 || !(1..=7).contains(&second) {
        return Content::NEEDED;
    }
    // TSA pictures are never in sub-layer 0, whatever the header says.
    let sublayer = (second - 1).max(matches!(kind, 2 | 3).into());
    *top_sublayer = sublayer.max(*top_sublayer);
    match kind {
        // TRAIL_N, TSA_N, STSA_N, RADL_N, RASL_N.
        0 | 2 | 4 | 6 | 8 if sublayer == *top_sublayer => Content::DISCARDABLE,
        // VPS, SPS, PPS.
        32..=34 => Content::Parameters,
        // Access unit delimiter, filler, prefix and suffix SEI.
        35 | 38..=40 => Content::Accessory,
        _ => Content::NEEDED,
    }
}
