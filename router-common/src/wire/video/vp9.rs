//! VP9 in RTP (RFC 9628). Temporal layers are thinned; spatial ones stay together.
//!
//! The PictureID is left alone: frames name their references by its differences.
//!
//! ```text
//! | I | P | L | F | B | E | V | Z |
//! | M | PictureID (7, or 15 if M) |    if I
//! | TID (3) | U | SID (3) | D     |    if L
//! | TL0PICIDX (8)                 |    if L, and not F
//! | P_DIFF (7) | N                |    if F and P; again while N, up to three times
//! | scalability structure         |    if V
//! ```

use super::bits::Bits;
use super::content::{Flags, PayloadInfo};
use super::payload_copy::PayloadCopy;
use super::vp8::Descriptor;
use crate::verifier::verified_apart;

const HAS_PICTURE_ID: u64 = 0x80;
const PREDICTED: u64 = 0x40;
const HAS_LAYERS: u64 = 0x20;
const FLEXIBLE: u64 = 0x10;
const BEGINS: u64 = 0x08;
const ENDS: u64 = 0x04;
const HAS_STRUCTURE: u64 = 0x02;
const SWITCHING_UP_POINT: u64 = 0x10;
const SPATIAL_LAYER: u64 = 0x0e;
const MORE_REFERENCES: u64 = 0x01;
/// The bit in a scalability structure's first byte that says that it lists resolutions.
const HAS_RESOLUTIONS: u64 = 0x10;
/// The reserved bits in a scalability structure's first byte.
const STRUCTURE_RESERVED: u64 = 0x07;
/// The two bits that every frame starts with (VP9 bitstream specification, §6.2).
const FRAME_MARKER: u64 = 0b10;
/// The three bytes that follow the first fields of every key frame.
const SYNC_CODE: u64 = 0x49_83_42;

verified_apart! {
    pub(super) fn read_vp9(content: &mut PayloadInfo, payload: &PayloadCopy) {
        let mut descriptor = Descriptor::new(payload);
        let first = descriptor.byte_if(true);
        let has = |bit: u64| first & bit != 0;
        descriptor.skip_picture_id(has(HAS_PICTURE_ID));
        let layering = descriptor.byte_if(has(HAS_LAYERS));
        descriptor.byte_if(has(HAS_LAYERS) & !has(FLEXIBLE));
        let mut has_reference = has(FLEXIBLE) & has(PREDICTED);
        for _ in 0..3 {
            has_reference = descriptor.byte_if(has_reference) & MORE_REFERENCES != 0;
        }
        content.sublayer = (layering >> 5) as u8;
        content.flags = Flags::PICTURE
            | Flags::REFERENCED
            | Flags::SWITCH_UP.when(layering & SWITCHING_UP_POINT != 0)
            | Flags::NOT_LAST.when(!has(ENDS))
            | Flags::INVALID.when(has(FLEXIBLE) & !has(HAS_PICTURE_ID) | (descriptor.length >= payload.len()));
        if !has(BEGINS) || layering & SPATIAL_LAYER != 0 {
            content.flags |= Flags::NOT_FIRST;
            return;
        }
        let next = payload.bytes_from(descriptor.length);
        let flags = if has(HAS_STRUCTURE) { structure(next >> 56, has(PREDICTED)) } else { frame(Bits(next)) };
        content.flags |= flags | Flags::FIRST;
    }
}

/// The flags that a scalability structure, which starts with the byte `first`, implies for the
/// frame after it.
#[inline(always)]
fn structure(first: u64, is_predicted: bool) -> Flags {
    Flags::KEY.when(!is_predicted)
        | Flags::SIGNATURE.when(!is_predicted & (first & HAS_RESOLUTIONS != 0))
        | Flags::INVALID.when(first & STRUCTURE_RESERVED != 0)
}

/// The flags that a frame's own header implies. The descriptor's P bit is of no use for this, as
/// ffmpeg leaves it clear on every packet.
#[inline(always)]
fn frame(mut header: Bits) -> Flags {
    let is_marked = header.take(2) == FRAME_MARKER;
    // Profile 3 has one more reserved bit here.
    let is_profile_3 = header.take(2) == 3;
    header.take(is_profile_3.into());
    // A key frame neither repeats an earlier frame nor is predicted, so both of those bits are
    // clear.
    let is_key = header.take(2) == 0;
    header.take(2);
    let is_invalid = !is_marked | is_key & (header.take(24) != SYNC_CODE);
    (Flags::KEY | Flags::SIGNATURE).when(is_key) | Flags::INVALID.when(is_invalid)
}
