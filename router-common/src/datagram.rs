//! A packet that a router may forward or answer, and the edits that it makes to one.

use core::mem::offset_of;

use network_types::ip::{IpProto, Ipv4Hdr, Ipv6Hdr};
use network_types::udp::UdpHdr;

use crate::address::Address;
use crate::checksum;
use crate::ip::Glance;
use crate::packet::{ETHERNET as IP, Packet, USUAL_TRANSPORT, Window};
use crate::repair::pgm;
use crate::verifier::blurred;

/// Why a frame is no [`Datagram`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Other {
    /// Unicast, link-local, IGMP, MLD, or not IP: the kernel's business.
    NotOurs,
    /// For a routed group, but on a VLAN, and so for that VLAN's device.
    Tagged,
    /// For a routed group, but with lengths that no router accepts.
    Malformed,
}

/// A packet to a group that routers forward, or feedback for its source.
#[derive(Clone, Copy, Debug)]
pub struct Datagram {
    /// Who sent it.
    pub source: Address,
    /// The group or host it goes to.
    pub destination: Address,
    /// Its length from the IP header on.
    pub(crate) length: u16,
    /// Where the IP header and its extensions end.
    pub(crate) transport: u16,
    /// What starts there; zero if nothing does, as in a later fragment.
    pub(crate) protocol: u8,
    pub(crate) ttl: u8,
    pub(crate) fragmented: bool,
    /// 1 for IPv6, and otherwise 0.
    pub(crate) family: u8,
}

impl Datagram {
    /// Reads the headers of a packet to a group that routers forward.
    #[inline(always)]
    pub fn parse<P: Packet + ?Sized>(packet: &P) -> Result<Self, Other> {
        let Some(glance) = Glance::of(packet) else {
            let is_tagged = Glance::behind_tag(packet).is_some_and(|it| it.is_routed_group);
            return Err(if is_tagged { Other::Tagged } else { Other::NotOurs });
        };
        if !glance.is_routed_group || glance.protocol == IpProto::Igmp as u8 {
            return Err(Other::NotOurs);
        }
        let datagram = glance.read(packet).ok_or(Other::Malformed)?;
        let is_mld = datagram.protocol == IpProto::Ipv6Icmp as u8 && datagram.ttl == 1;
        if is_mld { Err(Other::NotOurs) } else { Ok(datagram) }
    }

    /// Reads the headers of a UDP packet to a group or a host.
    #[inline(always)]
    pub(crate) fn parse_any<P: Packet + ?Sized>(packet: &P) -> Option<Self> {
        let is_udp = |it: &Glance| {
            it.protocol == IpProto::Udp as u8 || it.protocol == IpProto::Ipv6Frag as u8
        };
        Glance::of(packet).filter(is_udp)?.read(packet)
    }

    /// Reads the headers of a packet to a host, if it can be PGM.
    #[inline(always)]
    pub(crate) fn parse_unicast<P: Packet + ?Sized>(packet: &P) -> Option<Self> {
        let glance = Glance::of(packet).filter(|it| it.may_be_feedback())?;
        glance.read(packet).filter(|datagram| !datagram.fragmented)
    }

    /// The verifier learns nothing from the answer, and so follows the two families as one again.
    #[inline(always)]
    pub(crate) fn is_ipv6(&self) -> bool {
        blurred(self.family.into()) != 0
    }

    #[inline(always)]
    fn udp_field(&self, offset: usize) -> Option<usize> {
        (self.protocol == IpProto::Udp as u8).then_some(usize::from(self.transport) + offset)
    }

    /// The length of the longest IP packet that it is sent as.
    #[inline(always)]
    pub(crate) fn sent_length<P: Packet + ?Sized>(&self, packet: &P) -> u16 {
        match packet.segment_size() {
            0 => self.length,
            size => size.wrapping_add(self.transport).wrapping_sub((IP - UdpHdr::LEN) as u16),
        }
    }

    /// The UDP source and destination ports.
    #[inline(always)]
    pub(crate) fn ports<P: Packet + ?Sized>(&self, packet: &P) -> Option<(u16, u16)> {
        let [a, b, c, d] =
            packet.load_usually(self.udp_field(offset_of!(UdpHdr, src))?, USUAL_TRANSPORT)?;
        Some((u16::from_be_bytes([a, b]), u16::from_be_bytes([c, d])))
    }

