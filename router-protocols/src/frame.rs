//! Whole Ethernet frames, for control messages that a router sends and reads past the IP stack.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use etherparse::{
    IpHeaders, IpNumber, Ipv4Header, Ipv6Extensions, Ipv6Header, Ipv6RawExtHeader, NetSlice,
    PacketBuilder, PacketBuilderStep, SlicedPacket, TransportSlice,
};
use router_common::wire::{Address, checksum};

/// How many bytes the headers of Ethernet, IPv4 and UDP add to a payload.
pub const UDP_OVERHEAD: usize = 42;
/// The time to live that weir gives to packets that have to cross routers.
pub const DEFAULT_TTL: u8 = 32;
/// The IPv4 router alert option (RFC 2113), which every IGMP message carries.
const ROUTER_ALERT: [u8; 4] = [0x94, 4, 0, 0];
/// The IPv6 router alert option for MLD (RFC 2711), padded to fill a hop-by-hop header.
const IPV6_ROUTER_ALERT: [u8; 6] = [5, 2, 0, 0, 1, 0];

/// How many bytes the headers of Ethernet, IP and UDP add to a payload, in the family of `address`.
pub fn udp_overhead(address: IpAddr) -> usize {
    UDP_OVERHEAD + if address.is_ipv6() { Ipv6Header::LEN - Ipv4Header::MIN_LEN } else { 0 }
}

/// The unspecified address of the family of `address`.
pub fn unspecified(address: IpAddr) -> IpAddr {
    if address.is_ipv6() { Ipv6Addr::UNSPECIFIED.into() } else { Ipv4Addr::UNSPECIFIED.into() }
}

pub(crate) fn group_mac(group: IpAddr) -> [u8; 6] {
    Address::from(group).group_mac()
}

/// A builder that holds the Ethernet and IP headers of a frame; none if `from` and `to` are of
/// different families.
pub(crate) fn start(
    from_mac: [u8; 6],
    to_mac: [u8; 6],
    from: IpAddr,
    to: IpAddr,
) -> Option<PacketBuilderStep<IpHeaders>> {
    let builder = PacketBuilder::ethernet2(from_mac, to_mac);
    match (from, to) {
        (IpAddr::V4(from), IpAddr::V4(to)) => {
            Some(builder.ipv4(from.octets(), to.octets(), DEFAULT_TTL))
        }
        (IpAddr::V6(from), IpAddr::V6(to)) => {
            Some(builder.ipv6(from.octets(), to.octets(), DEFAULT_TTL))
        }
        _ => None,
    }
}

/// A frame from `mac` that carries `payload` in UDP to the group `to`. None if the addresses are of
/// different families, or the payload is too long.
pub fn udp(mac: [u8; 6], from: SocketAddr, to: SocketAddr, payload: &[u8]) -> Option<Vec<u8>> {
    let mut frame = Vec::with_capacity(udp_overhead(to.ip()) + payload.len());
    let builder = start(mac, group_mac(to.ip()), from.ip(), to.ip())?;
    builder.udp(from.port(), to.port()).write(&mut frame, payload).ok()?;
    Some(frame)
}

/// The Internet checksum over an IGMP message, or over an MLD message and its pseudo-header. The
/// result is zero for a message that holds its right checksum.
fn membership_checksum(from: IpAddr, to: IpAddr, message: &[u8]) -> u16 {
    let (IpAddr::V6(from), IpAddr::V6(to)) = (from, to) else { return checksum::of(message) };
    let rest = [(message.len() as u16).to_be_bytes(), [0, IpNumber::IPV6_ICMP.0]];
    checksum::of(&[&from.octets(), &to.octets(), rest.as_flattened(), message].concat())
}

