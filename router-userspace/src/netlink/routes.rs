//! The unicast routes, which tell where each source lies.
//!
//! A router may have millions. They are therefore read from blocking sockets, on a thread of the caller's,
//! and only as far as weir needs them.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::io;
use std::net::IpAddr;

use ipnet::IpNet;
use libc::{
    AF_INET, AF_INET6, NLM_F_DUMP, NLM_F_REPLACE, NLM_F_REQUEST, RT_TABLE_MAIN, RTA_DST,
    RTA_GATEWAY, RTA_MULTIPATH, RTA_OIF, RTA_PRIORITY, RTA_VIA, RTM_DELADDR, RTM_DELLINK,
    RTM_DELROUTE, RTM_GETROUTE, RTM_NEWLINK, RTM_NEWROUTE, RTN_UNICAST,
};
use rtnetlink::packet_core::{
    NLA_HEADER_SIZE, NLMSG_DONE, NLMSG_ERROR, NetlinkBuffer, NlasIterator,
};
use rtnetlink::sys::Socket;
use rtnetlink::sys::protocols::NETLINK_ROUTE;

const RTM_DELNEXTHOP: u16 = 105;
/// The flag of a route whose device has gone down, and which is about to be removed.
const RTNH_F_DEAD: u32 = 1;
/// The length of a netlink header.
const HEADER: usize = 16;
/// The length of `struct rtmsg`, which comes before a route's attributes.
const ROUTE_HEADER: usize = 12;
/// The length of `struct rtnexthop`, which comes before the attributes of one hop of several.
const HOP_HEADER: usize = 8;
/// The kernel puts no more than this into one datagram.
const DATAGRAM: usize = 64 << 10;
/// How many bytes of changes may wait. Beyond that, all routes are read again.
const BACKLOG: i32 = 8 << 20;

/// One next hop of a unicast route in the main table. Hops sort by destination, and then by preference.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Hop {
    pub destination: IpNet,
    pub metric: u32,
    /// The index of the device by which the route leaves.
    pub device: u32,
    /// A hash of the gateway's address, which tells two hops by one device apart.
    pub gateway: u32,
}

/// A change of the routes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RouteChange {
    Added(Hop),
    Removed(Hop),
    /// The route to this destination, with this metric, is replaced by the hops that are added next.
    Replaced(IpNet, u32),
    /// The kernel may have removed IPv4 routes by the device with this index, which it does not announce.
    Flushed(u32),
    /// Any route may have changed without an announcement.
    Unknown,
}

/// Gives `visit` each hop of each route.
pub fn read_routes(mut visit: impl FnMut(Hop)) -> io::Result<()> {
    let socket = Socket::new(NETLINK_ROUTE)?;
    let mut request = [0; HEADER + ROUTE_HEADER];
    let mut header = NetlinkBuffer::new(&mut request[..]);
    header.set_length((HEADER + ROUTE_HEADER) as u32);
    header.set_message_type(RTM_GETROUTE);
    header.set_flags((NLM_F_REQUEST | NLM_F_DUMP) as u16);
    socket.send(&request, 0)?;
    let mut datagram = Vec::with_capacity(DATAGRAM);
    loop {
        receive(&socket, &mut datagram, 0)?;
        for message in messages(&datagram) {
            match (message.message_type(), number(message.payload())) {
                (NLMSG_DONE | NLMSG_ERROR, None | Some(0)) => return Ok(()),
                (NLMSG_DONE | NLMSG_ERROR, Some(code)) => {
                    return Err(io::Error::from_raw_os_error((code as i32).wrapping_neg()));
                }
                _ => Route::parse(message.payload())
                    .into_iter()
                    .flat_map(|it| it.hops)
                    .for_each(&mut visit),
            }
        }
    }
}

/// The kernel's announcements of changes to the routes.
pub struct RouteChanges {
    socket: Socket,
    datagram: Vec<u8>,
}

impl RouteChanges {
    pub fn follow() -> io::Result<Self> {
        let mut socket = Socket::new(NETLINK_ROUTE)?;
        socket.bind_auto()?;
        // Without the privilege for a larger buffer, the routes are only read again more often.
        let _ = rustix::net::sockopt::set_socket_recv_buffer_size_force(&socket, BACKLOG as usize);
        for group in [
            libc::RTNLGRP_IPV4_ROUTE,
            libc::RTNLGRP_IPV6_ROUTE,
            libc::RTNLGRP_LINK,
            libc::RTNLGRP_IPV4_IFADDR,
            libc::RTNLGRP_NEXTHOP,
        ] {
            socket.add_membership(group)?;
        }
        Ok(Self { socket, datagram: Vec::with_capacity(DATAGRAM) })
    }

    /// Waits for the next announcement, and returns what it says.
    pub fn next(&mut self) -> io::Result<Vec<RouteChange>> {
        match receive(&self.socket, &mut self.datagram, 0) {
            Err(error) if error.raw_os_error() == Some(libc::ENOBUFS) => {
                Ok(vec![RouteChange::Unknown])
            }
            result => {
                result.map(|()| messages(&self.datagram).flat_map(|it| changes(&it)).collect())
            }
        }
    }

    /// Forgets the announcements that are waiting. Call it before all routes are read.
    pub fn skip(&mut self) {
        let is_empty = |error: io::Error| error.raw_os_error() != Some(libc::ENOBUFS);
        while !receive(&self.socket, &mut self.datagram, libc::MSG_DONTWAIT).is_err_and(is_empty) {}
    }
}