    /// The UDP payload, as far as this packet holds it.
    #[inline(always)]
    pub(crate) fn payload<'a, P: Packet + ?Sized>(&self, packet: &'a P) -> Option<Window<'a, P>> {
        let start = self.udp_field(UdpHdr::LEN)?;
        Some(Window { packet, start, end: IP + usize::from(self.length) })
    }

    /// What all fragments of a datagram have in common; none if this is no fragment.
    #[inline(always)]
    pub(crate) fn fragment_identification<P: Packet + ?Sized>(&self, packet: &P) -> Option<u32> {
        match (self.fragmented, self.is_ipv6()) {
            (false, _) => None,
            (true, false) => packet.word(IP + offset_of!(Ipv4Hdr, id)).map(u32::from),
            // It ends the fragment header, which comes last.
            (true, true) => {
                packet.load(self.transport.wrapping_sub(4).into()).map(u32::from_be_bytes)
            }
        }
    }

    /// If this is the first fragment of a UDP datagram: the size of the frames with the others, if they
    /// are filled as far as this one.
    #[inline(always)]
    pub(crate) fn later_fragments_size<P: Packet + ?Sized>(&self, packet: &P) -> Option<u32> {
        let whole = u32::from(packet.word(self.udp_field(offset_of!(UdpHdr, len))?)?);
        let headers = u32::from(self.transport);
        let here = (IP as u32 + u32::from(self.length)).saturating_sub(headers).max(1);
        let rest = whole.saturating_sub(here);
        Some(rest.wrapping_add(rest.div_ceil(here).wrapping_mul(headers)))
    }

    /// The UDP destination port; zero for another protocol.
    #[inline(always)]
    pub(crate) fn udp_port<P: Packet + ?Sized>(&self, packet: &P) -> u16 {
        self.ports(packet).map_or(0, |(_, port)| port)
    }

    /// Where PGM would lie: in UDP, or right in IP.
    #[inline(always)]
    pub(crate) fn pgm<'a, P: Packet + ?Sized>(&self, packet: &'a P) -> Option<Window<'a, P>> {
        let bare = (self.protocol == pgm::PROTOCOL).then_some(self.transport.into());
        let start = bare.or(self.udp_field(UdpHdr::LEN))?;
        Some(Window { packet, start, end: IP + usize::from(self.length) })
    }

    /// Mends the UDP checksum, if there is one, after a word of the payload or an address has changed.
    #[inline(always)]
    pub(crate) fn mend_checksum<P: Packet + ?Sized>(
        &self,
        packet: &mut P,
        old: u16,
        new: u16,
        is_address: bool,
    ) -> Option<()> {
        let Some(at) = self.udp_field(offset_of!(UdpHdr, check)) else { return Some(()) };
        packet.mend_udp_checksum(at, old, new, is_address)
    }

    /// Gives the packet other IP addresses, of its own family.
    #[inline(always)]
    pub(crate) fn readdress<P: Packet + ?Sized>(
        &self,
        packet: &mut P,
        from: &Address,
        to: &Address,
    ) -> Option<()> {
        let is_ipv6 = self.is_ipv6();
        let (source, destination) = match is_ipv6 {
            true => (offset_of!(Ipv6Hdr, src_addr), offset_of!(Ipv6Hdr, dst_addr)),
            false => (offset_of!(Ipv4Hdr, src_addr), offset_of!(Ipv4Hdr, dst_addr)),
        };
        let first = from.store(packet, IP + source, is_ipv6)?;
        let second = to.store(packet, IP + destination, is_ipv6)?;
        // A checksum sees only the sum of the words.
        let sum = |a: u16, b: u16| checksum::fold(u32::from(a) + u32::from(b));
        let (old, new) = (sum(first.0, second.0), sum(first.1, second.1));
        if !is_ipv6 {
            mend_header(packet, old, new)?;
        }
        self.mend_checksum(packet, old, new, true)
    }

    /// The two bits in which one weir tells the next how it spread a frame: the top of the IPv4
    /// identification, which no application sees and plain routers leave alone.
    ///
    /// In IPv6 they are the top of the flow label. They are read for the sake of weirs that write them
    /// there, but never written: the label has to be the same throughout a flow (RFC 6437 §2).
    #[inline(always)]
    pub(crate) fn mark<P: Packet + ?Sized>(&self, packet: &P) -> Option<u8> {
        if self.is_ipv6() {
            return packet.word(IP).map(|word| word as u8 >> 2 & 3);
        }
        packet.word(IP + offset_of!(Ipv4Hdr, id)).map(|id| (id >> 14) as u8)
    }

    /// Whether it can be given a [mark](Self::mark). A fragment needs all of its identification.
    #[inline(always)]
    pub(crate) fn is_markable(&self) -> bool {
        !self.fragmented & !self.is_ipv6()
    }
}

