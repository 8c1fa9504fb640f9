//! Writing packets of RTCP (RFC 3550 §6).

use rtcp_types::prelude::*;

/// The bytes of `packet`; none if a field is out of its range.
pub(crate) fn encode(packet: &impl RtcpPacketWriter) -> Option<Vec<u8>> {
    let mut bytes = vec![0; packet.calculate_size().ok()?];
    packet.write_into(&mut bytes).ok().map(|_| bytes)
}
