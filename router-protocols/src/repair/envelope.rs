//! The headers around a packet of PGM or RIST in a frame: Ethernet, IP and, unless PGM runs directly on IP as
//! protocol 113, UDP.

use std::net::SocketAddr;

use etherparse::{IpNumber, LinkSlice, SlicedPacket, TransportSlice};
use router_common::wire::{checksum, pgm};

use crate::address::put_plain;
use crate::{Format, ParseError, frame};

/// The addresses of a packet's sender or of its receiver. The port is zero for PGM without UDP.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct End {
    pub(super) mac: [u8; 6],
    pub(super) address: SocketAddr,
}

/// The addresses in the headers around one packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Envelope {
    pub(super) from: End,
    pub(super) to: End,
}

impl Envelope {
    /// Splits a frame into its addresses and the packet that it carries.
    pub(super) fn open(frame: &[u8]) -> Result<(Self, &[u8]), ParseError> {
        let not_ip = Format::Frame.error("EtherType", "is neither IPv4 nor IPv6");
        let packet = SlicedPacket::from_ethernet(frame).map_err(|_| {
            Format::Frame.error("headers", "are cut short or contradict each other")
        })?;
        let (Some(LinkSlice::Ethernet2(link)), Some(ip)) = (packet.link, packet.net) else {
            return Err(not_ip);
        };
        let (from_port, to_port, content) = match packet.transport {
            Some(TransportSlice::Udp(udp)) => {
                (udp.source_port(), udp.destination_port(), udp.payload())
            }
            _ => (0, 0, ip.ip_payload_ref().ok_or(not_ip)?.payload),
        };
        let frame::IpFields { source, destination, .. } = frame::ip_fields(&ip).ok_or(not_ip)?;
        let end = |mac, address, port| End { mac, address: SocketAddr::new(address, port) };
        let from = end(link.source(), source, from_port);
        let to = end(link.destination(), destination, to_port);
        Ok((Self { from, to }, content))
    }

    /// The frame that carries `content` between these addresses, or `None` if `content` is too
    /// long.
    pub(super) fn close(&self, content: &[u8]) -> Option<Vec<u8>> {
        let (from, to) = (self.from.address, self.to.address);
        let builder = frame::start(self.from.mac, self.to.mac, from.ip(), to.ip())?;
        let mut frame = Vec::new();
        match to.port() {
            0 => builder.write(&mut frame, IpNumber(pgm::PROTOCOL), content).ok()?,
            port => builder.udp(from.port(), port).write(&mut frame, content).ok()?,
        }
        Some(frame)
    }

    /// Whether `frame`, which holds UDP between these addresses, may have arrived undamaged. Its
    /// checksum is then right, absent, or left for hardware to finish.
    pub(super) fn is_sound(&self, frame: &[u8]) -> bool {
        let Some(TransportSlice::Udp(udp)) =
            SlicedPacket::from_ethernet(frame).ok().and_then(|it| it.transport)
        else {
            return false;
        };
        let mut covered = Vec::with_capacity(frame.len());
        [self.from, self.to].into_iter().for_each(|end| put_plain(&mut covered, end.address.ip()));
        covered.extend([IpNumber::UDP.0.into(), udp.length()].map(u16::to_be_bytes).as_flattened());
        let unfinished = !checksum::of(&covered);
        covered.extend(udp.slice());
        [0, unfinished].contains(&udp.checksum()) || checksum::of(&covered) == 0
    }

    pub(super) fn reversed(self) -> Self {
        Self { from: self.to, to: self.from }
    }
}
