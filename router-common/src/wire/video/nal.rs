//! Walking the network abstraction layer (NAL) units in a packet. H.264 (RFC 6184) and H.265 (RFC
//! 7798) pack them alike: one alone, several in an aggregation packet, or a part of one in a
//! fragmentation unit.
//!
//! Only the headers of the units themselves count, because ffmpeg writes the same outer header on
//! every aggregation packet.

use super::content::{Flags, PayloadInfo};
use super::payload_copy::PayloadCopy;
use super::rbsp::Rbsp;
use super::reader::PayloadReader;
use super::unit::{Packing, Unit, UnitKind};
use super::{h264, h265, sei};
use crate::verifier::{is_below, opaque, repeat, verified_apart};

/// A bound for the loop over units: no UDP datagram holds as many.
const MOST: usize = 65_536;
/// The bit in a fragment's header that marks the first fragment of a unit.
const START: u8 = 0x80;
/// The bit in a fragment's header that marks the last fragment of a unit.
const END: u8 = 0x40;
/// The multiplier of the FNV-1a hash.
const FNV_PRIME: u32 = 0x0100_0193;

impl Unit {
    /// The unit at `offset` of the payload, where zero stands for the first unit; none if its
    /// lengths are wrong.
    #[inline(always)]
    fn at(payload: &PayloadCopy, is_h265: bool, offset: usize) -> Option<Self> {
        let (first, header_length) = (payload.bytes_from(0), 1 + opaque(is_h265.into()) as usize);
        let mut unit = Self {
            header: (first >> 48) as u16,
            position: Flags::empty(),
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
            Packing::Fragment { header, own } => {
                (unit.header, unit.start, unit.is_fragment) = (header, header_length + 1, true);
                unit.position =
                    Flags::NOT_FIRST.when(own & START == 0) | Flags::NOT_LAST.when(own & END == 0);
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
pub(super) fn body(header: u16, is_h265: bool) -> UnitKind {
    if is_h265 { h265::body(header) } else { h264::body(header) }
}

/// Whether the whole of a payload has to be read, judging by its `first` eight bytes. It has to for
/// aggregation packets, parameter sets and SEI.
#[inline(always)]
pub(super) fn needs_all(first: u64, is_h265: bool) -> bool {
    match packing(first, is_h265) {
        Packing::Aggregate => true,
        Packing::Single => body((first >> 48) as u16, is_h265) != UnitKind::Other,
        Packing::Fragment { header, .. } => body(header, is_h265) != UnitKind::Other,
    }
}

/// Reads a payload that is a fragment of a unit, but not the first, into `content`. Such a fragment says all in
/// its `head`. The result is none for any other payload.
#[inline(always)]
pub(super) fn read_later_fragment(
    content: &mut PayloadInfo,
    head: [u8; 3],
    is_h265: bool,
) -> Option<()> {
    let [a, b, c] = head;
    let Packing::Fragment { header, own } =
        packing(u64::from_be_bytes([a, b, c, 0, 0, 0, 0, 0]), is_h265)
    else {
        return None;
    };
    (own & START == 0).then_some(())?;
    let (position, start) =
        (Flags::NOT_FIRST | Flags::NOT_LAST.when(own & END == 0), 2 + usize::from(is_h265));
    let unit = Unit { header, position, is_fragment: true, start, end: start };
    let read = if is_h265 { h265::read(content, unit, 0) } else { h264::read(content, unit, 0) };
    content.flags = read | position;
    Some(())
}

/// Calls `visit` with the next unit of the payload. Returns zero unless there are more.
#[inline(always)]
fn take_unit(reader: &mut PayloadReader, visit: impl Fn(&mut PayloadReader, Unit)) -> u64 {
    let Some(unit) = Unit::at(&reader.payload, reader.is_h265(), reader.next_unit as usize) else {
        reader.content.flags |= Flags::INVALID;
        return 0;
    };
    reader.next_unit = unit.end as u32;
    visit(reader, unit);
    is_below(reader.next_unit.into(), reader.payload.len() as u64)
}

/// Reads the header of each unit, and the first bytes of its body.
#[inline(always)]
pub(super) fn read_units(reader: &mut PayloadReader) {
    reader.next_unit = 0;
    // Most packets hold one unit, and are spared the loop.
    if read_next_header(reader) != 0 {
        repeat(MOST, |_| opaque(read_next_header(reader)) != 0);
    }
}

verified_apart! {
    fn read_next_header(reader: &mut PayloadReader) -> u64 {
        take_unit(reader, read_header)
    }
}

#[inline(always)]
fn read_header(reader: &mut PayloadReader, unit: Unit) {
    let start =
        if unit.has_start() { reader.payload.bytes_between(unit.start, unit.end) } else { 0 };
    let read = if reader.is_h265() {
        h265::read(&mut reader.content, unit, start)
    } else {
        h264::read(&mut reader.content, unit, start)
    };
    reader.content.flags |= read | unit.position;
}

/// Reads the bodies of the packet's parameter sets and SEI.
#[inline(always)]
pub(super) fn read_bodies(reader: &mut PayloadReader) {
    copy_bodies(reader);
    if reader.content.flags.contains(Flags::SYNTAX) {
        let is_h265 = reader.is_h265();
        read_sps(&mut reader.sps, &mut reader.content, is_h265);
    }
}

/// Reads the body of a sequence parameter set into `content`.
#[inline(always)]
pub(super) fn read_sps(sps: &mut Rbsp, content: &mut PayloadInfo, is_h265: bool) {
    if is_h265 {
        h265::read_h265_sps(sps, &mut content.syntax);
    } else {
        h264::read_h264_sps(sps, &mut content.syntax);
    }
    content.flags.set(Flags::SYNTAX, sps.is_within());
}

/// Adds one `byte` of a parameter set to a `fingerprint`.
#[inline(always)]
pub(super) fn hash(fingerprint: u32, byte: u8) -> u32 {
    (fingerprint ^ u32::from(byte)).wrapping_mul(FNV_PRIME)
}

verified_apart! {
    /// Reads the bodies of parameter sets and SEI. That of a sequence parameter set is only copied,
    /// to be read afterwards.
    fn copy_bodies(reader: &mut PayloadReader) {
        reader.next_unit = 0;
        repeat(MOST, |_| take_unit(reader, copy_body) != 0);
    }
}

#[inline(always)]
fn copy_body(reader: &mut PayloadReader, unit: Unit) {
    match body(unit.header, reader.is_h265()) {
        UnitKind::Sei => {
            unescape(reader, unit, UnitKind::Sei);
            reader.content.flags |= sei::recovery(&mut reader.rbsp).when(unit.has_start());
        }
        UnitKind::Sps if unit.has_start() => {
            unescape(reader, unit, UnitKind::Sps);
            reader.content.flags |= Flags::SYNTAX;
        }
        UnitKind::Sps | UnitKind::OtherParameters => {
            unescape(reader, unit, UnitKind::OtherParameters);
        }
        UnitKind::Other => {}
    }
}

/// Copies the body of `unit` without its emulation prevention bytes. On the way, SEI is searched
/// for the encoder's settings, and parameter sets are hashed.
#[inline(always)]
fn unescape(reader: &mut PayloadReader, unit: Unit, body: UnitKind) {
    let PayloadReader { content, rbsp, sps, payload, .. } = reader;
    let rbsp = if body == UnitKind::Sps { sps } else { rbsp };
    rbsp.clear();
    repeat(unit.end - unit.start, |offset| {
        let Some(byte) = payload.byte(unit.start + offset) else { return false };
        rbsp.push(byte);
        if body == UnitKind::Sei {
            content.flags |= Flags::ONE_KEY_ONLY.when(sei::rules_out_keys(rbsp.latest));
        } else {
            content.fingerprint = hash(content.fingerprint, byte);
        }
        true
    });
}
