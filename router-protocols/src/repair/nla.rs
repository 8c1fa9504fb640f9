//! The network-layer address (NLA), the form in which PGM carries an IP address (RFC 3208 §8.1).

use std::net::IpAddr;

use bytes::BufMut;
use router_common::wire::pgm::{IPV4, IPV6};

use crate::address::{get_plain, put_plain};
use crate::parse::{ParseError, Reader};

/// An IP address, with the 4 bytes that PGM puts before it.
///
/// ```text
///  0               1               2               3
/// +---------------+---------------+---------------+---------------+
/// |  family: 1 IPv4, or 2 IPv6    |           reserved            |
/// +-------------------------------+-------------------------------+
/// |                  address, of 4 or 16 bytes ...                |
/// +---------------------------------------------------------------+
/// ```
pub(super) struct Nla {
    /// Zero, except in PGMCC's feedback option, which keeps a loss rate here.
    pub(super) reserved: u16,
    pub(super) address: IpAddr,
}

impl Nla {
    pub(super) fn of(address: IpAddr) -> Self {
        Self { reserved: 0, address }
    }

    pub(super) fn put(&self, out: &mut Vec<u8>) {
        out.put_u16(if self.address.is_ipv6() { IPV6 } else { IPV4 });
        out.put_u16(self.reserved);
        put_plain(out, self.address);
    }

    pub(super) fn parse(reader: &mut Reader<'_>, field: &'static str) -> Result<Self, ParseError> {
        let family @ (IPV4 | IPV6) = reader.u16(field)? else {
            return Err(reader.error(field, "is neither IPv4 nor IPv6"));
        };
        Ok(Self {
            reserved: reader.u16(field)?,
            address: get_plain(reader, field, family == IPV6)?,
        })
    }
}
