//! MPEG-2 video (ITU-T H.262), and MPEG-1, which has the same headers. The byte after a start code
//! says what follows it.
//!
//! ```text
//! picture header             | temporal reference (10) | I, P or B (3) | ...
//! picture coding extension   | 8 (4) | motion ranges (16) | precision (2) | structure (2) | ...
//! ```

use super::bits::Bits;
use super::content::{Flags, PayloadInfo};
use super::field::Field;

const PICTURE: u8 = 0x00;
const FIRST_SLICE: u8 = 0x01;
const LAST_SLICE: u8 = 0xaf;
const SEQUENCE_HEADER: u8 = 0xb3;
const EXTENSION: u8 = 0xb5;
const GOP_HEADER: u8 = 0xb8;

const QUANTISER_MATRICES: u64 = 3;
const PICTURE_CODING: u64 = 8;

/// The flags of the unit with the start code `code`, whose body starts with the eight bytes `start`.
#[inline(always)]
pub(super) fn read(content: &mut PayloadInfo, code: u8, start: u64) -> Flags {
    const I: u64 = 1;
    const B: u64 = 3;
    let mut bits = Bits(start);
    match code {
        PICTURE => {
            content.temporal_reference = bits.take(10) as u32;
            let kind = bits.take(3);
            Flags::FIRST
                | Flags::PREDICTED.when(kind != I)
                | Flags::REFERENCED.when(kind != B)
                | Flags::LEADING.when(kind == B)
        }
        FIRST_SLICE..=LAST_SLICE => Flags::PICTURE,
        // An I picture after either header starts a GOP, which may be open.
        SEQUENCE_HEADER | GOP_HEADER => Flags::RECOVERY_POINT,
        EXTENSION => extension(content, bits),
        _ => Flags::empty(),
    }
}

#[inline(always)]
fn extension(content: &mut PayloadInfo, mut bits: Bits) -> Flags {
    const BOTTOM_FIELD: u64 = 2;
    const FRAME: u64 = 3;
    let (kind, structure) = (bits.take(4), bits.take(20) & 3);
    if kind == PICTURE_CODING && structure != FRAME {
        content.field = Field::new(content.temporal_reference, structure == BOTTOM_FIELD);
    }
    // New matrices hold for the pictures that follow, too.
    let has_matrices = kind == QUANTISER_MATRICES;
    if has_matrices {
        content.fingerprint ^= (bits.0 >> 32) as u32;
    }
    Flags::PARAMETERS.when(has_matrices)
}
