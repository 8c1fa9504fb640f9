//! Finding the units of video in MPEG-TS. Each follows a start code, which is the bytes 0, 0 and 1
//! (H.264 and H.265 Annex B, H.262 §5.3). A unit may begin anywhere in a TS packet, and go on in the next.

use bytemuck::{Pod, Zeroable};

use super::content::{Flags, PayloadInfo};
use super::rbsp::Rbsp;
use super::unit::{Unit, UnitKind};
use super::{h264, h265, mpeg2, nal, sei};
use crate::verifier::{opaque, repeat, verified_apart};
use crate::wire::mpegts::{PACKET, Standard, TsPacket};

/// How many bytes are read of a unit whose body does not matter: its header, and eight more.
const HEAD: u32 = 10;
/// No slice has fewer bytes than this.
const SHORTEST: u32 = 4;
const START_CODE: u64 = 1;
/// A start code that begins this far into a TS packet ends in the next one.
const TAIL: u32 = PACKET as u32 - 2;

/// How far one TS packet has been scanned.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub(crate) struct Cursor {
    /// The offset of the next byte.
    position: u32,
    /// The packet's [words with start codes](TsPacket::start_codes).
    start_codes: u32,
    /// What [`Scanner::unit_at`] is for the packet's first byte.
    origin: u32,
    /// Non-zero if the packet is stuffed, so that its last unit ends with it.
    is_last: u32,
}

impl Cursor {
    /// Leaves the rest of the packet unread.
    #[inline(always)]
    pub(crate) fn finish(&mut self) {
        self.position = PACKET as u32;
    }

    /// Starts on `packet` at `position`. The packet is the one with this `index` in its datagram.
    #[inline(always)]
    pub(crate) fn start(&mut self, packet: &TsPacket, index: usize, position: usize) {
        (self.position, self.origin) = (position as u32, (index as u32 + 1) << 8);
        self.is_last = packet.is_stuffed().into();
        find_start_codes(self, packet);
    }

    #[inline(always)]
    pub(crate) fn is_done(&self) -> bool {
        self.position >= PACKET as u32
    }

    #[inline(always)]
    fn is_at_unit_end(&self) -> bool {
        (self.is_last != 0) & (self.position == PACKET as u32 - 1)
    }

    /// The first position from here on at which a start code may begin.
    #[inline(always)]
    fn next_candidate(&self) -> u32 {
        let word = self.position / 8 % 32;
        let skipped = opaque(u64::from(self.start_codes) >> word).trailing_zeros();
        (8 * (word + skipped)).min(TAIL).max(self.position)
    }
}

/// What the scanner does with the next byte.
mod step {
    /// It looks for a start code.
    pub(super) const SEEK: u8 = 0;
    /// It adds the byte to the unit.
    pub(super) const COLLECT: u8 = 1;
    /// It waits for the unit to be read, and then seeks.
    pub(super) const READ_THEN_SEEK: u8 = 2;
    /// It waits for the unit to be read, and then collects the next, whose start code has come.
    pub(super) const READ_THEN_COLLECT: u8 = 3;
}

/// Reads the video of one PID, a unit at a time.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub(crate) struct Scanner {
    /// What the units have held since this was last cleared.
    pub(crate) content: PayloadInfo,
    /// The unit in hand, from its header on.
    unit: Rbsp,
    /// The last eight bytes of the video, with the latest in the lowest place.
    latest: u64,
    /// Where the unit in hand begins: one more than the index of its TS packet in the high byte, and the
    /// offset there in the low byte. It is zero if the unit began in an earlier datagram.
    pub(crate) unit_at: u16,
    pub(crate) standard: Standard,
    /// One of the constants in [`step`].
    step: u8,
    /// The [`UnitKind`] of the unit in hand, once its header has come.
    kind: u8,
    padding: [u8; 3],
}

impl Scanner {
    /// Forgets all that has been scanned, as a new PES packet starts or packets have been lost.
    #[inline(always)]
    pub(crate) fn restart(&mut self) {
        (self.content, self.latest, self.step) = (PayloadInfo::zeroed(), u64::MAX, step::SEEK);
    }

    /// Whether parameter sets have come, and no unit that may be a slice has begun after them.
    #[inline(always)]
    pub(crate) fn has_only_parameters(&self) -> bool {
        let may_be_in_slice = (self.step == step::COLLECT) & (self.kind == UnitKind::Other as u8);
        self.content.flags.contains(Flags::PARAMETERS) & !may_be_in_slice
    }

