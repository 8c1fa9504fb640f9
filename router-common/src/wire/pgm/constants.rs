//! The numbers that RFC 3208 assigns, and those of weir's own options.

use network_types::ip::IpProto;

/// PGM's number among the IP protocols.
pub const PROTOCOL: u8 = IpProto::Pgm as u8;
/// The length of the header that every PGM packet starts with.
pub const HEADER: usize = 16;
/// Where the packet type lies in the PGM header.
pub const KIND: usize = 4;
/// Where the checksum lies in the PGM header.
pub const CHECKSUM: usize = 6;
/// The most sequence numbers that one NAK or NCF holds.
pub const MAX_LIST: usize = 63;
/// The address family number that stands before an IPv4 address in a PGM packet.
pub const IPV4: u16 = 1;
/// The address family number that stands before an IPv6 address in a PGM packet.
pub const IPV6: u16 = 2;

/// The types of PGM packets.
pub mod kind {
    /// A source path message, which tells receivers where to send NAKs and what can still be
    /// repaired.
    pub const SPM: u8 = 0x00;
    /// A question to all receivers.
    pub const POLL: u8 = 0x01;
    /// The answer to a poll.
    pub const POLR: u8 = 0x02;
    /// Original data: a packet that is sent for the first time.
    pub const ODATA: u8 = 0x04;
    /// Repair data: a packet that is sent again.
    pub const RDATA: u8 = 0x05;
    /// A negative acknowledgement, which asks for repairs.
    pub const NAK: u8 = 0x08;
    /// A null NAK, which reports repairs that were made locally.
    pub(crate) const NNAK: u8 = 0x09;
    /// The confirmation of a NAK.
    pub const NCF: u8 = 0x0a;
    /// A request for an SPM.
    pub const SPMR: u8 = 0x0c;
    /// An acknowledgement, which the congestion control PGMCC uses.
    pub const ACK: u8 = 0x0d;

    /// Whether packets of this type go towards the source, and so have their ports swapped.
    #[inline(always)]
    pub fn is_feedback(kind: u8) -> bool {
        matches!(kind, POLR | NAK | NNAK | SPMR | ACK)
    }
}

/// The bits of the PGM header's options field.
pub mod flag {
    /// The packet has options.
    pub const OPTIONS: u8 = 0x01;
    /// The packet has an option that routers have to read.
    pub const NETWORK: u8 = 0x02;
    /// The packet is, or asks for, parity over a group of packets and not a single packet.
    pub const PARITY: u8 = 0x80;
}

/// The types of PGM options, and their flags.
pub mod option {
    /// The option that comes first, and gives the length of all options together.
    pub const LENGTH: u8 = 0x00;
    /// The option that lists further sequence numbers of a NAK or NCF.
    pub const NAK_LIST: u8 = 0x02;
    /// The option that says that the source has sent its last packet.
    pub const FIN: u8 = 0x0e;
    /// weir's own option for round-trip times (docs/wire.md). Routers see it only right after
    /// [`LENGTH`].
    pub const RTT: u8 = 0x57;
    /// weir's own option for priorities (docs/wire.md). Routers see it only right after [`LENGTH`].
    pub const PRIORITY: u8 = 0x58;
    /// The bit in an option's type that marks it as the last option.
    pub const END: u8 = 0x80;
    /// The length of the [`RTT`] option in bytes.
    pub(crate) const RTT_LENGTH: u8 = 20;
    /// The length of the [`PRIORITY`] option in bytes.
    pub(crate) const PRIORITY_LENGTH: u8 = 32;
    /// A flag of the [`RTT`] option: a router has sent the packet, on behalf of all receivers below
    /// it.
    pub const FROM_ROUTER: u8 = 0x01;
    /// A flag of the [`RTT`] option: the packet answers a probe.
    pub const ANSWER: u8 = 0x02;
}
