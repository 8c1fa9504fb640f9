//! A record of what one source sends to one group, for `weir explain`.

use bytemuck::{Pod, Zeroable};

use super::interface::Outputs;
use super::rule::RouteKey;
use crate::wire::Datagram;

/// A record of the packets from one source to one group. The controller starts it, and the data
/// plane fills it in. CPUs that race for it only spoil a sample.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub struct Watch {
    /// The source and the group that are watched; all zero while nothing is.
    pub key: RouteKey,
    /// The interfaces that the watched packets have come by.
    pub arrivals: Outputs,
    /// How many watched packets have come.
    pub packets: u32,
    /// The UDP port that is watched; zero for all.
    pub port: u16,
    /// The length of the longest watched packet, from its IP header on.
    pub longest: u16,
    /// A ring of the latest watched packets.
    pub samples: [Sample; Watch::SAMPLES],
}

/// What is recorded of one watched packet.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub struct Sample {
    /// The first bytes of the packet's UDP payload; all zero if the payload is shorter than this.
    pub payload: [u8; 16],
    /// The packet's UDP destination port; zero if it is not UDP.
    pub port: u16,
    /// The packet's TTL as it arrived.
    pub ttl: u16,
}

impl Watch {
    pub(crate) const SAMPLES: usize = 32;

    /// The samples that have been taken.
    pub fn samples(&self) -> impl Iterator<Item = &Sample> {
        self.samples.iter().take(self.packets as usize)
    }

    #[inline(always)]
    pub(crate) fn covers(&self, datagram: &Datagram) -> bool {
        self.key.group.is(&datagram.destination) && self.key.source.is(&datagram.source)
    }
}
