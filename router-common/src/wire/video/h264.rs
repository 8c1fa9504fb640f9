//! H.264 in RTP (RFC 6184), in single NAL unit and non-interleaved mode.
//!
//! ```text
//! NAL unit header   | F | NRI (2) | type (5) |      NRI 0: no picture refers to this one
//! FU-A header       | S | E | R   | type (5) |      follows a header of type 28
//! ```

use super::bits::Bits;
use super::content::{Flags, OrderField, PayloadInfo, Syntax};
use super::field::Field;
use super::rbsp::Rbsp;
use super::sei;
use super::unit::{Packing, Unit, UnitKind};
use crate::verifier::{Condition, opaque, repeat, verified_apart};

const FORBIDDEN: u8 = 0x80;
const NRI: u8 = 0x60;
const TYPE: u8 = 0x1f;
const FU_RESERVED: u8 = 0x20;

const SLICE: u8 = 1;
const IDR_SLICE: u8 = 5;
const SEI: u8 = 6;
const SPS: u8 = 7;
const PPS: u8 = 8;
const DELIMITER: u8 = 9;
const END_OF_SEQUENCE: u8 = 10;
const END_OF_STREAM: u8 = 11;
const FILLER: u8 = 12;
const SPS_EXTENSION: u8 = 13;
const SUBSET_SPS: u8 = 15;
const STAP_A: u8 = 24;
const FU_A: u8 = 28;

/// How a payload that starts with the eight bytes `first` holds its NAL units.
#[inline(always)]
pub(super) fn packing(first: u64) -> Packing {
    let [indicator, own, ..] = first.to_be_bytes();
    match indicator & TYPE {
        STAP_A if indicator & FORBIDDEN == 0 => Packing::Aggregate,
        FU_A if own & FU_RESERVED == 0 => {
            Packing::Fragment { header: u16::from(indicator & !TYPE | own & TYPE) << 8, own }
        }
        _ => Packing::Single,
    }
}

/// The unit type in a NAL unit header. If the forbidden bit marks the unit as damaged, the result
/// is no valid type.
#[inline(always)]
fn kind(header: u16) -> u8 {
    (header >> 8) as u8 & !NRI
}

/// The flags of `unit`, whose body starts with the eight bytes `start`. A picture's first slice
/// header is noted in `content`.
#[inline(always)]
pub(super) fn read(content: &mut PayloadInfo, unit: Unit, start: u64) -> Flags {
    match kind(unit.header) {
        SLICE | IDR_SLICE => slice(content, unit, start),
        SEI => sei::unit(start),
        SPS => {
            Flags::PARAMETERS | Flags::SEQUENCE_PARAMETERS | Flags::SIGNATURE.when(is_sps(start))
        }
        PPS | END_OF_SEQUENCE | END_OF_STREAM | SPS_EXTENSION | SUBSET_SPS => Flags::PARAMETERS,
        DELIMITER | FILLER => Flags::empty(),
        // These are the units of scalable and multiview video.
        14 | 19..=21 => Flags::NEEDED,
        _ => Flags::INVALID,
    }
}

/// The flags of a slice whose header starts with the eight bytes `start`. That header begins with
/// the number of the slice's first macroblock, and the slice's type (§7.3.3).
#[inline(always)]
fn slice(content: &mut PayloadInfo, unit: Unit, start: u64) -> Flags {
    // Slice types, each as the bit at its number.
    const B: u64 = 1 << 1;
    const I: u64 = 1 << 2;
    const SI: u64 = 1 << 4;
    let is_idr = Condition::from(kind(unit.header) == IDR_SLICE);
    let is_referenced = Condition::from((unit.header >> 8) as u8 & NRI != 0);
    let flags = Flags::PICTURE | Flags::REFERENCED.when(is_referenced) | Flags::KEY.when(is_idr);
    if start == 0 {
        // Traffic generators send IDR pictures that are all zeros, and no other payload starts like
        // one.
        let is_blank_key = is_idr & is_referenced & unit.has_start().into();
        return flags | Flags::PREDICTED.when(!is_idr) | Flags::SIGNATURE.when(is_blank_key);
    }
    let mut bits = Bits(start);
    let starts_picture = bits.number() == 0;
    if starts_picture {
        (content.slice_header, content.slice_at) = (start, unit.start as u16);
    }
    let (is_first, number) = (Condition::from(starts_picture), bits.number());
    // Each slice type has two numbers, five apart.
    let is_among =
        |types: u64| Condition::from((types | types << 5) >> opaque(number).min(63) & 1 != 0);
    let is_intra = is_among(I | SI);
    flags
        | Flags::FIRST.when(is_first)
        | Flags::LATER_SLICE.when(!is_first)
        | Flags::PREDICTED.when(!is_intra)
        | Flags::LEADING.when(is_among(B))
        | Flags::SIGNATURE.when(is_idr & is_first)
        | Flags::INVALID.when(is_idr & !(is_intra & is_referenced))
}