/// A frame from `mac` that carries the IGMP or MLD `message`, with the checksum filled in.
pub(crate) fn membership(
    mac: [u8; 6],
    from: IpAddr,
    to: IpAddr,
    mut message: Vec<u8>,
) -> Option<Vec<u8>> {
    let checksum = membership_checksum(from, to, &message);
    message.get_mut(2..4)?.copy_from_slice(&checksum.to_be_bytes());
    let (headers, protocol) = match (from, to) {
        (IpAddr::V4(from), IpAddr::V4(to)) => {
            let mut header =
                Ipv4Header::new(0, 1, IpNumber::IGMP, from.octets(), to.octets()).ok()?;
            header.options = ROUTER_ALERT.into();
            header.dscp = etherparse::IpDscp::CS6;
            (IpHeaders::Ipv4(header, Default::default()), IpNumber::IGMP)
        }
        (IpAddr::V6(from), IpAddr::V6(to)) => {
            let header = Ipv6Header {
                hop_limit: 1,
                source: from.octets(),
                destination: to.octets(),
                ..Ipv6Header::default()
            };
            let alert = Ipv6RawExtHeader::new_raw(IpNumber::IPV6_ICMP, &IPV6_ROUTER_ALERT).ok();
            let extensions =
                Ipv6Extensions { hop_by_hop_options: alert, ..Ipv6Extensions::default() };
            (IpHeaders::Ipv6(header, extensions), IpNumber::IPV6_ICMP)
        }
        _ => return None,
    };
    let mut frame = Vec::new();
    PacketBuilder::ethernet2(mac, group_mac(to))
        .ip(headers)
        .write(&mut frame, protocol, &message)
        .ok()?;
    Some(frame)
}

/// A control message as it came off a link.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Received<'a> {
    /// The source address in the message's IP header.
    pub from: IpAddr,
    /// The destination address in the message's IP header.
    pub to: IpAddr,
    /// The message's protocol and bytes.
    pub payload: Payload<'a>,
}

/// The kinds of control message.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Payload<'a> {
    /// An IGMP or ICMPv6 message that has crossed no router, and has the right checksum.
    Membership(&'a [u8]),
    /// The destination port and the payload of a UDP datagram.
    Udp(u16, &'a [u8]),
}

/// The fields that the headers of IPv4 and IPv6 share.
pub(crate) struct IpFields {
    pub(crate) source: IpAddr,
    pub(crate) destination: IpAddr,
    /// IPv4's time to live, or IPv6's hop limit.
    pub(crate) ttl: u8,
}

/// The fields of the IP header in `net`; none if the packet is not IP.
pub(crate) fn ip_fields(net: &NetSlice<'_>) -> Option<IpFields> {
    match net {
        NetSlice::Ipv4(ip) => Some(IpFields {
            source: ip.header().source_addr().into(),
            destination: ip.header().destination_addr().into(),
            ttl: ip.header().ttl(),
        }),
        NetSlice::Ipv6(ip) => Some(IpFields {
            source: ip.header().source_addr().into(),
            destination: ip.header().destination_addr().into(),
            ttl: ip.header().hop_limit(),
        }),
        NetSlice::Arp(_) => None,
    }
}

/// Finds the control message in an Ethernet frame; none if the frame holds no such message.
pub fn parse(frame: &[u8]) -> Option<Received<'_>> {
    let packet = SlicedPacket::from_ethernet(frame).ok()?;
    let net = packet.net?;
    let IpFields { source: from, destination: to, ttl } = ip_fields(&net)?;
    let carried = net.ip_payload_ref()?;
    let is_membership = match from {
        IpAddr::V4(_) => carried.ip_number == IpNumber::IGMP,
        // MLD counts only from a link-local address (RFC 3810 §5.1.14 and §5.2.13).
        IpAddr::V6(from) => {
            carried.ip_number == IpNumber::IPV6_ICMP && from.is_unicast_link_local()
        }
    };
    let payload = match packet.transport {
        Some(TransportSlice::Udp(udp)) => Payload::Udp(udp.destination_port(), udp.payload()),
        _ if is_membership
            && !carried.fragmented
            && ttl == 1
            && membership_checksum(from, to, carried.payload) == 0 =>
        {
            Payload::Membership(carried.payload)
        }
        _ => return None,
    };
    Some(Received { from, to, payload })
}
