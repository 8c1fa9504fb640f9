//! Reading and checking whole IPv4 and IPv6 headers.

use core::mem::{offset_of, transmute};

use network_types::ip::{IpProto, Ipv4Hdr, Ipv6Hdr};
use network_types::udp::UdpHdr;

use super::address::Address;
use super::datagram::Datagram;
use super::packet::{ETHERNET as IP, Packet, USUAL_TRANSPORT};
use super::preparse::{IPV4, PreParse};
use crate::verifier::opaque;

const MORE_FRAGMENTS: u8 = 1;
/// How many IPv6 extension headers are skipped. A packet with more is forwarded without being read
/// further.
const MOST_EXTENSIONS: usize = 4;

impl Datagram {
    /// Reads the headers of a packet to a group that routers forward.
    #[inline(always)]
    pub fn parse<P: Packet + ?Sized>(packet: &P) -> Result<Self, NotRouted> {
        let Some(preparse) = PreParse::of(packet) else {
            let is_tagged = PreParse::behind_tag(packet).is_some_and(|it| it.is_routed_group);
            return Err(if is_tagged { NotRouted::Tagged } else { NotRouted::NotOurs });
        };
        if !preparse.is_routed_group || preparse.protocol == IpProto::Igmp as u8 {
            return Err(NotRouted::NotOurs);
        }
        let datagram = preparse.read(packet).ok_or(NotRouted::Malformed)?;
        let is_mld = datagram.protocol == IpProto::Ipv6Icmp as u8 && datagram.ttl == 1;
        if is_mld { Err(NotRouted::NotOurs) } else { Ok(datagram) }
    }

    /// Reads the headers of a UDP packet to a group or a host.
    #[inline(always)]
    pub(crate) fn parse_any<P: Packet + ?Sized>(packet: &P) -> Option<Self> {
        let is_udp = |it: &PreParse| {
            it.protocol == IpProto::Udp as u8 || it.protocol == IpProto::Ipv6Frag as u8
        };
        PreParse::of(packet).filter(is_udp)?.read(packet)
    }

    /// Reads the headers of a packet to a host, if that packet can be PGM feedback.
    #[inline(always)]
    pub(crate) fn parse_unicast<P: Packet + ?Sized>(packet: &P) -> Option<Self> {
        let preparse = PreParse::of(packet).filter(|it| it.may_be_feedback())?;
        preparse.read(packet).filter(|datagram| !datagram.fragmented)
    }
}

/// Why a frame is not a [`Datagram`] that weir routes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum NotRouted {
    /// The frame is unicast, for a link-local group, IGMP, MLD or not IP, and so the kernel's
    /// business.
    NotOurs,
    /// The frame is for a routed group but has a VLAN tag, so it belongs to that VLAN's device.
    Tagged,
    /// The frame is for a routed group, but has lengths that no router accepts.
    Malformed,
}

impl PreParse {
    /// Reads the whole IP header of the packet that has been pre-parsed; none if no router would
    /// accept it.
    #[inline(always)]
    pub(crate) fn read<P: Packet + ?Sized>(self, packet: &P) -> Option<Datagram> {
        let mut datagram = if self.is_ipv6 { ipv6(packet) } else { ipv4(packet) }?;
        datagram = checked(packet, datagram)?;
        // From here on the verifier need not follow each family and each length of header apart.
        let zero = opaque(0);
        datagram.transport ^= zero as u16;
        datagram.protocol ^= zero as u8;
        datagram.family ^= zero as u8;
        datagram.source.blur(zero as u32);
        datagram.destination.blur(zero as u32);
        Some(datagram)
    }
}

/// Reads a packet of the usual shape, whose offsets are all constants: UDP in IPv4, without options
/// and not a fragment. The result is none for any other packet.
#[inline(always)]
pub(crate) fn usual<P: Packet + ?Sized>(packet: &P) -> Option<Datagram> {
    let (transport, protocol) = (USUAL_TRANSPORT as u16, IpProto::Udp as u8);
    let found = checked(packet, ipv4(packet).filter(|_| packet.ether_type() == Some(IPV4))?)?;
    let is_usual = found.transport == transport && found.protocol == protocol && !found.fragmented;
    is_usual.then_some(Datagram { transport, protocol, fragmented: false, ..found })
}

/// Refuses a header whose lengths do not fit the frame. A packet that is too short for a transport
/// header is marked as having none.
#[inline(always)]
fn checked<P: Packet + ?Sized>(packet: &P, mut datagram: Datagram) -> Option<Datagram> {
    let (end, transport) = (IP + usize::from(datagram.length), usize::from(datagram.transport));
    if transport + UdpHdr::LEN > end {
        datagram.protocol = 0;
    }
    (end <= packet.size() as usize && transport <= end).then_some(datagram)
}

#[inline(always)]
fn ipv4<P: Packet + ?Sized>(packet: &P) -> Option<Datagram> {
    // SAFETY: the header is made of bytes and arrays of bytes, so any content is valid.
    let ip = unsafe { transmute::<[u8; Ipv4Hdr::LEN], Ipv4Hdr>(packet.load(IP)?) };
    (ip.version() == 4 && usize::from(ip.ihl()) >= Ipv4Hdr::LEN).then(|| Datagram {
        source: ip.src_addr().into(),
        destination: ip.dst_addr().into(),
        length: ip.tot_len(),
        transport: IP as u16 + u16::from(ip.ihl()),
        protocol: if ip.frag_offset() == 0 { ip.proto } else { 0 },
        ttl: ip.ttl,
        fragmented: ip.frag_flags() & MORE_FRAGMENTS != 0 || ip.frag_offset() != 0,
        family: 0,
    })
}

#[inline(always)]
fn ipv6<P: Packet + ?Sized>(packet: &P) -> Option<Datagram> {
    const HOP_BY_HOP: u8 = IpProto::HopOpt as u8;
    const ROUTING: u8 = IpProto::Ipv6Route as u8;
    const OPTIONS: u8 = IpProto::Ipv6Opts as u8;
    const FRAGMENT: u8 = IpProto::Ipv6Frag as u8;
    let [version, _, _, _, high, low, mut protocol, ttl] = packet.load(IP)?;
    let (mut transport, mut fragmented) = (opaque((IP + Ipv6Hdr::LEN) as u64) as u16, false);
    for _ in 0..MOST_EXTENSIONS {
        if !matches!(protocol, HOP_BY_HOP | ROUTING | OPTIONS | FRAGMENT) {
            break;
        }
        let [next, words, offset @ ..] = packet.load::<4>(transport.into())?;
        let is_fragment = protocol == FRAGMENT;
        transport = transport.wrapping_add(8 + if is_fragment { 0 } else { 8 * u16::from(words) });
        (protocol, fragmented) = (next, fragmented | is_fragment);
        if is_fragment && u16::from_be_bytes(offset) >> 3 != 0 {
            protocol = 0;
            break;
        }
    }
    let source = Address::load(packet, IP + offset_of!(Ipv6Hdr, src_addr), true)?;
    let destination = Address::load(packet, IP + offset_of!(Ipv6Hdr, dst_addr), true)?;
    let length = u16::from_be_bytes([high, low]).checked_add(Ipv6Hdr::LEN as u16)?;
    // An IPv4-mapped or all-zero address would pass, in a map's key, for IPv4 or for every source.
    let is_sound = version >> 4 == 6 && source.is_ipv6() && destination.is_ipv6();
    is_sound.then_some(Datagram {
        source,
        destination,
        length,
        transport,
        protocol,
        ttl,
        fragmented,
        family: 1,
    })
}
