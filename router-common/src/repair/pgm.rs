//! PGM's header and options (RFC 3208 §8 and §9), as far as a router reads and edits them.

use core::fmt;

use bytemuck::{Pod, Zeroable};

use super::Rtt;
use crate::address::Address;
use crate::checksum;
use crate::datagram::Datagram;
use crate::packet::{Packet, USUAL_PAYLOAD};
use crate::verifier::opaque;

/// PGM's number among the IP protocols.
pub const PROTOCOL: u8 = 113;
/// The length of the header that every packet starts with.
pub const HEADER: usize = 16;
/// Where the type lies in it.
pub const KIND: usize = 4;
/// Where the checksum lies.
pub const CHECKSUM: usize = 6;
/// The most numbers in one NAK or NCF.
pub const MAX_LIST: usize = 63;
/// The address family of IPv4.
pub const IPV4: u16 = 1;
/// That of IPv6.
pub const IPV6: u16 = 2;

/// Packet types.
pub mod kind {
    /// Source path message.
    pub const SPM: u8 = 0x00;
    /// A question to all receivers.
    pub const POLL: u8 = 0x01;
    /// The answer to a poll.
    pub const POLR: u8 = 0x02;
    /// Original data.
    pub const ODATA: u8 = 0x04;
    /// A repair.
    pub const RDATA: u8 = 0x05;
    /// A request for repairs.
    pub const NAK: u8 = 0x08;
    /// A report of repairs that were made locally.
    pub(crate) const NNAK: u8 = 0x09;
    /// The confirmation of a NAK.
    pub const NCF: u8 = 0x0a;
    /// A request for an SPM.
    pub const SPMR: u8 = 0x0c;
    /// PGMCC's acknowledgement.
    pub const ACK: u8 = 0x0d;

    /// Whether packets of this type go towards the source, and so have their ports swapped.
    #[inline(always)]
    pub fn is_feedback(kind: u8) -> bool {
        matches!(kind, POLR | NAK | NNAK | SPMR | ACK)
    }
}

/// Bits of the header's option field.
pub mod flag {
    /// Options follow.
    pub const OPTIONS: u8 = 0x01;
    /// Routers have to read one of them.
    pub const NETWORK: u8 = 0x02;
    /// The packet is about parity, not about single packets.
    pub const PARITY: u8 = 0x80;
}

/// Option types.
pub mod option {
    /// Comes first, with the length of them all.
    pub const LENGTH: u8 = 0x00;
    /// Further numbers of a NAK or NCF.
    pub const NAK_LIST: u8 = 0x02;
    /// The source has sent its last packet.
    pub const FIN: u8 = 0x0e;
    /// weir's own, for round-trip times (docs/wire.md). Routers see it only in the first place.
    pub const RTT: u8 = 0x57;
    /// weir's own, for priorities. It too must come first.
    pub const PRIORITY: u8 = 0x58;
    /// Marks the last one.
    pub const END: u8 = 0x80;
    /// The length of [`RTT`].
    pub(crate) const RTT_LENGTH: u8 = 20;
    /// The length of [`PRIORITY`].
    pub(crate) const PRIORITY_LENGTH: u8 = 32;
    /// In the flags of [`RTT`]: a router sent it, for all below.
    pub const FROM_ROUTER: u8 = 0x01;
    /// In the flags of [`RTT`]: it answers a probe.
    pub const ANSWER: u8 = 0x02;
}

/// Where an SPM's path address lies.
pub(super) const PATH: usize = HEADER + 16;
/// Where the source's address lies in a NAK or NCF.
pub(super) const NAK_SOURCE: usize = HEADER + 8;
/// Where in a frame the first option of data mostly lies.
const USUAL_DATA_OPTION: usize = USUAL_PAYLOAD + HEADER + 12;
/// How much longer an address is in IPv6.
const LONGER: usize = 12;
/// Options after this many are not searched.
const MAX_OPTIONS: usize = 6;

