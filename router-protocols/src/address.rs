//! IP addresses on the wire, in two forms.
//!
//! The *mapped* form, used in weir's own messages, always takes 16 bytes, with IPv4 as
//! `::ffff:a.b.c.d`. The *plain* form, used in IGMP, MLD and PGM, takes 4 bytes for IPv4 and 16 for
//! IPv6, so the reader has to know the family.

use std::net::IpAddr;

use bytes::BufMut;
use router_common::wire::Address;

use crate::parse::{ParseError, Reader};

/// Appends `address` in 16 bytes, with IPv4 as `::ffff:a.b.c.d`.
pub(crate) fn put_mapped(out: &mut Vec<u8>, address: Address) {
    out.put_u128(match address.into() {
        IpAddr::V4(address) => address.to_ipv6_mapped().to_bits(),
        IpAddr::V6(address) => address.to_bits(),
    });
}

/// Reads an address of 16 bytes, with IPv4 as `::ffff:a.b.c.d`.
pub(crate) fn get_mapped(
    reader: &mut Reader<'_>,
    field: &'static str,
) -> Result<Address, ParseError> {
    Ok(IpAddr::from(reader.array::<16>(field)?).into())
}

/// Appends `address` in 4 bytes if it is IPv4, and in 16 if it is IPv6.
pub(crate) fn put_plain(out: &mut Vec<u8>, address: IpAddr) {
    match address {
        IpAddr::V4(address) => out.put_u32(address.to_bits()),
        IpAddr::V6(address) => out.put_u128(address.to_bits()),
    }
}

/// Reads an address of 16 bytes if `is_ipv6`, and of 4 bytes otherwise.
pub(crate) fn get_plain(
    reader: &mut Reader<'_>,
    field: &'static str,
    is_ipv6: bool,
) -> Result<IpAddr, ParseError> {
    Ok(if is_ipv6 { reader.array::<16>(field)?.into() } else { reader.array::<4>(field)?.into() })
}
