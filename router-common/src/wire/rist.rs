//! The simple profile of Reliable Internet Stream Transport (RIST, VSF TR-06-1), as far as a router reads
//! and edits its packets.
//!
//! The data is RTP to an even port, and RTCP uses the next. A receiver asks for lost packets with a NACK,
//! which follows its reports in a compound packet of RTCP. A retransmission is the original packet with
//! the lowest bit of its SSRC set. A NACK has one of two forms:
//!
//! ```text
//! | 2 | P | 1 (5) | 205 | length | the receiver's SSRC | the stream's SSRC | first (16) | bitmask (16) | ...
//! | 2 | P | 0 (5) | 204 | length | the stream's SSRC   | "RIST"            | first (16) | further (16) | ...
//! ```

use core::ops::RangeInclusive;

use bytemuck::{Pod, Zeroable};
use network_types::ip::IpProto;
use network_types::udp::UdpHdr;

use super::checksum;
use super::packet::{Packet, Span, USUAL_PAYLOAD};
use super::preparse::PreParse;

/// The bit of the SSRC that marks a retransmission.
pub const RETRANSMISSION: u32 = 1;
/// Where the SSRC lies in the RTP header.
pub const SSRC: usize = 8;
/// The name of the application-defined packet of RTCP that is a NACK for ranges.
pub const RANGE_NAME: &str = "RIST";

/// The packet types of RTCP (RFC 3550 §12.1, RFC 4585 and RFC 3611).
const TYPES: RangeInclusive<u8> = SENDER_REPORT..=207;
const SENDER_REPORT: u8 = 200;
const RECEIVER_REPORT: u8 = 201;
const SOURCE_DESCRIPTION: u8 = 202;
const APPLICATION: u8 = 204;
const TRANSPORT_FEEDBACK: u8 = 205;
/// The first byte of an RTCP packet without padding, apart from its count or subtype.
const VERSION: u8 = 0x80;
const COUNT: u8 = 0x1f;
/// The first two bytes of each form of NACK.
const BITMASK_NACK: [u8; 2] = [VERSION | 1, TRANSPORT_FEEDBACK];
const RANGE_NACK: [u8; 2] = [VERSION, APPLICATION];
/// The first two bytes and the name of what a NACK that goes no further is turned into.
const VOID: [u8; 2] = [VERSION | COUNT, APPLICATION];
const VOID_NAME: [u8; 4] = *b"weir";
/// Where the name of an application-defined packet lies.
const NAME: usize = 8;
/// Where the entries of a NACK start.
const ENTRIES: usize = 12;
const ENTRY: u16 = 4;

/// Whether a frame holds UDP that starts like RTCP.
#[inline(always)]
pub(crate) fn is_rtcp<P: Packet + ?Sized>(packet: &P, preparse: PreParse) -> bool {
    let udp =
        (preparse.protocol == IpProto::Udp as u8).then(|| preparse.next_header(packet)).flatten();
    udp.and_then(|udp| packet.load_usually(udp + UdpHdr::LEN, USUAL_PAYLOAD))
        .is_some_and(|[first, kind]| (first >> 6 == 2) & TYPES.contains(&kind))
}

/// What one packet in a compound packet of RTCP is.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Kind {
    SenderReport,
    ReceiverReport,
    /// A receiver report without content, or a source description. RTCP has to start with those, even if it is
    /// sent only for a NACK.
    Formality,
    BitmaskNack,
    RangeNack,
    Other,
}

/// One packet in a compound packet of RTCP.
#[derive(Clone, Copy)]
pub(crate) struct Part {
    pub(crate) kind: Kind,
    /// The packet's length in bytes.
    pub(crate) length: usize,
    /// The SSRC that follows the packet's first word.
    pub(crate) own_ssrc: u32,
    /// The SSRC of the stream that the packet is about.
    pub(crate) stream_ssrc: u32,
}