/// What names a session: the source's global ID and its port.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Pod, Zeroable)]
#[repr(C, align(4))]
pub struct Tsi {
    /// The global source ID.
    pub id: [u8; 6],
    /// The data-source port.
    pub port: u16,
}

impl fmt::Display for Tsi {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.id.iter().try_for_each(|byte| write!(f, "{byte:02x}"))?;
        write!(f, ".{}", self.port)
    }
}

/// A packet's number. Numbers wrap, so they compare only by their distance.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Pod, Zeroable)]
#[repr(transparent)]
pub struct Sequence(pub u32);

impl Sequence {
    /// How many packets after `other` it comes; negative if before.
    #[inline(always)]
    pub fn since(self, other: Self) -> i32 {
        self.0.wrapping_sub(other.0) as i32
    }

    /// The number `count` packets later.
    #[inline(always)]
    #[must_use]
    pub fn plus(self, count: i32) -> Self {
        Self(self.0.wrapping_add_signed(count))
    }
}

/// A packet that has the shape of PGM. Offsets count from its header.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Pgm {
    pub(super) tsi: Tsi,
    /// The data-destination port.
    pub(super) port: u16,
    pub(super) kind: u8,
    flags: u8,
    start: u16,
    /// Where its options start.
    options_start: u16,
    /// Where its options end and its data begins.
    options_end: u16,
}

/// The options that matter in a NAK, an NCF or an SPM.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Options {
    /// Where the list's numbers start, and how many it has.
    list: (u16, u8),
    pub(super) is_final: bool,
}

/// Where in a frame the numbers of a NAK or NCF lie.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub(super) struct List {
    first: u16,
    further: u16,
    /// Of the further ones.
    pub(super) count: u16,
}

impl List {
    #[inline(always)]
    pub(super) fn get<P: Packet + ?Sized>(&self, packet: &P, index: usize) -> Option<Sequence> {
        if index > self.count.into() {
            return None;
        }
        let at = if index == 0 {
            self.first.into()
        } else {
            usize::from(self.further) + 4 * (index - 1)
        };
        packet.load(at).map(u32::from_be_bytes).map(Sequence)
    }
}

/// The fields of the RTT option that routers use.
#[derive(Clone, Copy, Debug)]
pub(super) struct Timing {
    pub(super) flags: u8,
    /// upRTT on the way up, supRTT on the way down.
    pub(super) link: Rtt,
    pub(super) source: Rtt,
}

impl Pgm {
    /// Reads the header of a packet of a type that is `wanted`.
    #[inline(always)]
    pub(super) fn parse<P: Packet + ?Sized>(
        packet: &P,
        datagram: &Datagram,
        wanted: impl FnOnce(u8) -> bool,
    ) -> Option<Self> {
        let window = datagram.pgm(packet)?;
        let [s0, s1, d0, d1, kind, flags, _, _, id @ .., l0, l1] =
            window.first::<HEADER>(USUAL_PAYLOAD)?;
        if !wanted(kind) {
            return None;
        }
        let (from, to) = (u16::from_be_bytes([s0, s1]), u16::from_be_bytes([d0, d1]));
        let (source_port, port) = if kind::is_feedback(kind) { (to, from) } else { (from, to) };
        // The first of several fragments lacks some of the data.
        let data = if datagram.fragmented { 0 } else { u16::from_be_bytes([l0, l1]) };
        let options_end = window.len().checked_sub(data.into())? as u16;
        let (tsi, start) = (Tsi { id, port: source_port }, opaque(window.start as u64) as u16);
        let longer = usize::from(datagram.is_ipv6()) * LONGER;
        let options_start = opaque(match kind {
            kind::SPM => HEADER + 20 + longer,
            kind::NAK | kind::NNAK | kind::NCF => HEADER + 20 + 2 * longer,
            kind::SPMR => HEADER,
            _ => HEADER + 8,
        } as u64) as u16;
        let pgm = Self { tsi, port, kind, flags, start, options_start, options_end };
        (options_start <= options_end).then_some(pgm)
    }

