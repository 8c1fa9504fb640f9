//! The addresses from which a router sends its own control messages.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use router_common::wire::Address;

/// The addresses and the state of one interface, which are all that control messages need of it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Port {
    /// The interface's Ethernet address.
    pub mac: [u8; 6],
    /// The router's IPv4 address on the interface.
    pub ipv4: Option<Ipv4Addr>,
    /// The router's routable IPv6 address on the interface.
    pub ipv6: Option<Ipv6Addr>,
    /// The router's link-local IPv6 address on the interface. Without one, it sends no MLD there.
    pub link_local: Option<Ipv6Addr>,
    /// Whether the interface is up and has a carrier.
    pub is_up: bool,
}

impl Port {
    /// The router's routable address in the address family of `other`.
    pub(crate) fn address_like(&self, other: Address) -> Option<IpAddr> {
        if other.is_ipv6() { self.ipv6.map(Into::into) } else { self.ipv4.map(Into::into) }
    }
}
