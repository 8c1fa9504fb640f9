//! One address type for IPv4 and IPv6 map keys.

use core::fmt;
use core::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use bytemuck::{Pod, Zeroable};

use super::checksum::{self, SumChange};
use super::packet::Packet;
use crate::verifier::{are_none, opaque};

/// An IPv6 address in network byte order; IPv4 is held as `::ffff:a.b.c.d`.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Pod, Zeroable)]
#[repr(transparent)]
pub struct Address([u32; 4]);

impl Address {
    /// The wildcard, which stands for every source in a route's key.
    pub const ANY: Self = Self([0; 4]);

    /// The mask of a prefix that is `bits` long, counted in the 128-bit form.
    pub fn mask(bits: u32) -> Self {
        let mask = u128::MAX.checked_shl(128 - bits.min(128)).unwrap_or(0);
        IpAddr::from(Ipv6Addr::from_bits(mask)).into()
    }

    /// Whether this address agrees with `network` wherever `mask` is set.
    #[inline(always)]
    pub(crate) fn is_within(&self, network: &Self, mask: &Self) -> bool {
        are_none((0..4).fold(0, |differing, i| differing | (self.0[i] ^ network.0[i]) & mask.0[i]))
    }

    /// Whether the two addresses are equal. `==` would compile to a call of `memcmp` in BPF.
    #[inline(always)]
    pub(crate) fn is(&self, other: &Self) -> bool {
        self.is_within(other, &Self([u32::MAX; 4]))
    }

    /// Whether this is an IPv6 address, and so neither IPv4 nor [`Self::ANY`].
    #[inline(always)]
    pub fn is_ipv6(&self) -> bool {
        self.0[0] | self.0[1] | (self.0[2] ^ 0xffff_u32.to_be()) != 0 && !self.is(&Self::ANY)
    }

    /// Whether a router may forward packets from this address (RFC 1812 §5.3.7, RFC 3927 §2.7, RFC 4291
    /// §2.5). It may not from a link-local, loopback, unspecified, multicast or broadcast one.
    #[inline(always)]
    pub(crate) fn is_routable_source(&self) -> bool {
        let [first, second, third, last] = self.0.map(u32::from_be);
        if first | second | (third ^ 0xffff) == 0 {
            let network = last >> 24;
            return !matches!(network, 0 | 127 | 224..=239) && last >> 16 != 0xa9fe && last != !0;
        }
        first >> 22 != 0x3fa && first >> 24 != 0xff && first | second | third | last >> 1 != 0
    }

    /// The lowest 32 bits of the address, which are the ones in which neighbouring addresses
    /// differ.
    #[inline(always)]
    pub(crate) fn last_word(&self) -> u32 {
        u32::from_be(self.0[3])
    }

    /// Hides the constant prefix of an IPv4 address from the verifier, by mixing in a `zero` that
    /// is opaque to it.
    #[inline(always)]
    pub(crate) fn blur(&mut self, zero: u32) {
        self.0 = self.0.map(|word| word ^ zero);
    }

    /// Reads the IPv4 or IPv6 address at `offset` of a packet.
    #[inline(always)]
    pub(crate) fn load<P: Packet + ?Sized>(
        packet: &P,
        offset: usize,
        is_ipv6: bool,
    ) -> Option<Self> {
        if is_ipv6 {
            packet.load::<16>(offset).map(bytemuck::cast)
        } else {
            packet.load::<4>(offset).map(|octets| Ipv4Addr::from(octets).into())
        }
    }

    /// Writes the address at `offset` of a packet, and returns what that has changed for checksums.
    #[inline(always)]
    pub(crate) fn store<P: Packet + ?Sized>(
        &self,
        packet: &mut P,
        offset: usize,
        is_ipv6: bool,
    ) -> Option<SumChange> {
        let old = Self::load(packet, offset, is_ipv6)?.sum();
        if is_ipv6 {
            // Blurring keeps the copy from becoming a call of `memmove`.
            let mut copy = *self;
            copy.blur(opaque(0) as u32);
            packet.store::<16>(offset, bytemuck::cast(copy))?;
        } else {
            packet.store(offset, self.0[3].to_ne_bytes())?;
        }
        Some(SumChange { old, new: self.sum() })
    }

    /// What the address adds to an Internet checksum. The `ffff` in front of an IPv4 address adds
    /// nothing.
    #[inline(always)]
    pub(crate) fn sum(&self) -> u16 {
        checksum::of_words(self.0.iter().map(|&word| u64::from(word)).sum())
    }

    /// The Ethernet address that carries this multicast group (RFC 1112 §6.4, RFC 2464 §7).
    #[inline(always)]
    pub fn group_mac(&self) -> [u8; 6] {
        let [a, b, c, d] = self.0[3].to_ne_bytes();
        if self.0[0] == 0 { [0x01, 0x00, 0x5e, b & 0x7f, c, d] } else { [0x33, 0x33, a, b, c, d] }
    }
}

impl From<Ipv4Addr> for Address {
    #[inline(always)]
    fn from(address: Ipv4Addr) -> Self {
        Self([0, 0, 0xffff_u32.to_be(), u32::from_ne_bytes(address.octets())])
    }
}

impl From<IpAddr> for Address {
    fn from(address: IpAddr) -> Self {
        match address {
            IpAddr::V4(address) => address.into(),
            IpAddr::V6(address) => Self(bytemuck::cast(address.octets())),
        }
    }
}

impl From<Address> for IpAddr {
    fn from(address: Address) -> Self {
        Ipv6Addr::from(bytemuck::cast::<_, [u8; 16]>(address.0)).to_canonical()
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if *self == Self::ANY { f.write_str("*") } else { IpAddr::from(*self).fmt(f) }
    }
}

impl fmt::Debug for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

/// Whether routers forward `group`: it is multicast, and its scope is wider than one link.
#[inline(always)]
pub fn is_routed_group(group: IpAddr) -> bool {
    match group {
        IpAddr::V4(group) => group.is_multicast() && group.to_bits() >> 8 != 0xe0_00_00,
        IpAddr::V6(group) => group.is_multicast() && group.octets()[1] & 0x0f > 2,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn address(text: &str) -> Address {
        text.parse::<IpAddr>().unwrap().into()
    }

    #[test]
    fn both_families_come_back_as_they_went_in() {
        for text in ["239.1.2.3", "ff3e::1"] {
            assert_eq!(address(text).to_string(), text);
        }
    }

    #[test]
    fn a_prefix_holds_its_addresses_only() {
        let (network, mask) = (address("10.1.0.0"), Address::mask(96 + 16));
        assert!(address("10.1.255.7").is_within(&network, &mask));
        assert!(!address("10.2.0.1").is_within(&network, &mask));
        assert!(address("2001:db8::1").is_within(&Address::ANY, &Address::mask(0)));
    }
}
