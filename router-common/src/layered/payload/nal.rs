//! The NAL units in a packet, which H.264 (RFC 6184) and H.265 (RFC 7798) pack alike: one alone,
//! several in an aggregation packet, or a part of one in a fragmentation unit.
//!
//! Only the units' own headers count. ffmpeg writes the same one on every aggregation packet.

use super::buffer::Buffer;
use super::content::Traits;
use super::{Reader, h264, h265, sei};
use crate::verifier::{opaque, repeat, verified_apart};

/// More units than this fit in no UDP datagram.
const MOST: usize = 65_536;
/// In the header of a fragment: it is the first of its unit, and the last.
const START: u8 = 0x80;
const END: u8 = 0x40;
/// The multiplier of the FNV-1a hash.
const FNV_PRIME: u32 = 0x0100_0193;

/// How a packet holds its units.
pub(super) enum Packing {
    Single,
    Aggregate,
    /// With the header of the whole unit, and the fragment's own header.
    Fragment(u16, u8),
}

/// A NAL unit, or a fragment of one.
#[derive(Clone, Copy)]
pub(super) struct Unit {
    /// Its header: two bytes in H.265, and only the high one in H.264.
    pub(super) header: u16,
    /// [`Traits::NOT_FIRST`] and [`Traits::NOT_LAST`], if it is a fragment.
    pub(super) position: Traits,
    /// Whether the two bytes before its body end with the header of a fragment, and are not its own.
    pub(super) is_fragment: bool,
    /// Where in the payload its body starts.
    pub(super) start: usize,
    /// And where it ends.
    end: usize,
}

impl Unit {
    /// Whether its body is here from the start.
    #[inline(always)]
    pub(super) fn has_start(&self) -> bool {
        !self.position.contains(Traits::NOT_FIRST)
    }

    /// The unit at `offset`, which is zero for the first. None if the lengths are wrong.
    #[inline(always)]
    fn at(payload: &Buffer, is_h265: bool, offset: usize) -> Option<Self> {
        let (first, header_length) = (payload.bytes_from(0), 1 + opaque(is_h265.into()) as usize);
        let mut unit = Self {
            header: (first >> 48) as u16,
            position: Traits::empty(),
            is_fragment: false,
            start: header_length,
            end: payload.len(),
        };
        match packing(first, is_h265) {
            Packing::Single => {}
            Packing::Aggregate => {
                let offset = offset.max(header_length);
                let size_and_header = payload.bytes_from(offset);
                unit.header = (size_and_header >> 32) as u16;
                unit.start += offset + 2;
                unit.end = offset + 2 + (size_and_header >> 48) as usize;
            }
            Packing::Fragment(header, own) => {
                (unit.header, unit.start, unit.is_fragment) = (header, header_length + 1, true);
                unit.position = Traits::NOT_FIRST.when(own & START == 0)
                    | Traits::NOT_LAST.when(own & END == 0);
            }
        }
        (unit.start <= unit.end && unit.end <= payload.len()).then_some(unit)
    }
}

#[inline(always)]
fn packing(first: u64, is_h265: bool) -> Packing {
    if is_h265 { h265::packing(first) } else { h264::packing(first) }
}

#[inline(always)]
fn body(header: u16, is_h265: bool) -> Body {
    if is_h265 { h265::body(header) } else { h264::body(header) }
}

/// Whether more than its first bytes are read of a payload that starts with the eight bytes `first`.
#[inline(always)]
pub(super) fn needs_all(first: u64, is_h265: bool) -> bool {
    match packing(first, is_h265) {
        Packing::Aggregate => true,
        Packing::Single => body((first >> 48) as u16, is_h265) != Body::Other,
        Packing::Fragment(header, _) => body(header, is_h265) != Body::Other,
    }
}

/// Calls `visit` with each unit of the payload.
#[inline(always)]
fn for_each_unit(reader: &mut Reader, visit: impl Fn(&mut Reader, Unit)) {
    reader.next_unit = 0;
    repeat(MOST, |_| {
        let Some(unit) = Unit::at(&reader.payload, reader.is_h265(), reader.next_unit as usize)
        else {
            reader.content.traits |= Traits::INVALID;
            return false;
        };
        reader.next_unit = unit.end as u32;
        visit(reader, unit);
        (reader.next_unit as usize) < reader.payload.len()
    });
}

verified_apart! {
    /// Reads the header of each unit, and the first bytes of its body.
    pub(super) fn read_units(reader: &mut Reader) {
        for_each_unit(reader, read_header);
    }
}

#[inline(always)]
fn read_header(reader: &mut Reader, unit: Unit) {
    let start =
        if unit.has_start() { reader.payload.bytes_between(unit.start, unit.end) } else { 0 };
    let read = if reader.is_h265() {
        h265::read(&mut reader.content, unit, start)
    } else {
        h264::read(&mut reader.content, unit, start)
    };
    reader.content.traits |= read | unit.position;
}

/// Reads the bodies of the parameter sets and of the SEI.
#[inline(always)]
pub(super) fn read_bodies(reader: &mut Reader) {
    copy_bodies(reader);
    if !reader.content.traits.contains(Traits::SYNTAX) {
        return;
    }
    if reader.is_h265() {
        h265::read_h265_sps(&mut reader.sps, &mut reader.content.syntax);
    } else {
        h264::read_h264_sps(&mut reader.sps, &mut reader.content.syntax);
    }
    reader.content.traits.set(Traits::SYNTAX, reader.sps.is_within());
}

verified_apart! {
    /// Reads each body, but for a sequence parameter set's. That is only copied.
    fn copy_bodies(reader: &mut Reader) {
        for_each_unit(reader, |reader, unit| match body(unit.header, reader.is_h265()) {
            Body::Sei => {
                unescape(reader, unit, Body::Sei);
                reader.content.traits |= sei::recovery(&mut reader.rbsp).when(unit.has_start());
            }
            Body::Sps if unit.has_start() => {
                unescape(reader, unit, Body::Sps);
                reader.content.traits |= Traits::SYNTAX;
            }
            Body::Sps | Body::OtherParameters => unescape(reader, unit, Body::OtherParameters),
            Body::Other => {}
        });
    }
}

/// The kinds of unit whose bodies are read.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Body {
    Sei,
    /// A sequence parameter set.
    Sps,
    OtherParameters,
    /// It is not read.
    Other,
}

/// Copies the body of `unit` for reading. On the way, SEI is searched and parameter sets are hashed.
#[inline(always)]
fn unescape(reader: &mut Reader, unit: Unit, body: Body) {
    let Reader { content, rbsp, sps, payload, .. } = reader;
    let rbsp = if body == Body::Sps { sps } else { rbsp };
    rbsp.clear();
    repeat(unit.end - unit.start, |offset| {
        let Some(byte) = payload.byte(unit.start + offset) else { return false };
        rbsp.push(byte);
        if body == Body::Sei {
            content.traits |= Traits::ONE_KEY_ONLY.when(sei::rules_out_keys(rbsp.latest));
        } else {
            content.fingerprint = (content.fingerprint ^ u32::from(byte)).wrapping_mul(FNV_PRIME);
        }
        true
    });
}
