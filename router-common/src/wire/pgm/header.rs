//! PGM's header and options (RFC 3208 §8 and §9), as far as a router reads and edits them.

use bytemuck::{Pod, Zeroable};

use super::constants::{CHECKSUM, HEADER, IPV4, IPV6, KIND, flag, kind, option};
use super::identifiers::{Sequence, Tsi};
use super::rtt::Rtt;
use crate::verifier::{blurred, opaque};
use crate::wire::checksum::{self, SumChange};
use crate::wire::packet::USUAL_PAYLOAD;
use crate::wire::{Address, Datagram, Packet};

/// Where the path address lies in an SPM. Receivers send their NAKs to that address.
pub(crate) const PATH: usize = HEADER + 16;
/// Where the source's address lies in a NAK or NCF.
pub(crate) const NAK_SOURCE: usize = HEADER + 8;
/// Where in a frame the first option after OPT_LENGTH lies, in a data packet in UDP and IPv4.
const USUAL_DATA_OPTION: usize = USUAL_PAYLOAD + HEADER + 12;
/// How many bytes an IPv6 address is longer than an IPv4 address.
const LONGER: usize = 12;
/// The most options that are read. A packet with more counts as malformed.
const MAX_OPTIONS: usize = 6;

/// The header of a packet that has the shape of PGM. Offsets count from the start of that header.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Pgm {
    pub(crate) tsi: Tsi,
    /// The session's data-destination port, which is PGM's own and no UDP port.
    pub(crate) port: u16,
    pub(crate) kind: u8,
    flags: u8,
    /// Where in the frame the PGM header starts.
    start: u16,
    /// Where the packet's options start.
    options_start: u16,
    /// Where the packet's options end and its data begins.
    options_end: u16,
}

/// What the options of a NAK, an NCF or an SPM say that matters to a router.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Options {
    /// Where the numbers in the NAK list option start; zero if there is no such option.
    list_start: u16,
    /// How many numbers the NAK list option has.
    list_count: u8,
    /// Whether the FIN option says that the source has sent its last packet.
    pub(crate) is_final: bool,
}

/// Where in a frame the sequence numbers of a NAK or NCF lie.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub(crate) struct List {
    /// Where the first number lies, which is in the packet's header.
    first: u16,
    /// Where the other numbers start, which are in the NAK list option.
    further: u16,
    /// How many numbers there are besides the first.
    pub(crate) count: u16,
}