    #[inline(always)]
    pub(super) fn is_parity(&self) -> bool {
        self.flags & flag::PARITY != 0
    }

    #[inline(always)]
    fn options_start(&self) -> usize {
        self.options_start.into()
    }

    #[inline(always)]
    fn load<const N: usize, P: Packet + ?Sized>(&self, packet: &P, at: usize) -> Option<[u8; N]> {
        packet.load(usize::from(self.start) + at)
    }

    /// The `index`th word after the header, as a packet's number.
    #[inline(always)]
    pub(super) fn number<P: Packet + ?Sized>(&self, packet: &P, index: usize) -> Option<Sequence> {
        let at = HEADER + 4 * index;
        packet
            .load_usually(usize::from(self.start) + at, USUAL_PAYLOAD + at)
            .map(u32::from_be_bytes)
            .map(Sequence)
    }

    /// Where the address at `at` lies in the frame, if it is of the packet's own family.
    #[inline(always)]
    fn find_address<P: Packet + ?Sized>(
        &self,
        packet: &P,
        datagram: &Datagram,
        at: usize,
    ) -> Option<usize> {
        let at = usize::from(self.start) + at;
        (packet.word(at - 4)? == IPV4 + u16::from(datagram.is_ipv6()) * (IPV6 - IPV4)).then_some(at)
    }

    #[inline(always)]
    pub(super) fn address<P: Packet + ?Sized>(
        &self,
        packet: &P,
        datagram: &Datagram,
        at: usize,
    ) -> Option<Address> {
        Address::load(packet, self.find_address(packet, datagram, at)?, datagram.is_ipv6())
    }

    /// The group that a NAK is about.
    #[inline(always)]
    pub(super) fn group<P: Packet + ?Sized>(
        &self,
        packet: &P,
        datagram: &Datagram,
    ) -> Option<Address> {
        self.address(packet, datagram, NAK_SOURCE + 8 + usize::from(datagram.is_ipv6()) * LONGER)
    }

    #[inline(always)]
    pub(super) fn set_address<P: Packet + ?Sized>(
        &self,
        packet: &mut P,
        datagram: &Datagram,
        at: usize,
        address: &Address,
    ) -> Option<()> {
        let at = self.find_address(packet, datagram, at)?;
        let (old, new) = address.store(packet, at, datagram.is_ipv6())?;
        self.mend(packet, datagram, old, new)
    }

    /// Reads the options, unless they are too many or do not fill their space exactly.
    #[inline(always)]
    pub(super) fn options<P: Packet + ?Sized>(&self, packet: &P) -> Option<Options> {
        let Options { list: (start, count), is_final } = self.walk_options(packet)?;
        Some(Options { list: (opaque(start.into()) as u16, opaque(count.into()) as u8), is_final })
    }

    #[inline(always)]
    fn walk_options<P: Packet + ?Sized>(&self, packet: &P) -> Option<Options> {
        let (start, end) = (self.options_start(), usize::from(self.options_end));
        let mut options = Options::default();
        if self.flags & flag::OPTIONS == 0 {
            return Some(options);
        }
        let [option::LENGTH, 4, t0, t1] = self.load(packet, start)? else { return None };
        if start + usize::from(u16::from_be_bytes([t0, t1])) != end {
            return None;
        }
        let mut at = start + 4;
        for _ in 0..MAX_OPTIONS {
            let [kind, length] = self.load(packet, at).filter(|&[_, length]| length >= 4)?;
            match kind & !option::END {
                option::NAK_LIST if options.list.0 != 0 => return None,
                option::NAK_LIST => options.list = (at as u16 + 4, length / 4 - 1),
                option::FIN => options.is_final = true,
                _ => {}
            }
            at += usize::from(length);
            if kind & option::END != 0 {
                return (at == end).then_some(options);
            }
        }
        None
    }

    /// Where the numbers of a NAK or NCF lie.
    #[inline(always)]
    pub(super) fn list(&self, Options { list: (start, count), .. }: Options) -> List {
        List {
            first: self.start.wrapping_add(HEADER as u16),
            further: self.start.wrapping_add(start),
            count: count.into(),
        }
    }