/// Writes the [mark](Datagram::mark) of a packet that [can have one](Datagram::is_markable).
#[inline(always)]
pub(crate) fn set_mark<P: Packet + ?Sized>(packet: &mut P, mark: u8) -> Option<()> {
    edit_header(packet, offset_of!(Ipv4Hdr, id), |id| id & 0x3fff | u16::from(mark) << 14)
}

/// Writes the word at `offset` of the UDP payload that starts at `payload`, and keeps the checksum right.
#[inline(always)]
pub(crate) fn set_payload_word<P: Packet + ?Sized>(
    packet: &mut P,
    payload: usize,
    offset: usize,
    new: u16,
) -> Option<()> {
    let old = packet.word(payload + offset)?;
    if old == new {
        return Some(());
    }
    packet.store(payload + offset, new.to_be_bytes())?;
    // A word at an odd offset enters the sum with its bytes swapped.
    let swap = (offset as u32 & 1) * 8;
    let checksum = payload.wrapping_sub(UdpHdr::LEN - offset_of!(UdpHdr, check));
    packet.mend_udp_checksum(checksum, old.rotate_left(swap), new.rotate_left(swap), false)
}

/// Counts one hop.
#[inline(always)]
pub(crate) fn lower_ttl<P: Packet + ?Sized>(packet: &mut P, is_ipv6: bool) -> Option<()> {
    const HOP_LIMIT: usize = IP + offset_of!(Ipv6Hdr, next_hdr);
    if is_ipv6 {
        return packet.store_unchecked_word(HOP_LIMIT, packet.word(HOP_LIMIT)?.wrapping_sub(1));
    }
    edit_header(packet, offset_of!(Ipv4Hdr, ttl), |word| word.wrapping_sub(0x100))
}

/// Changes one word of the IPv4 header. A header checksum that was wrong stays wrong.
#[inline(always)]
fn edit_header<P: Packet + ?Sized>(
    packet: &mut P,
    offset: usize,
    edit: impl FnOnce(u16) -> u16,
) -> Option<()> {
    let old = packet.word(IP + offset)?;
    let new = edit(old);
    packet.store(IP + offset, new.to_be_bytes())?;
    mend_header(packet, old, new)
}

#[inline(always)]
fn mend_header<P: Packet + ?Sized>(packet: &mut P, old: u16, new: u16) -> Option<()> {
    const CHECKSUM: usize = IP + offset_of!(Ipv4Hdr, check);
    let mended = checksum::replace(packet.word(CHECKSUM)?, old, new);
    packet.store(CHECKSUM, mended.to_be_bytes())
}

/// Whether a frame holds TCP, in IPv4 or right after an IPv6 header.
#[inline(always)]
pub(crate) fn is_tcp<P: Packet + ?Sized>(packet: &P) -> bool {
    Glance::of(packet).is_some_and(|glance| glance.protocol == IpProto::Tcp as u8)
}

/// Whether a frame holds UDP from or to the port of HTTP/3, and so most likely QUIC.
#[inline(always)]
pub(crate) fn is_quic<P: Packet + ?Sized>(packet: &P, datagram: &Datagram) -> bool {
    const HTTPS: u16 = 443;
    datagram.ports(packet).is_some_and(|(from, to)| from == HTTPS || to == HTTPS)
}