impl List {
    #[inline(always)]
    pub(crate) fn get<P: Packet + ?Sized>(&self, packet: &P, index: usize) -> Option<Sequence> {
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
pub(crate) struct Timing {
    pub(crate) flags: u8,
    /// Towards the source, the round trip from the sender to the node above it (the paper's upRTT).
    /// Towards the receivers, the longest round trip from the sender to the nodes next below it
    /// (supRTT).
    pub(crate) link: Rtt,
    /// The round trip from the packet's sender to the source (the paper's srcRTT).
    pub(crate) source: Rtt,
}

impl Pgm {
    /// Reads the PGM header of a packet, if `wanted` accepts its type and its lengths agree.
    #[inline(always)]
    pub(crate) fn parse<P: Packet + ?Sized>(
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
        // The first of several IP fragments lacks some of the data, so its length is not checked.
        let data = if datagram.fragmented { 0 } else { u16::from_be_bytes([l0, l1]) };
        let options_end = window.len().checked_sub(data.into())? as u16;
        let (tsi, start) = (Tsi { id, port: source_port }, blurred(window.start as u64) as u16);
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
    pub(crate) fn is_parity(&self) -> bool {
        self.flags & flag::PARITY != 0
    }

    /// Whether the packet has neither options nor parity.
    #[inline(always)]
    pub(crate) fn is_plain(&self) -> bool {
        self.flags == 0 && self.options_start == self.options_end
    }

    #[inline(always)]
    fn options_start(&self) -> usize {
        self.options_start.into()
    }

    #[inline(always)]
    fn load<const N: usize, P: Packet + ?Sized>(&self, packet: &P, at: usize) -> Option<[u8; N]> {
        packet.load(usize::from(self.start) + at)
    }

    /// The sequence number in the `index`th 32-bit word after the header.
    #[inline(always)]
    pub(crate) fn number<P: Packet + ?Sized>(&self, packet: &P, index: usize) -> Option<Sequence> {
        let at = HEADER + 4 * index;
        packet
            .load_usually(usize::from(self.start) + at, USUAL_PAYLOAD + at)
            .map(u32::from_be_bytes)
            .map(Sequence)
    }

    /// Where in the frame the address at the PGM offset `at` lies; none unless it is of the IP
    /// packet's own family.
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
    pub(crate) fn address<P: Packet + ?Sized>(
        &self,
        packet: &P,
        datagram: &Datagram,
        at: usize,
    ) -> Option<Address> {
        Address::load(packet, self.find_address(packet, datagram, at)?, datagram.is_ipv6())
    }

    /// The multicast group that a NAK names.
    #[inline(always)]
    pub(crate) fn group<P: Packet + ?Sized>(
        &self,
        packet: &P,
        datagram: &Datagram,
    ) -> Option<Address> {
        self.address(packet, datagram, NAK_SOURCE + 8 + usize::from(datagram.is_ipv6()) * LONGER)
    }

    #[inline(always)]
    pub(crate) fn set_address<P: Packet + ?Sized>(
        &self,
        packet: &mut P,
        datagram: &Datagram,
        at: usize,
        address: &Address,
    ) -> Option<()> {
        let at = self.find_address(packet, datagram, at)?;
        let SumChange { old, new } = address.store(packet, at, datagram.is_ipv6())?;
        self.mend(packet, datagram, old, new)
    }

    /// Reads the options; none if there are too many, or if they do not fill their space exactly.
    #[inline(always)]
    pub(crate) fn options<P: Packet + ?Sized>(&self, packet: &P) -> Option<Options> {
        let Options { list_start, list_count, is_final } = self.walk_options(packet)?;
        let (list_start, list_count) =
            (opaque(list_start.into()) as u16, opaque(list_count.into()) as u8);
        Some(Options { list_start, list_count, is_final })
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
                option::NAK_LIST if options.list_start != 0 => return None,
                option::NAK_LIST => {
                    (options.list_start, options.list_count) = (at as u16 + 4, length / 4 - 1);
                }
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

    /// Where the sequence numbers lie in a NAK or NCF that has these `options`.
    #[inline(always)]
    pub(crate) fn list(&self, options: Options) -> List {
        List {
            first: self.start.wrapping_add(HEADER as u16),
            further: self.start.wrapping_add(options.list_start),
            count: options.list_count.into(),
        }
    }

    /// Reads the option after OPT_LENGTH, if it has the type `kind` and is `N` bytes long. The
    /// result gives each of its 32-bit words by index. The option's flags are the low byte of word
    /// 0.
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

    /// Writes the `index`th 32-bit word of the value of the option after OPT_LENGTH.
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
    pub(crate) fn timing<P: Packet + ?Sized>(&self, packet: &P) -> Option<Timing> {
        let word = self.first_option::<{ option::RTT_LENGTH as usize }, P>(packet, option::RTT)?;
        Some(Timing { flags: word(0) as u8, link: Rtt(word(3)), source: Rtt(word(4)) })
    }

    /// Fills in the RTT option, if the packet has one, for the way towards the receivers.
    #[inline(always)]
    pub(crate) fn set_timing<P: Packet + ?Sized>(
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

    /// Turns the PGM header of a NAK into that of the NCF which confirms it.
    #[inline(always)]
    pub(crate) fn confirm<P: Packet + ?Sized>(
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

    /// Writes the 32-bit word at the PGM offset `at`, and keeps the checksums right.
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

    /// Keeps the checksums right after the sum of the packet's words has changed from `old` to
    /// `new`. PGM's checksum makes up for the change, so UDP's needs mending only in a packet
    /// without a PGM checksum.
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