    /// Scans on until a unit has been added to [`Self::content`], or until the packet ends.
    #[inline(always)]
    pub(crate) fn advance(&mut self, packet: &TsPacket, cursor: &mut Cursor) {
        scan(self, packet, cursor);
        if self.step < step::READ_THEN_SEEK {
            return;
        }
        read_unit(self);
        if self.kind == UnitKind::Sps as u8 {
            let is_h265 = self.standard == Standard::H265;
            nal::read_sps(&mut self.unit, &mut self.content, is_h265);
        }
        if self.step == step::READ_THEN_COLLECT {
            self.begin_unit();
        } else {
            self.step = step::SEEK;
        }
    }

    #[inline(always)]
    fn begin_unit(&mut self) {
        self.unit.clear();
        (self.step, self.kind) = (step::COLLECT, UnitKind::Other as u8);
    }

    /// Takes the next byte that can matter, and returns whether scanning goes on.
    #[inline(always)]
    fn take_byte(&mut self, packet: &TsPacket, cursor: &mut Cursor) -> bool {
        // After a byte other than zero, no start code is under way.
        if self.step == step::SEEK && self.latest as u8 != 0 {
            cursor.position = cursor.next_candidate();
        }
        let byte = packet.byte(cursor.position as usize);
        self.latest = self.latest << 8 | u64::from(byte);
        if self.latest & 0xff_ffff == START_CODE {
            if self.step == step::COLLECT {
                self.step = step::READ_THEN_COLLECT;
            } else {
                self.begin_unit();
            }
        } else if self.step == step::COLLECT {
            self.collect(byte, cursor);
        }
        cursor.position += 1;
        self.step < step::READ_THEN_SEEK && !cursor.is_done()
    }

    #[inline(always)]
    fn collect(&mut self, byte: u8, cursor: &Cursor) {
        self.unit.push(byte);
        if self.unit.len() == 1 {
            self.unit_at = (cursor.origin | cursor.position) as u16;
        } else if self.unit.len() == 2 && self.standard != Standard::MPEG2 {
            let header = self.unit.latest as u16;
            self.kind = nal::body(header, self.standard == Standard::H265) as u8;
        }
        if self.kind == UnitKind::Sei as u8 {
            self.content.flags |= Flags::ONE_KEY_ONLY.when(sei::rules_out_keys(self.unit.latest));
        } else if self.kind != UnitKind::Other as u8 {
            self.content.fingerprint = nal::hash(self.content.fingerprint, byte);
        } else if self.unit.len() >= if cursor.is_at_unit_end() { SHORTEST } else { HEAD } {
            self.step = step::READ_THEN_SEEK;
        }
    }

    /// Adds the unit in hand to [`Self::content`], and leaves it to be read on from its body.
    #[inline(always)]
    fn read_unit(&mut self) {
        let is_h265 = self.standard == Standard::H265;
        let (header, header_length) = ((self.unit.peek().0 >> 48) as u16, 1 + usize::from(is_h265));
        self.unit.skip(8 * header_length as u32);
        let (start, content) = (self.unit.peek().0, &mut self.content);
        let unit = Unit {
            header,
            position: Flags::empty(),
            is_fragment: false,
            start: header_length,
            end: HEAD as usize,
        };
        let flags = match self.standard {
            Standard::H264 => h264::read(content, unit, start),
            Standard::H265 => h265::read(content, unit, start),
            _ => mpeg2::read(content, (header >> 8) as u8, start),
        };
        // A unit of an unknown type, such as Dolby Vision's, goes with its picture.
        content.flags |= flags - Flags::INVALID.when(!flags.contains(Flags::PICTURE));
    }
}

verified_apart! {
    fn find_start_codes(cursor: &mut Cursor, packet: &TsPacket) {
        cursor.start_codes = packet.start_codes();
    }

    fn scan(scanner: &mut Scanner, packet: &TsPacket, cursor: &mut Cursor) {
        repeat(PACKET, |_| scanner.take_byte(packet, cursor));
    }

    fn read_unit(scanner: &mut Scanner) {
        scanner.read_unit();
        if scanner.kind == UnitKind::Sei as u8 {
            find_recovery_point(scanner);
        }
    }

    fn find_recovery_point(scanner: &mut Scanner) {
        scanner.content.flags |= sei::recovery(&mut scanner.unit);
    }
}
