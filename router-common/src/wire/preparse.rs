//! A first look at an IP header, which reads as few bytes as it takes to let foreign traffic go.

use core::mem::offset_of;
use core::net::Ipv6Addr;

use network_types::eth::EtherType;
use network_types::ip::{IpProto, Ipv4Hdr, Ipv6Hdr};

use super::address::{Address, is_routed_group};
use super::packet::{ETHERNET as IP, Packet, VLAN_ID, VLAN_TAG};

pub(super) const IPV4: u16 = u16::from_be(EtherType::Ipv4 as u16);
const IPV6: u16 = u16::from_be(EtherType::Ipv6 as u16);
const VLAN: u16 = u16::from_be(EtherType::Ieee8021q as u16);
const SERVICE_VLAN: u16 = u16::from_be(EtherType::Ieee8021ad as u16);

/// What the destination address and the protocol field of an IP header say. Nothing has been
/// checked yet.
#[derive(Clone, Copy)]
pub(crate) struct PreParse {
    pub(crate) is_ipv6: bool,
    pub(crate) is_multicast: bool,
    pub(crate) is_routed_group: bool,
    /// The protocol number of what follows the fixed header, which in IPv6 may be an extension
    /// header.
    pub(crate) protocol: u8,
}

impl PreParse {
    /// The result for UDP in IPv4 to a routed group.
    pub(crate) const USUAL: Self = Self {
        is_ipv6: false,
        is_multicast: true,
        is_routed_group: true,
        protocol: IpProto::Udp as u8,
    };

    /// Pre-parses a frame; none if it does not hold IP right after its Ethernet header.
    #[inline(always)]
    pub(crate) fn of<P: Packet + ?Sized>(packet: &P) -> Option<Self> {
        Self::at(packet, packet.ether_type()?, IP)
    }

    /// Pre-parses the IP header behind a VLAN tag; none if the frame has no tag in its bytes.
    #[inline(always)]
    pub(crate) fn behind_tag<P: Packet + ?Sized>(packet: &P) -> Option<Self> {
        packet.ether_type().filter(|it| matches!(*it, VLAN | SERVICE_VLAN))?;
        Self::at(packet, packet.word(IP + 2)?, IP + VLAN_TAG)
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

    /// Whether the packet is for a host and can be PGM, as feedback for a source is.
    #[inline(always)]
    pub(crate) fn may_be_feedback(self) -> bool {
        !self.is_multicast
            && (self.protocol == IpProto::Udp as u8 || self.protocol == IpProto::Pgm as u8)
    }

    /// Where in the frame the header starts that [`Self::protocol`] names; none for an IPv4
    /// fragment.
    #[inline(always)]
    pub(crate) fn next_header<P: Packet + ?Sized>(self, packet: &P) -> Option<usize> {
        if self.is_ipv6 {
            return Some(IP + Ipv6Hdr::LEN);
        }
        let [version_and_length, .., high, low] = packet.load::<8>(IP)?;
        (high & 0x3f | low == 0).then_some(IP + 4 * usize::from(version_and_length & 0x0f))
    }
}

/// Whether a frame that is known to hold IP holds IPv6.
#[inline(always)]
pub(crate) fn is_ipv6<P: Packet + ?Sized>(packet: &P) -> bool {
    packet.ether_type() == Some(IPV6)
}

/// Whether a frame has a tag in its bytes that only states a priority, and so counts as untagged.
#[inline(always)]
pub fn has_priority_tag<P: Packet + ?Sized>(packet: &P) -> bool {
    matches!(packet.ether_type(), Some(VLAN | SERVICE_VLAN))
        && packet.word(IP).is_some_and(|tag| tag & VLAN_ID == 0)
}

/// The destination address of a frame that is known to hold IP.
#[inline(always)]
pub(crate) fn destination<P: Packet + ?Sized>(packet: &P) -> Option<Address> {
    if is_ipv6(packet) {
        Address::load(packet, IP + offset_of!(Ipv6Hdr, dst_addr), true)
    } else {
        Address::load(packet, IP + offset_of!(Ipv4Hdr, dst_addr), false)
    }
}

/// The Ethernet address of the group that a packet goes to.
#[inline(always)]
pub fn group_mac<P: Packet + ?Sized>(packet: &P) -> Option<[u8; 6]> {
    destination(packet).map(|it| it.group_mac())
}
