//! Addresses on the wire. In our own messages they take 16 bytes, with IPv4 as `::ffff:a.b.c.d`.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use bytes::{Buf, BufMut};
use router_common::address::Address;

use crate::Malformed;

pub(crate) fn put_address(out: &mut Vec<u8>, address: Address) {
    out.put_u128(match address.into() {
        IpAddr::V4(address) => address.to_ipv6_mapped().to_bits(),
        IpAddr::V6(address) => address.to_bits(),
    });
}

pub(crate) fn get_address(bytes: &mut &[u8]) -> Result<Address, Malformed> {
    Ok(IpAddr::from(Ipv6Addr::from_bits(bytes.try_get_u128()?)).into())
}

/// In as many bytes as its family has.
pub(crate) fn put_plain(out: &mut Vec<u8>, address: IpAddr) {
    match address {
        IpAddr::V4(address) => out.put_u32(address.to_bits()),
        IpAddr::V6(address) => out.put_u128(address.to_bits()),
    }
}

pub(crate) fn get_plain(bytes: &mut &[u8], is_ipv6: bool) -> Result<IpAddr, Malformed> {
    Ok(if is_ipv6 {
        Ipv6Addr::from_bits(bytes.try_get_u128()?).into()
    } else {
        Ipv4Addr::from_bits(bytes.try_get_u32()?).into()
    })
}
