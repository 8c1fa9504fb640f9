//! VP8 in RTP (RFC 7741).
//!
//! ```text
//! | X | R | N | S | R | partition (3) |
//! | I | L | T | K | reserved (4)      |    if X
//! | M | PictureID (7, or 15 if M)     |    if I
//! | TL0PICIDX (8)                     |    if L
//! | TID (2) | Y | KEYIDX (5)          |    if T or K
//! ```

use super::bits::Bits;
use super::content::{Flags, PayloadInfo};
use super::payload_copy::PayloadCopy;
use crate::verifier::{opaque, verified_apart};

const EXTENDED: u64 = 0x80;
const RESERVED: u64 = 0x48;
const NON_REFERENCE: u64 = 0x20;
/// The bits of the descriptor's first byte that hold the start bit and the partition index.
const POSITION: u64 = 0x17;
const FRAME_START: u64 = 0x10;
const HAS_PICTURE_ID: u64 = 0x80;
const HAS_TL0_INDEX: u64 = 0x40;
const HAS_SUBLAYER: u64 = 0x20;
const HAS_KEY_INDEX: u64 = 0x10;
const FIELDS_RESERVED: u64 = 0x0f;
const LAYER_SYNC: u64 = 0x20;
/// The bit in the first byte of a PictureID that says that it has 15 bits and not 7. VP9 has the
/// same bit.
pub(crate) const LONG_PICTURE_ID: u8 = 0x80;
/// The bit in a frame's first byte that says that it is no key frame (RFC 6386 §9.1).
const INTERFRAME: u64 = 0x01;
/// The bit in a frame's first byte that only versions have which do not exist.
const UNKNOWN_VERSION: u64 = 0x08;
/// The fourth to sixth byte of every key frame.
const START_CODE: u64 = 0x9d_01_2a;

verified_apart! {
    pub(super) fn read_vp8(content: &mut PayloadInfo, payload: &PayloadCopy) {
        let mut descriptor = Descriptor::new(payload);
        let first = descriptor.byte_if(true);
        let fields = descriptor.byte_if(first & EXTENDED != 0);
        let has_id = fields & HAS_PICTURE_ID != 0;
        descriptor.skip_picture_id(has_id);
        descriptor.byte_if(fields & HAS_TL0_INDEX != 0);
        let layering = descriptor.byte_if(fields & (HAS_SUBLAYER | HAS_KEY_INDEX) != 0);
        let layering = if fields & HAS_SUBLAYER != 0 { layering } else { 0 };
        let frame = payload.bytes_from(descriptor.length);
        let (tag, has_code) = (frame >> 56, frame >> 16 & 0xff_ffff == START_CODE);
        let is_first = first & POSITION == FRAME_START;
        let is_key = is_first & (tag & INTERFRAME == 0);
        let is_invalid = (first & RESERVED != 0)
            | (fields & FIELDS_RESERVED != 0)
            | (descriptor.length >= payload.len())
            | is_first & (tag & UNKNOWN_VERSION != 0)
            | is_key & !has_code;
        content.word_at = 2 * u16::from(has_id);
        content.sublayer = (layering >> 6) as u8;
        content.flags = Flags::PICTURE
            | Flags::REFERENCED.when(first & NON_REFERENCE == 0)
            | (Flags::KEY | Flags::SIGNATURE).when(is_key)
            | Flags::BASE_SYNC.when(layering & LAYER_SYNC != 0)
            | Flags::FIRST.when(is_first)
            | Flags::NOT_FIRST.when(!is_first)
            | Flags::INVALID.when(is_invalid);
    }
}

/// The payload descriptor of VP8 or VP9: up to eight bytes, most of which are optional.
pub(super) struct Descriptor {
    rest: Bits,
    /// How many bytes of the descriptor have been taken.
    pub(super) length: usize,
}

impl Descriptor {
    #[inline(always)]
    pub(super) fn new(payload: &PayloadCopy) -> Self {
        Self { rest: Bits(payload.bytes_from(0)), length: 0 }
    }

    /// Takes the descriptor's next byte if it `is_there`. Otherwise nothing is taken, and the
    /// result is zero.
    #[inline(always)]
    pub(super) fn byte_if(&mut self, is_there: bool) -> u64 {
        let bytes = opaque(is_there.into());
        self.length += bytes as usize;
        self.rest.take(8 * bytes as u32)
    }

    #[inline(always)]
    pub(super) fn skip_picture_id(&mut self, is_there: bool) {
        let first = self.byte_if(is_there);
        self.byte_if(first as u8 & LONG_PICTURE_ID != 0);
    }
}
