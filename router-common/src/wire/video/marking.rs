//! The frame marking header extension (RFC 9626), which SRTP leaves readable.
//!
//! ```text
//! | S | E | I | D | B | TID (3) |
//! ```

use super::content::{Flags, PayloadInfo};

const START: u8 = 0x80;
const END: u8 = 0x40;
const INDEPENDENT: u8 = 0x20;
const DISCARDABLE: u8 = 0x10;
const BASE_SYNC: u8 = 0x08;
const SUBLAYER: u8 = 0x07;

/// Reads the first byte of a packet's frame marking. `has_marker` is the marker bit of its RTP
/// header.
#[inline(always)]
pub(super) fn read(content: &mut PayloadInfo, marks: u8, has_marker: bool) {
    let has = |bit: u8| marks & bit != 0;
    content.sublayer = marks & SUBLAYER;
    // Nothing says whether a GOP is open, but the timestamps show any leading pictures.
    content.flags = Flags::PICTURE
        | (Flags::KEY | Flags::OPEN_GOP).when(has(INDEPENDENT))
        | Flags::REFERENCED.when(!has(DISCARDABLE))
        | Flags::BASE_SYNC.when(has(BASE_SYNC))
        | Flags::FIRST.when(has(START))
        | Flags::NOT_FIRST.when(!has(START))
        | Flags::NOT_LAST.when(!has(END))
        | Flags::INVALID.when(has_marker & !has(END));
}
