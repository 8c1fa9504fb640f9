//! How a datagram holds its TS packets: right after the UDP header, or after an RTP header (RFC 2250).

use super::packet::{PACKET, SYNC};
use crate::wire::Packet;
use crate::wire::packet::Span;

/// The RTP payload type of MPEG-TS (RFC 3551).
pub const RTP_TYPE: u8 = 33;
/// The most TS packets in a datagram that is read. No more fit an Ethernet frame.
pub(crate) const MOST_PACKETS: usize = 7;
/// The length of an array with an entry for each TS packet of a datagram. It is a power of two, so that
/// the verifier can see the bound of an index.
pub(crate) const SLOTS: usize = MOST_PACKETS.next_power_of_two();
/// The length of a TS packet with the 16 bytes of Reed-Solomon parity that DVB modulators add.
const LONG_PACKET: usize = 204;

/// Why the TS packets in a datagram cannot be taken out one by one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub(crate) enum Flaw {
    /// A TS packet begins in one datagram and ends in the next.
    Straddling = 1,
    /// The TS packets have 204 bytes.
    LongPackets,
    /// The datagram has more than [`MOST_PACKETS`], or comes in IP fragments.
    Oversize,
    /// Offload has bundled several datagrams into one packet.
    Bundled,
}

/// What a payload that starts like a TS packet holds.
#[derive(Clone, Copy)]
pub(crate) struct Framing {
    /// How many TS packets there are, or what is wrong with them.
    pub(crate) packets: Result<usize, Flaw>,
    /// Whether a second sync byte stands where it should, which other traffic hardly has by chance.
    pub(crate) is_confirmed: bool,
}

impl Framing {
    /// The framing of `payload`; none if that is not MPEG-TS, or starts in the middle of a TS packet.
    #[inline(always)]
    pub(crate) fn of<P: Packet + ?Sized>(payload: &Span<'_, P>) -> Option<Self> {
        let (length, has_sync) = (payload.len(), |offset| payload.load(offset) == Some([SYNC]));
        has_sync(0).then_some(())?;
        let mut is_confirmed = has_sync(PACKET);
        let packets = match length / PACKET {
            count @ ..=MOST_PACKETS if length % PACKET == 0 => Ok(count),
            _ if length % LONG_PACKET == 0 && (length == LONG_PACKET || has_sync(LONG_PACKET)) => {
                is_confirmed = length != LONG_PACKET;
                Err(Flaw::LongPackets)
            }
            _ if !is_confirmed => return None,
            _ if length % PACKET == 0 => Err(Flaw::Oversize),
            _ => Err(Flaw::Straddling),
        };
        Some(Self { packets, is_confirmed })
    }
}
