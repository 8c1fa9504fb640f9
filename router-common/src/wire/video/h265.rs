//! H.265 in RTP (RFC 7798), without decoding order numbers.
//!
//! ```text
//! NAL unit header   | F | type (6) | layer (6) | TID (3) |      TID is the sub-layer plus 1
//! FU header         | S | E | type (6) |                        follows a header of type 49
//! ```

use super::content::{Flags, PayloadInfo, Syntax};
use super::rbsp::Rbsp;
use super::sei;
use super::unit::{Packing, Unit, UnitKind};
use crate::verifier::verified_apart;

const TYPE_SHIFT: u16 = 9;
const TYPE: u16 = 0x3f;
const TID: u16 = 0x07;

const TSA_N: u16 = 2;
const TSA_R: u16 = 3;
const RADL_N: u16 = 6;
const RASL_R: u16 = 9;
const BLA_W_LP: u16 = 16;
const CRA: u16 = 21;
const VPS: u16 = 32;
const SPS: u16 = 33;
const PPS: u16 = 34;
const DELIMITER: u16 = 35;
const END_OF_SEQUENCE: u16 = 36;
const END_OF_STREAM: u16 = 37;
const FILLER: u16 = 38;
const PREFIX_SEI: u16 = 39;
const SUFFIX_SEI: u16 = 40;
const AGGREGATE: u16 = 48;
const FRAGMENT: u16 = 49;

/// The unit type in a NAL unit header. With the forbidden bit, a spatial layer or TID 0, the result
/// is no valid type.
#[inline(always)]
fn kind(header: u16) -> u16 {
    let is_understood = (1..=TID).contains(&(header & !(TYPE << TYPE_SHIFT)));
    if is_understood { header >> TYPE_SHIFT } else { u16::MAX }
}

/// How a payload that starts with the eight bytes `first` holds its NAL units.
#[inline(always)]
pub(super) fn packing(first: u64) -> Packing {
    let (header, own) = ((first >> 48) as u16, (first >> 40) as u8);
    match kind(header) {
        AGGREGATE => Packing::Aggregate,
        FRAGMENT => {
            Packing::Fragment { header: (u16::from(own) & TYPE) << TYPE_SHIFT | header & TID, own }
        }
        _ => Packing::Single,
    }
}

/// The flags of `unit`, whose body starts with the eight bytes `start`. A picture's sub-layer is
/// noted in `content`.
#[inline(always)]
pub(super) fn read(content: &mut PayloadInfo, unit: Unit, start: u64) -> Flags {
    let kind = kind(unit.header);
    // The first bit of a slice is `first_slice_segment_in_pic_flag`.
    let is_first = start >> 63 != 0;
    let slice = Flags::PICTURE
        | Flags::FIRST.when(is_first)
        | Flags::NOT_FIRST.when(!is_first)
        | Flags::LATER_SLICE.when(!is_first & unit.has_start());
    match kind {
        0..=RASL_R => {
            // TSA (temporal sub-layer access) pictures are never in sub-layer 0, whatever the
            // header says.
            let least = matches!(kind, TSA_N | TSA_R).into();
            content.sublayer = ((unit.header & TID) as u8).wrapping_sub(1).max(least);
            // No picture of its own sub-layer refers to a picture of an even type.
            slice
                | Flags::PREDICTED
                | Flags::REFERENCED.when(kind % 2 == 1)
                | Flags::LEADING.when(kind >= RADL_N)
        }
        BLA_W_LP..=CRA => {
            if kind == CRA {
                content.word_at = (unit.start as u16).wrapping_sub(2);
                content.splice_mask =
                    (CRA ^ BLA_W_LP) << if unit.is_fragment { 0 } else { TYPE_SHIFT };
            }
            slice
                | Flags::REFERENCED
                | Flags::KEY
                | Flags::OPEN_GOP.when(kind == CRA)
                | Flags::SIGNATURE.when(is_first)
        }
        // The third and fourth byte of a video parameter set are all ones.
        VPS => {
            Flags::PARAMETERS
                | Flags::SEQUENCE_PARAMETERS
                | Flags::SIGNATURE.when((start >> 32) as u16 == u16::MAX)
        }
        SPS => Flags::PARAMETERS | Flags::SEQUENCE_PARAMETERS,
        PPS | END_OF_SEQUENCE | END_OF_STREAM => Flags::PARAMETERS,
        DELIMITER | FILLER | SUFFIX_SEI => Flags::empty(),
        PREFIX_SEI => sei::unit(start),
        _ => Flags::INVALID,
    }
}

#[inline(always)]
pub(super) fn body(header: u16) -> UnitKind {
    match kind(header) {
        PREFIX_SEI => UnitKind::Sei,
        SPS => UnitKind::Sps,
        VPS | PPS => UnitKind::OtherParameters,
        _ => UnitKind::Other,
    }
}

verified_apart! {
    /// Reads a sequence parameter set as far as the flags that say whether its source is interlaced
    /// (§7.3.2.2 and §7.3.3).
    pub(super) fn read_h265_sps(sps: &mut Rbsp, syntax: &mut Syntax) {
        // Four flags follow each other: progressive, interlaced, not packed and frames only. The
        // third does not matter.
        const KIND: u64 = 0b1101;
        const FIELDS: u64 = 0b0100;
        syntax.top_sublayer = sps.take(8) as u8 >> 1 & TID as u8;
        // Skip the profile, and the list of profiles that the stream is compatible with.
        sps.skip(40);
        syntax.has_fields = (sps.take(4) & KIND == FIELDS).into();
    }
}
