//! The keys of streams and gates.

use core::fmt;

use bytemuck::{Pod, Zeroable};

use crate::maps::Slot;
use crate::wire::{Address, Datagram, Packet};

/// What tells one video stream from another (the paper's session S_i).
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Pod, Zeroable)]
#[repr(C)]
pub struct StreamKey {
    /// The multicast group that the stream goes to.
    pub group: Address,
    /// The address of the stream's sender.
    pub source: Address,
    /// The UDP port that the stream goes to.
    pub port: u16,
    padding: u16,
}

impl StreamKey {
    /// The stream that `source` sends to `group` and `port`.
    #[inline(always)]
    pub fn new(source: Address, group: Address, port: u16) -> Self {
        Self { group, source, port, padding: 0 }
    }
}

impl fmt::Display for StreamKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let group = core::net::SocketAddr::new(self.group.into(), self.port);
        write!(f, "{} > {group}", self.source)
    }
}

/// The key of a gate: a stream and one of its outputs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Pod, Zeroable)]
#[repr(C)]
pub struct GateKey {
    /// The stream that passes the gate.
    pub stream: StreamKey,
    /// The output. [`Slot::NONE`] stands for the stream's input, whose limit says what the weir
    /// above sends.
    pub slot: Slot,
    padding: [u8; 3],
}

impl GateKey {
    /// The gate of `stream` at `slot`.
    #[inline(always)]
    pub fn new(stream: StreamKey, slot: Slot) -> Self {
        Self { stream, slot, padding: [0; 3] }
    }

    #[inline(always)]
    pub(crate) fn of<P: Packet + ?Sized>(
        packet: &P,
        datagram: &Datagram,
        slot: Slot,
    ) -> Option<Self> {
        let port = datagram.ports(packet)?.destination;
        Some(Self::new(StreamKey::new(datagram.source, datagram.destination, port), slot))
    }
}