impl Part {
    /// Reads the packet at the start of `rest`; none if that is no whole packet of RTCP.
    #[inline(always)]
    pub(crate) fn parse<P: Packet + ?Sized>(rest: &Span<'_, P>) -> Option<Self> {
        let [first, kind, l0, l1, ssrc @ ..] = rest.load::<8>(0)?;
        let length = 4 + 4 * usize::from(u16::from_be_bytes([l0, l1]));
        (first >> 6 == 2 && length <= rest.len()).then_some(())?;
        let own_ssrc = u32::from_be_bytes(ssrc);
        let third = rest.part(0, length).load(NAME).map_or(0, u32::from_be_bytes);
        let is_named =
            Some(third) == RANGE_NAME.as_bytes().first_chunk().copied().map(u32::from_be_bytes);
        let (kind, stream_ssrc) = match [first, kind] {
            [_, SENDER_REPORT] => (Kind::SenderReport, own_ssrc),
            [VERSION, RECEIVER_REPORT] | [_, SOURCE_DESCRIPTION] => (Kind::Formality, own_ssrc),
            [_, RECEIVER_REPORT] => (Kind::ReceiverReport, third),
            BITMASK_NACK if length > ENTRIES => (Kind::BitmaskNack, third),
            RANGE_NACK if is_named & (length > ENTRIES) => (Kind::RangeNack, own_ssrc),
            _ => (Kind::Other, own_ssrc),
        };
        Some(Self { kind, length, own_ssrc, stream_ssrc })
    }
}

/// A NACK, and how far its sequence numbers have been read.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub(crate) struct Nack {
    /// Where in the frame the NACK starts.
    start: u16,
    /// Where in the frame the next entry lies.
    entry: u16,
    /// Where in the frame the NACK ends.
    end: u16,
    /// The sequence number that was read last.
    number: u16,
    /// What is left of the present entry's bitmask, or of its count of further packets.
    rest: u16,
    is_range: u16,
}

impl Nack {
    #[inline(always)]
    pub(crate) fn new(start: usize, part: &Part) -> Self {
        Self {
            start: start as u16,
            entry: (start + ENTRIES) as u16,
            end: (start + part.length) as u16,
            is_range: (part.kind == Kind::RangeNack).into(),
            ..Self::zeroed()
        }
    }

    /// Whether all sequence numbers have been read.
    #[inline(always)]
    pub(crate) fn is_read(&self) -> bool {
        (self.rest == 0) & (self.entry >= self.end)
    }

    /// The next sequence number that the NACK asks for.
    #[inline(always)]
    pub(crate) fn next<P: Packet + ?Sized>(&mut self, packet: &P) -> Option<u16> {
        if self.is_read() {
            return None;
        }
        if self.rest == 0 {
            let [n0, n1, r0, r1] = packet.load(self.entry.into())?;
            (self.number, self.rest) = (u16::from_be_bytes([n0, n1]), u16::from_be_bytes([r0, r1]));
            self.entry = self.entry.saturating_add(ENTRY);
        } else if self.is_range != 0 {
            (self.number, self.rest) = (self.number.wrapping_add(1), self.rest - 1);
        } else {
            let step = (self.rest ^ (self.rest - 1)).count_ones();
            self.number = self.number.wrapping_add(step as u16);
            self.rest = (u32::from(self.rest) >> (step % 32)) as u16;
        }
        Some(self.number)
    }

    /// Turns the NACK into an application-defined packet of the same length, which every peer ignores.
    ///
    /// The first entry makes up for the change in the sum of the words. So the UDP checksum stays right,
    /// even one that hardware has yet to finish.
    #[inline(always)]
    pub(crate) fn void<P: Packet + ?Sized>(&self, packet: &mut P) -> Option<()> {
        let start = usize::from(self.start);
        let [name @ .., e0, e1] = packet.load::<6>(start + NAME)?;
        let sum = |head: u16, name| {
            checksum::fold(u32::from(head) + u32::from(checksum::fold(u32::from_be_bytes(name))))
        };
        let (old, new) = (sum(packet.word(start)?, name), sum(u16::from_be_bytes(VOID), VOID_NAME));
        let [c0, c1] = checksum::replace(u16::from_be_bytes([e0, e1]), old, new).to_be_bytes();
        let [n0, n1, n2, n3] = VOID_NAME;
        packet.store(start, VOID)?;
        packet.store(start + NAME, [n0, n1, n2, n3, c0, c1])
    }
}
