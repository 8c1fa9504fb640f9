//! The addresses that the fuzz targets expect, and that their sample packets carry.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};

use router_common::repair::Tsi;

use crate::router::{LAYERED_PORT, RELIABLE_PORT};

/// The address of the sender.
pub(super) const SOURCE: IpAddr = IpAddr::V4(Ipv4Addr::new(10, 0, 0, 2));
/// The group and port of the sender's PGM session.
pub(super) const GROUP: SocketAddr =
    SocketAddr::new(IpAddr::V4(Ipv4Addr::new(239, 2, 2, 2)), RELIABLE_PORT);
/// The identifier of the sender's PGM session.
pub(super) const TSI: Tsi = Tsi { id: *b"source", port: 1 };
/// The port on which the router finds a video's codec from its packets.
pub(super) const AUTO_PORT: u16 = LAYERED_PORT - 2;
/// The UDP port of RIST, whose stream is thinned too.
pub(super) const RIST_PORT: u16 = 7000;