/// Whether a body starts as a sequence parameter set does: with a known profile, flags whose last
/// two are reserved, and a level.
#[inline(always)]
fn is_sps(start: u64) -> bool {
    let [profile, flags, level, ..] = start.to_be_bytes();
    let is_known = matches!(profile, 44 | 66 | 77 | 88 | 100 | 110 | 122 | 244);
    is_known & (flags & 3 == 0) & (9..=62).contains(&level)
}

#[inline(always)]
pub(super) fn body(header: u16) -> UnitKind {
    match kind(header) {
        SEI => UnitKind::Sei,
        SPS => UnitKind::Sps,
        PPS | SPS_EXTENSION | SUBSET_SPS => UnitKind::OtherParameters,
        _ => UnitKind::Other,
    }
}

verified_apart! {
    /// Reads a sequence parameter set as far as `frame_mbs_only_flag` (§7.3.2.1.1).
    pub(super) fn read_h264_sps(sps: &mut Rbsp, syntax: &mut Syntax) {
        const CHROMA_444: u64 = 3;
        let profile = sps.take(24) >> 16;
        let _id = sps.number();
        syntax.frame_number_bits = 4;
        // The Baseline, Main and Extended profiles have no fields for chroma format, bit depth or
        // scaling lists.
        if !matches!(profile, 66 | 77 | 88) {
            let is_444 = sps.number() == CHROMA_444;
            // With separate colour planes, slice headers name theirs in two bits.
            syntax.frame_number_bits += 2 * sps.take(is_444.into()) as u8;
            let _bit_depths = [sps.number(), sps.number()];
            if sps.take(2) & 1 != 0 {
                skip_scaling_lists(sps, if is_444 { 12 } else { 8 });
            }
        }
        syntax.frame_number_bits += sps.number().min(12) as u8;
        // `pic_order_cnt_type` says how the order of pictures is counted. Type 1 is followed by a
        // list of offsets.
        sps.fields_left = match sps.number() {
            0 => {
                syntax.order_bits = 4 + sps.number().min(12) as u8;
                0
            }
            1 => {
                sps.skip(1);
                let _offsets = [sps.number(), sps.number()];
                sps.number().min(255) as u32
            }
            _ => 0,
        };
        // Skip that list of offsets, and then the number of reference frames.
        repeat(256, |index| {
            sps.number();
            index < sps.fields_left as usize
        });
        sps.skip(1);
        let _width_and_height = [sps.number(), sps.number()];
        syntax.has_fields = sps.take(1) as u8 ^ 1;
    }
}

/// Skips the scaling lists of a sequence parameter set (§7.3.2.1.1.1). Each list has a bit that
/// says whether it is there. Its entries are differences, and an entry that comes to zero ends the
/// list early.
#[inline(always)]
fn skip_scaling_lists(sps: &mut Rbsp, lists: usize) {
    const SHORT_LISTS: usize = 6;
    repeat(lists, |list| {
        sps.last_scale = 8;
        if sps.take(1) != 0 {
            repeat(if list < SHORT_LISTS { 16 } else { 64 }, |_| {
                let code = sps.number() as u32;
                let difference =
                    if code % 2 == 1 { code / 2 + 1 } else { (code / 2).wrapping_neg() };
                sps.last_scale = sps.last_scale.wrapping_add(difference) % 256;
                sps.last_scale != 0
            });
        }
        true
    });
}

/// Takes the three codes that a slice header starts with: the first macroblock, the slice type and the
/// ID of the picture parameter set. Returns how many bits they have.
#[inline(always)]
fn skip_to_frame_number(header: &mut Bits) -> u32 {
    let mut length = 0;
    for _ in 0..3 {
        length += header.code_length();
        header.number();
    }
    length
}

/// Notes in `content`, which has a slice header, where the picture order count lies.
///
/// Nothing is noted for an IDR picture or for interlaced video. Nor is it for counts of more than
/// nine bits: those hardly ever wrap, and might come to need emulation prevention if rewritten.
#[inline(always)]
pub(crate) fn find_order_field(content: &mut PayloadInfo, syntax: Syntax) {
    let is_short = (1..=9).contains(&syntax.order_bits) & (syntax.frame_number_bits <= 6);
    let has_count = !content.flags.contains(Flags::KEY) & (content.slice_at != 0);
    let start =
        skip_to_frame_number(&mut Bits(content.slice_header)) + u32::from(syntax.frame_number_bits);
    if is_short & has_count & (syntax.has_fields == 0) {
        let lead = start as u16 % 8;
        content.order_field =
            OrderField { mask: !(u16::MAX >> (syntax.order_bits & 15)) >> lead, lead };
        content.word_at = content.slice_at.wrapping_add(start as u16 / 8);
    }
}

/// The field that the picture in `content` is. In H.264, that is in the header of its first slice.
#[inline(always)]
pub(crate) fn field_of(content: &PayloadInfo, syntax: Syntax) -> Field {
    if syntax.has_fields == 0 || content.slice_header == 0 {
        return content.field;
    }
    let mut bits = Bits(content.slice_header);
    skip_to_frame_number(&mut bits);
    let frame = bits.take(syntax.frame_number_bits.into()) as u32;
    if bits.flag() { Field::new(frame, bits.flag()) } else { Field::NONE }
}
