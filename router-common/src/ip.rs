//! Reading IPv4 and IPv6 headers.

use core::mem::{offset_of, transmute};
use core::net::Ipv6Addr;

use network_types::eth::EtherType;
use network_types::ip::{IpProto, Ipv4Hdr, Ipv6Hdr};
use network_types::udp::UdpHdr;

use crate::address::{Address, is_routed_group};
use crate::datagram::Datagram;
use crate::packet::{ETHERNET as IP, Packet, USUAL_TRANSPORT};
use crate::repair::pgm;
use crate::verifier::opaque;

const IPV4: u16 = u16::from_be(EtherType::Ipv4 as u16);
const IPV6: u16 = u16::from_be(EtherType::Ipv6 as u16);
const VLAN: u16 = u16::from_be(EtherType::Ieee8021q as u16);
const SERVICE_VLAN: u16 = u16::from_be(EtherType::Ieee8021ad as u16);
const TAG: usize = 4;
const MORE_FRAGMENTS: u8 = 1;
/// What follows more extension headers than this is forwarded unread.
const MOST_EXTENSIONS: usize = 4;

/// What the first bytes of an IP header say, which is enough to let most traffic go.
#[derive(Clone, Copy)]
pub(crate) struct Glance {
    pub(crate) is_ipv6: bool,
    pub(crate) is_multicast: bool,
    pub(crate) is_routed_group: bool,
    /// Of what follows the header, which may be an extension of it.
    pub(crate) protocol: u8,
}

impl Glance {
    /// Of a [usual] packet to a routed group.
    pub(crate) const USUAL: Self = Self {
        is_ipv6: false,
        is_multicast: true,
        is_routed_group: true,
        protocol: IpProto::Udp as u8,
    };

    #[inline(always)]
    pub(crate) fn of<P: Packet + ?Sized>(packet: &P) -> Option<Self> {
        Self::at(packet, packet.ether_type()?, IP)
    }

    /// Of what a VLAN tag is followed by.
    #[inline(always)]
    pub(crate) fn behind_tag<P: Packet + ?Sized>(packet: &P) -> Option<Self> {
        packet.ether_type().filter(|it| matches!(*it, VLAN | SERVICE_VLAN))?;
        Self::at(packet, packet.word(IP + 2)?, IP + TAG)
    }

    #[inline(always)]
    fn at<P: Packet + ?Sized>(packet: &P, ether_type: u16, start: usize) -> Option<Self> {
        let (protocol, destination) = match ether_type {
            IPV4 => {
                let [protocol, .., a, b, c, d] =
                    packet.load::<11>(start + offset_of!(Ipv4Hdr, proto))?;
                (protocol, [a, b, c, d].into())
            }
            IPV6 => {
                let [protocol] = packet.load(start + offset_of!(Ipv6Hdr, next_hdr))?;
                let first = packet.word(start + offset_of!(Ipv6Hdr, dst_addr))?;
                (protocol, Ipv6Addr::new(first, 0, 0, 0, 0, 0, 0, 0).into())
            }
            _ => return None,
        };
        let is_routed_group = is_routed_group(destination);
        Some(Self {
            is_ipv6: destination.is_ipv6(),
            is_multicast: destination.is_multicast(),
            is_routed_group,
            protocol,
        })
    }

    /// Whether it is for a host, and can be PGM.
    #[inline(always)]
    pub(crate) fn may_be_feedback(self) -> bool {
        !self.is_multicast
            && (self.protocol == IpProto::Udp as u8 || self.protocol == pgm::PROTOCOL)
    }

    /// Where what [`Self::protocol`] names starts, unless this is a fragment.
    #[inline(always)]
    pub(crate) fn next_header<P: Packet + ?Sized>(self, packet: &P) -> Option<usize> {
        if self.is_ipv6 {
            return Some(IP + Ipv6Hdr::LEN);
        }
        let [version_and_length, .., high, low] = packet.load::<8>(IP)?;
        (high & 0x3f | low == 0).then_some(IP + 4 * usize::from(version_and_length & 0x0f))
    }

    /// Reads the whole header, unless no router would accept it.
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

/// Whether a frame that holds IP holds IPv6.
#[inline(always)]
pub(crate) fn is_ipv6<P: Packet + ?Sized>(packet: &P) -> bool {
    packet.ether_type() == Some(IPV6)
}

/// The Ethernet address of the group that a packet goes to.
#[inline(always)]
pub(crate) fn group_mac<P: Packet + ?Sized>(packet: &P) -> Option<[u8; 6]> {
    if is_ipv6(packet) {
        Address::load(packet, IP + offset_of!(Ipv6Hdr, dst_addr), true).map(|it| it.group_mac())
    } else {
        Address::load(packet, IP + offset_of!(Ipv4Hdr, dst_addr), false).map(|it| it.group_mac())
    }
}

/// Reads UDP in IPv4 without options or fragments, whose offsets are then all constants.
#[inline(always)]
pub(crate) fn usual<P: Packet + ?Sized>(packet: &P) -> Option<Datagram> {
    let (transport, protocol) = (USUAL_TRANSPORT as u16, IpProto::Udp as u8);
    let found = checked(packet, ipv4(packet).filter(|_| packet.ether_type() == Some(IPV4))?)?;
    let is_usual = found.transport == transport && found.protocol == protocol && !found.fragmented;
    is_usual.then_some(Datagram { transport, protocol, fragmented: false, ..found })
}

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
    // In a map's key, such an address could pass for IPv4 or for every source.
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