    /// The words of the option after OPT_LENGTH, if it has this type and is `N` bytes long. Its
    /// flags are the low byte of the first.
    #[inline(always)]
    pub(crate) fn first_option<const N: usize, P: Packet + ?Sized>(
        &self,
        packet: &P,
        kind: u8,
    ) -> Option<impl Fn(usize) -> u32 + use<N, P>> {
        let at = self.options_start() + 4;
        if self.flags & flag::OPTIONS == 0 || at + N > self.options_end.into() {
            return None;
        }
        let bytes: [u8; N] =
            packet.load_usually(usize::from(self.start) + at, USUAL_DATA_OPTION)?;
        let word = move |index: usize| u32::from_be_bytes(bytes.as_chunks().0[index]);
        (bytes[0] & !option::END == kind && usize::from(bytes[1]) == N).then_some(word)
    }

    /// Writes the `index`th four bytes of that option's value.
    #[inline(always)]
    pub(crate) fn set_option_field<P: Packet + ?Sized>(
        &self,
        packet: &mut P,
        datagram: &Datagram,
        index: usize,
        value: u32,
    ) -> Option<()> {
        self.set(packet, datagram, self.options_start() + 8 + 4 * index, value)
    }

    #[inline(always)]
    pub(super) fn timing<P: Packet + ?Sized>(&self, packet: &P) -> Option<Timing> {
        let word = self.first_option::<{ option::RTT_LENGTH as usize }, P>(packet, option::RTT)?;
        Some(Timing { flags: word(0) as u8, link: Rtt(word(3)), source: Rtt(word(4)) })
    }

    /// Fills in the RTT option, if there is one, for the way down.
    #[inline(always)]
    pub(super) fn set_timing<P: Packet + ?Sized>(
        &self,
        packet: &mut P,
        datagram: &Datagram,
        longest_below: Rtt,
        source: Rtt,
    ) -> Option<()> {
        if self.timing(packet).is_none() {
            return Some(());
        }
        self.set_option_field(packet, datagram, 2, longest_below.0)?;
        self.set_option_field(packet, datagram, 3, source.0)
    }

    /// Makes the PGM part of a NAK that of its NCF.
    #[inline(always)]
    pub(super) fn confirm<P: Packet + ?Sized>(
        &self,
        packet: &mut P,
        datagram: &Datagram,
    ) -> Option<()> {
        // Swapping two words changes no checksum.
        let ports = u32::from(self.tsi.port) << 16 | u32::from(self.port);
        packet.store(self.start.into(), ports.to_be_bytes())?;
        packet.store(usize::from(self.start) + KIND, [kind::NCF])?;
        self.mend(packet, datagram, u16::from(self.kind) << 8, u16::from(kind::NCF) << 8)
    }

    /// Writes the four bytes at `at`, and keeps the checksums right.
    #[inline(always)]
    fn set<P: Packet + ?Sized>(
        &self,
        packet: &mut P,
        datagram: &Datagram,
        at: usize,
        value: u32,
    ) -> Option<()> {
        let old = u32::from_be_bytes(self.load(packet, at)?);
        packet.store(usize::from(self.start) + at, value.to_be_bytes())?;
        self.mend(packet, datagram, checksum::fold(old), checksum::fold(value))
    }

    /// Follows a change in the sum of the packet's words. PGM's checksum makes up for it, so UDP's
    /// needs mending only where there is none.
    #[inline(always)]
    fn mend<P: Packet + ?Sized>(
        &self,
        packet: &mut P,
        datagram: &Datagram,
        old: u16,
        new: u16,
    ) -> Option<()> {
        let at = usize::from(self.start) + CHECKSUM;
        match packet.word(at)? {
            0 => datagram.mend_checksum(packet, old, new, false),
            sum => {
                packet.store(at, checksum::nonzero(checksum::replace(sum, old, new)).to_be_bytes())
            }
        }
    }
}
