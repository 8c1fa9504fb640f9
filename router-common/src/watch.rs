//! A record of what one source sends to one group, for `weir explain`.

use bytemuck::{Pod, Zeroable};

use crate::datagram::Datagram;
use crate::interface::{Outputs, Slot};
use crate::packet::Packet;
use crate::rule::RouteKey;
use crate::tables::State;
use crate::verifier::opaque;

/// The controller starts it, and the data plane fills it in. CPUs that race only spoil a sample.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub struct Watch {
    /// What is watched; all zero for nothing.
    pub key: RouteKey,
    /// The interfaces that it has come by.
    pub arrivals: Outputs,
    /// How many packets have come.
    pub packets: u32,
    /// The UDP port that is watched; zero for all.
    pub port: u16,
    /// The length of the longest.
    pub longest: u16,
    /// The latest packets.
    pub samples: [Sample; Watch::SAMPLES],
}

/// The start of one packet.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub struct Sample {
    /// The first bytes of its UDP payload; zero if it has fewer.
    pub payload: [u8; 16],
    /// Its UDP destination port; zero for another protocol.
    pub port: u16,
    /// Its TTL as it arrived.
    pub ttl: u16,
}

impl Watch {
    const SAMPLES: usize = 32;

    /// The samples that have been taken.
    pub fn samples(&self) -> impl Iterator<Item = &Sample> {
        self.samples.iter().take(self.packets as usize)
    }

    #[inline(always)]
    pub(crate) fn covers(&self, datagram: &Datagram) -> bool {
        self.key.group.is(&datagram.destination) && self.key.source.is(&datagram.source)
    }
}

/// Records a packet that arrives on `slot`, if it is watched.
#[inline(always)]
pub(crate) fn note<P: Packet + ?Sized>(
    packet: &P,
    datagram: &Datagram,
    state: &mut impl State,
    slot: impl FnOnce() -> Option<Slot>,
) -> Option<()> {
    let watch = state.watch().filter(|it| it.covers(datagram))?;
    let port = Some(datagram.udp_port(packet)).filter(|&it| watch.port == 0 || it == watch.port)?;
    watch.arrivals |= slot()?.into();
    watch.longest = watch.longest.max(datagram.sent_length(packet));
    let sample = &mut watch.samples[opaque(watch.packets.into()) as usize % Watch::SAMPLES];
    watch.packets = watch.packets.wrapping_add(1);
    (sample.port, sample.ttl, sample.payload) = (port, datagram.ttl.into(), [0; 16]);
    sample.payload = datagram.payload(packet)?.load(0)?;
    Some(())
}