fn receive(socket: &Socket, datagram: &mut Vec<u8>, flags: i32) -> io::Result<()> {
    loop {
        datagram.clear();
        match socket.recv(datagram, flags) {
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            result => return result.map(drop),
        }
    }
}

fn messages(mut datagram: &[u8]) -> impl Iterator<Item = NetlinkBuffer<&[u8]>> {
    std::iter::from_fn(move || {
        let message = NetlinkBuffer::new_checked(datagram).ok()?;
        datagram =
            datagram.get((message.length() as usize).next_multiple_of(4)..).unwrap_or_default();
        Some(message)
    })
}

/// The 32-bit number at the start of `bytes`.
fn number(bytes: &[u8]) -> Option<u32> {
    bytes.first_chunk().copied().map(u32::from_ne_bytes)
}

fn changes(message: &NetlinkBuffer<&[u8]>) -> Vec<RouteChange> {
    let word = |at: usize| message.payload().get(at..).and_then(number).unwrap_or(0);
    // A message about a device or an address has the device's index in its second word. One about a device
    // goes on with the flags, and with those of them that have changed.
    let has_gone_down = !word(8) & word(12) & libc::IFF_UP as u32 != 0;
    match (message.message_type(), Route::parse(message.payload())) {
        (RTM_NEWROUTE, Some(Route { destination, metric, hops })) => {
            let replaces = message.flags() & NLM_F_REPLACE as u16 != 0;
            let replaced = replaces.then_some(RouteChange::Replaced(destination, metric));
            replaced.into_iter().chain(hops.into_iter().map(RouteChange::Added)).collect()
        }
        (RTM_DELROUTE, Some(route)) => route.hops.into_iter().map(RouteChange::Removed).collect(),
        (RTM_NEWLINK, _) if has_gone_down => vec![RouteChange::Flushed(word(4))],
        (RTM_DELLINK | RTM_DELADDR, _) => vec![RouteChange::Flushed(word(4))],
        (RTM_DELNEXTHOP, _) => vec![RouteChange::Unknown],
        _ => Vec::new(),
    }
}

/// A route of the main table.
struct Route {
    destination: IpNet,
    metric: u32,
    /// The route's hops; none if it forwards nothing, as a blackhole does.
    hops: Vec<Hop>,
}

impl Route {
    /// Reads the payload of a message about a route; none if that is not for a prefix of the main table.
    fn parse(payload: &[u8]) -> Option<Self> {
        let (&[family, bits, _, _, table, _, _, kind, ref flags @ ..], attributes) =
            payload.split_first_chunk::<ROUTE_HEADER>()?;
        let flags = u32::from_ne_bytes(*flags);
        (table == RT_TABLE_MAIN && flags & libc::RTM_F_CLONED == 0).then_some(())?;
        let (mut address, mut metric, mut ways) = (&[0; 16][..], 0, Vec::new());
        for (kind, value) in attributes_in(attributes) {
            match kind {
                RTA_DST => address = value,
                RTA_PRIORITY => metric = number(value)?,
                RTA_OIF => ways.push((number(value)?, gateway(attributes))),
                RTA_MULTIPATH => ways.extend(multipath(value)),
                _ => {}
            }
        }
        let address = match family.into() {
            AF_INET => IpAddr::from(*address.first_chunk::<4>()?),
            AF_INET6 => IpAddr::from(*address.first_chunk::<16>()?),
            _ => return None,
        };
        // The data plane holds IPv4 in the IPv6 prefix ::ffff:0:0/96.
        let destination =
            IpNet::new(address, bits).ok().filter(|_| address == address.to_canonical())?;
        ways.retain(|_| kind == RTN_UNICAST && flags & RTNH_F_DEAD == 0);
        let hop = |(device, gateway)| Hop { destination, metric, device, gateway };
        Some(Self { destination, metric, hops: ways.into_iter().map(hop).collect() })
    }
}

/// The type and the value of each attribute in `bytes`.
fn attributes_in(bytes: &[u8]) -> impl Iterator<Item = (u16, &[u8])> {
    NlasIterator::new(bytes).map_while(Result::ok).filter_map(|attribute| {
        let (kind, length) = (attribute.kind(), attribute.length());
        Some((kind, attribute.into_inner().get(NLA_HEADER_SIZE..length.into())?))
    })
}

/// A hash of the gateway that `attributes` name, if they name one.
fn gateway(attributes: &[u8]) -> u32 {
    let mut hasher = DefaultHasher::new();
    attributes_in(attributes)
        .find(|&(kind, _)| kind == RTA_GATEWAY || kind == RTA_VIA)
        .hash(&mut hasher);
    hasher.finish() as u32
}

/// The device and the gateway of each hop in the value of `RTA_MULTIPATH`.
fn multipath(mut value: &[u8]) -> impl Iterator<Item = (u32, u32)> {
    std::iter::from_fn(move || {
        let length = usize::from(u16::from_ne_bytes(*value.first_chunk()?));
        let hop = (number(value.get(4..)?)?, gateway(value.get(HOP_HEADER..length)?));
        value = value.get(length.next_multiple_of(4)..).unwrap_or_default();
        Some(hop)
    })
}
