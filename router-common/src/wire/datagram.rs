//! An IP packet whose headers have been read, and the fields of its UDP header.

use core::mem::offset_of;

use network_types::ip::{IpProto, Ipv4Hdr};
use network_types::udp::UdpHdr;

use super::address::Address;
use super::packet::{ETHERNET as IP, Packet, Span, USUAL_TRANSPORT};
use super::preparse::PreParse;
use crate::verifier::blurred;

/// The IP header of a packet to a group that routers forward, or of feedback for such a packet's
/// source.
#[derive(Clone, Copy, Debug)]
pub struct Datagram {
    /// The address of the sender.
    pub source: Address,
    /// The group or the host that the packet goes to.
    pub destination: Address,
    /// The packet's length from the start of the IP header on.
    pub(crate) length: u16,
    /// Where in the frame the IP header and its extensions end, and the transport header starts.
    pub(crate) transport: u16,
    /// The IP protocol number of the transport header; zero if the packet has no such header, as in
    /// a fragment other than the first.
    pub(crate) protocol: u8,
    /// The TTL of IPv4, or the hop limit of IPv6.
    pub(crate) ttl: u8,
    /// Whether the packet is any fragment of a datagram, the first included.
    pub(crate) fragmented: bool,
    /// 1 for IPv6, and 0 for IPv4.
    pub(crate) family: u8,
}

/// The ports in a UDP header.
#[derive(Clone, Copy)]
pub(crate) struct Ports {
    pub(crate) source: u16,
    pub(crate) destination: u16,
}

impl Datagram {
    /// Whether the packet is IPv6. The verifier learns nothing from the answer, and so follows the
    /// two families as one path again.
    #[inline(always)]
    pub(crate) fn is_ipv6(&self) -> bool {
        blurred(self.family.into()) != 0
    }

    /// Where in the frame the byte at `offset` of the UDP header lies; none if the packet has no
    /// UDP header.
    #[inline(always)]
    pub(super) fn udp_field(&self, offset: usize) -> Option<usize> {
        (self.protocol == IpProto::Udp as u8).then_some(usize::from(self.transport) + offset)
    }

    /// The length of the IP packet on the link. If segmentation offload has yet to cut the packet
    /// up, this is the length of the longest part.
    #[inline(always)]
    pub(crate) fn sent_length<P: Packet + ?Sized>(&self, packet: &P) -> u16 {
        match packet.segment_size() {
            0 => self.length,
            size => size.wrapping_add(self.transport).wrapping_sub((IP - UdpHdr::LEN) as u16),
        }
    }

    /// The UDP ports, if the packet has a UDP header.
    #[inline(always)]
    pub(crate) fn ports<P: Packet + ?Sized>(&self, packet: &P) -> Option<Ports> {
        let [a, b, c, d] =
            packet.load_usually(self.udp_field(offset_of!(UdpHdr, src))?, USUAL_TRANSPORT)?;
        Some(Ports { source: u16::from_be_bytes([a, b]), destination: u16::from_be_bytes([c, d]) })
    }

    /// The UDP payload, as far as this packet holds it: a first fragment has only its start.
    #[inline(always)]
    pub(crate) fn payload<'a, P: Packet + ?Sized>(&self, packet: &'a P) -> Option<Span<'a, P>> {
        let start = self.udp_field(UdpHdr::LEN)?;
        Some(Span { packet, start, end: IP + usize::from(self.length) })
    }

    /// The identification that all fragments of one datagram have in common; none if this packet is
    /// no fragment.
    #[inline(always)]
    pub(crate) fn fragment_identification<P: Packet + ?Sized>(&self, packet: &P) -> Option<u32> {
        match (self.fragmented, self.is_ipv6()) {
            (false, _) => None,
            (true, false) => packet.word(IP + offset_of!(Ipv4Hdr, id)).map(u32::from),
            // The identification ends the fragment header, which is the last extension header.
            (true, true) => {
                packet.load(self.transport.wrapping_sub(4).into()).map(u32::from_be_bytes)
            }
        }
    }

    /// For the first fragment of a UDP datagram, the size of the Ethernet frames that carry the
    /// other fragments. It is an estimate, which takes them to be filled as far as the first.
    #[inline(always)]
    pub(crate) fn later_fragments_size<P: Packet + ?Sized>(&self, packet: &P) -> Option<u32> {
        let whole = u32::from(packet.word(self.udp_field(offset_of!(UdpHdr, len))?)?);
        let headers = u32::from(self.transport);
        let here = (IP as u32 + u32::from(self.length)).saturating_sub(headers).max(1);
        let rest = whole.saturating_sub(here);
        Some(rest.wrapping_add(rest.div_ceil(here).wrapping_mul(headers)))
    }

    /// The UDP destination port; zero if the packet has no UDP header.
    #[inline(always)]
    pub(crate) fn udp_port<P: Packet + ?Sized>(&self, packet: &P) -> u16 {
        self.ports(packet).map_or(0, |ports| ports.destination)
    }

    /// The bytes that are PGM if the packet is PGM: the payload of UDP, or that of IP protocol 113.
    #[inline(always)]
    pub(crate) fn pgm<'a, P: Packet + ?Sized>(&self, packet: &'a P) -> Option<Span<'a, P>> {
        let bare = (self.protocol == IpProto::Pgm as u8).then_some(self.transport.into());
        let start = bare.or(self.udp_field(UdpHdr::LEN))?;
        Some(Span { packet, start, end: IP + usize::from(self.length) })
    }

    /// The spread mark: two bits in which one weir tells the next which layer it has dealt an
    /// unreferenced frame to. They are the top of the IPv4 identification, which no application
    /// sees and plain routers leave alone.
    ///
    /// In IPv6 they are the top of the flow label. They are read for the sake of weirs that write
    /// them there, but never written: the label has to be the same throughout a flow (RFC 6437 §2).
    #[inline(always)]
    pub(crate) fn mark<P: Packet + ?Sized>(&self, packet: &P) -> Option<u8> {
        if self.is_ipv6() {
            return packet.word(IP).map(|word| word as u8 >> 2 & 3);
        }
        packet.word(IP + offset_of!(Ipv4Hdr, id)).map(|id| (id >> 14) as u8)
    }

    /// Whether the packet can be given a [spread mark](Self::mark). A fragment cannot, as it needs
    /// all of its identification.
    #[inline(always)]
    pub(crate) fn is_markable(&self) -> bool {
        !self.fragmented & !self.is_ipv6()
    }
}

/// Whether a frame holds TCP, in IPv4 or right after an IPv6 header.
#[inline(always)]
pub(crate) fn is_tcp<P: Packet + ?Sized>(packet: &P) -> bool {
    PreParse::of(packet).is_some_and(|preparse| preparse.protocol == IpProto::Tcp as u8)
}

/// Whether a frame holds UDP from or to the port of HTTP/3, and so most likely QUIC.
#[inline(always)]
pub(crate) fn is_quic<P: Packet + ?Sized>(packet: &P, datagram: &Datagram) -> bool {
    const HTTPS: u16 = 443;
    datagram.ports(packet).is_some_and(|it| it.source == HTTPS || it.destination == HTTPS)
}
