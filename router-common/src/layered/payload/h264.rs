//! H.264 in RTP (RFC 6184), in single NAL unit and non-interleaved mode.
//!
//! ```text
//! NAL unit header   | F | NRI (2) | type (5) |      NRI 0: no picture refers to this one
//! FU-A header       | S | E | R   | type (5) |      follows a header of type 28
//! ```

use bytemuck::{Pod, Zeroable};

use super::bits::Bits;
use super::content::{Content, OrderField, Syntax, Traits};
use super::nal::{Body, Packing, Unit};
use super::rbsp::Rbsp;
use super::sei;
use crate::verifier::{repeat, verified_apart};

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

/// How the payload that starts with the eight bytes `first` holds its units.
#[inline(always)]
pub(super) fn packing(first: u64) -> Packing {
    let [indicator, own, ..] = first.to_be_bytes();
    match indicator & TYPE {
        STAP_A if indicator & FORBIDDEN == 0 => Packing::Aggregate,
        FU_A if own & FU_RESERVED == 0 => {
            Packing::Fragment(u16::from(indicator & !TYPE | own & TYPE) << 8, own)
        }
        _ => Packing::Single,
    }
}

/// The type in a header; a number that is none if its unit is marked as damaged.
#[inline(always)]
fn kind(header: u16) -> u8 {
    (header >> 8) as u8 & !NRI
}

/// The traits of `unit`, whose body starts with the eight bytes `start`.
#[inline(always)]
pub(super) fn read(content: &mut Content, unit: Unit, start: u64) -> Traits {
    match kind(unit.header) {
        SLICE | IDR_SLICE => slice(content, unit, start),
        SEI => sei::unit(start),
        SPS => {
            Traits::PARAMETERS | Traits::SEQUENCE_PARAMETERS | Traits::SIGNATURE.when(is_sps(start))
        }
        PPS | END_OF_SEQUENCE | END_OF_STREAM | SPS_EXTENSION | SUBSET_SPS => Traits::PARAMETERS,
        DELIMITER | FILLER => Traits::empty(),
        // The units of scalable and multiview video.
        14 | 19..=21 => Traits::NEEDED,
        _ => Traits::INVALID,
    }
}

/// A slice header starts with the number of its first macroblock, and its type (§7.3.3).
#[inline(always)]
fn slice(content: &mut Content, unit: Unit, start: u64) -> Traits {
    const B: u64 = 1;
    const I: u64 = 2;
    const SI: u64 = 4;
    let (is_idr, is_referenced) =
        (kind(unit.header) == IDR_SLICE, (unit.header >> 8) as u8 & NRI != 0);
    let traits =
        Traits::PICTURE | Traits::REFERENCED.when(is_referenced) | Traits::KEY.when(is_idr);
    if start == 0 {
        // No other payload starts like an IDR picture that is all zeros, as traffic generators send.
        let is_blank_key = is_idr & is_referenced & unit.has_start();
        return traits | Traits::PREDICTED.when(!is_idr) | Traits::SIGNATURE.when(is_blank_key);
    }
    let mut bits = Bits(start);
    let (is_first, number) = (bits.number() == 0, bits.number());
    // Each type has two numbers.
    let is = |kind: u64| (number == kind) | (number == kind + 5);
    let is_intra = is(I) | is(SI);
    if is_first {
        (content.slice_header, content.slice_at) = (start, unit.start as u16);
    }
    traits
        | Traits::FIRST.when(is_first)
        | Traits::LATER_SLICE.when(!is_first)
        | Traits::PREDICTED.when(!is_intra)
        | Traits::LEADING.when(is(B))
        | Traits::SIGNATURE.when(is_idr & is_first)
        | Traits::INVALID.when(is_idr & !(is_intra & is_referenced))
}

/// Whether a body starts with a known profile, flags whose last two are reserved, and a level.
#[inline(always)]
fn is_sps(start: u64) -> bool {
    let [profile, flags, level, ..] = start.to_be_bytes();
    let is_known = matches!(profile, 44 | 66 | 77 | 88 | 100 | 110 | 122 | 244);
    is_known & (flags & 3 == 0) & (9..=62).contains(&level)
}

#[inline(always)]
pub(super) fn body(header: u16) -> Body {
    match kind(header) {
        SEI => Body::Sei,
        SPS => Body::Sps,
        PPS | SPS_EXTENSION | SUBSET_SPS => Body::OtherParameters,
        _ => Body::Other,
    }
}

verified_apart! {
    /// Reads a sequence parameter set as far as `frame_mbs_only_flag` (§7.3.2.1.1).
    pub(super) fn read_h264_sps(sps: &mut Rbsp, syntax: &mut Syntax) {
        const CHROMA_444: u64 = 3;
        let profile = sps.take(24) >> 16;
        let _id = sps.number();
        syntax.frame_number_bits = 4;
        // Baseline, Main and Extended have none of these fields.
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
        // How the order of pictures is counted.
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
        // Those fields, and the number of reference frames.
        repeat(256, |index| {
            sps.number();
            index < sps.fields_left as usize
        });
        sps.skip(1);
        let _width_and_height = [sps.number(), sps.number()];
        syntax.has_fields = sps.take(1) as u8 ^ 1;
    }
}

/// Each list has a bit that says whether it is there. Its entries are differences, and an entry that
/// comes to zero ends it early (§7.3.2.1.1.1).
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

/// Notes where the picture order count lies in a packet with the slice of a whole frame, unless that is an
/// IDR picture. Longer fields hardly ever wrap, and might come to need emulation prevention if rewritten.
#[inline(always)]
pub(crate) fn find_order_field(content: &mut Content, syntax: Syntax) {
    let is_short = (1..=9).contains(&syntax.order_bits) & (syntax.frame_number_bits <= 6);
    let has_count = (content.slice_header != 0) & !content.traits.contains(Traits::KEY);
    let (mut bits, mut start) = (Bits(content.slice_header), u32::from(syntax.frame_number_bits));
    for _macroblock_type_and_pps in 0..3 {
        start += bits.code_length();
        bits.number();
    }
    if is_short & has_count & (syntax.has_fields == 0) {
        let lead = start as u16 % 8;
        content.order_field =
            OrderField { mask: !(u16::MAX >> (syntax.order_bits & 15)) >> lead, lead };
        content.word_at = content.slice_at.wrapping_add(start as u16 / 8);
    }
}

/// Which field of which frame a picture is: its `frame_num`, `field_pic_flag` and `bottom_field_flag`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
#[repr(transparent)]
pub(crate) struct Field(u32);

impl Field {
    /// Of a picture that is a whole frame.
    pub(crate) const NONE: Self = Self(0);

    /// Of the picture whose first slice starts with `slice_header`.
    #[inline(always)]
    pub(crate) fn of(slice_header: u64, syntax: Syntax) -> Self {
        if syntax.has_fields == 0 || slice_header == 0 {
            return Self::NONE;
        }
        let mut bits = Bits(slice_header);
        let _macroblock_type_and_pps = [bits.number(), bits.number(), bits.number()];
        let field = bits.take(u32::from(syntax.frame_number_bits) + 2) as u32;
        if field & 2 == 0 { Self::NONE } else { Self(field) }
    }

    /// The other field of the same frame.
    #[inline(always)]
    pub(crate) fn partner(self) -> Self {
        Self(self.0 ^ self.0 >> 1 & 1)
    }
}
