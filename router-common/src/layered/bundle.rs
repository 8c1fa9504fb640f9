//! Datagrams that offload has bundled into one packet, by a sender's `UDP_SEGMENT` or a NIC's
//! generic receive offload (GRO).
//!
//! TC can renumber each datagram of a bundle, but drop only all or none. A bundle that holds one
//! frame is thinned like any packet. One that holds several frames passes, and so does the rest of
//! its source for a while.

use super::packet_info::{Extent, PacketInfo};
use crate::maps::Reason;
use crate::maps::layered::{FrameFilter, FrameVerdict};
use crate::wire::Packet;
use crate::wire::packet::Span;
use crate::wire::rtp::Header;
use crate::wire::video::Flags;

/// The most datagrams that the kernel puts into one bundle.
pub(super) const MOST_DATAGRAMS: usize = 128;

/// The UDP payload of a packet, which is one datagram or several.
#[derive(Clone, Copy)]
pub(super) struct Bundle {
    payload: Extent,
    /// The length of each datagram's payload. Only the last may be shorter.
    segment: u32,
}

impl Bundle {
    #[inline(always)]
    pub(super) fn new<P: Packet + ?Sized>(packet: &P, info: &PacketInfo) -> Self {
        let segment = crate::verifier::opaque(match packet.segment_size() {
            0 => info.rtp.len() as u64,
            size => size.into(),
        });
        Self { payload: info.rtp, segment: (segment as u32).max(1) }
    }

    /// Where in the frame the UDP payload starts.
    #[inline(always)]
    pub(super) fn start(self) -> usize {
        self.payload.start as usize
    }

    /// How many datagrams the bundle holds.
    #[inline(always)]
    pub(super) fn count(self) -> usize {
        (self.payload.len() as u32).div_ceil(self.segment) as usize
    }

    /// Makes `info` describe the datagram with this `index`. Returns where that datagram starts in
    /// the UDP payload.
    #[inline(always)]
    pub(super) fn select(self, index: usize, info: &mut PacketInfo) -> usize {
        let offset = self.segment.wrapping_mul(index as u32);
        let start = self.payload.start.wrapping_add(offset);
        info.rtp = Extent { start, end: self.payload.end.min(start.wrapping_add(self.segment)) };
        info.size = self.payload.start.wrapping_add(info.rtp.len() as u32);
        info.follows_in_bundle = (index != 0).into();
        offset as usize
    }

    /// Whether the datagram in `info` has the same RTP source, payload type and timestamp as the
    /// bundle's first.
    #[inline(always)]
    pub(super) fn is_like_first<P: Packet + ?Sized>(self, packet: &P, info: &PacketInfo) -> bool {
        let identity = |rtp: Span<'_, P>| {
            Header::parse(&rtp).map(|it| (it.ssrc, it.timestamp, it.payload_type()))
        };
        identity(self.payload.of(packet)) == identity(info.rtp.of(packet))
    }
}

/// The verdict on a datagram in a bundle, which would get the verdict `own` if it were alone.
#[inline(always)]
pub(super) fn overrule(
    info: &PacketInfo,
    own: FrameVerdict,
    filter: &mut FrameFilter,
) -> FrameVerdict {
    if info.is_in_mixed_bundle != 0 {
        if !own.passes() && info.class.packet.contains(Flags::PICTURE) {
            filter.set_verdict(&info.class, FrameVerdict::PASSED);
        }
        return FrameVerdict::PASSED;
    }
    if info.follows_in_bundle != 0 && info.verdict != FrameVerdict::NONE {
        info.verdict
    } else {
        own
    }
}

/// The verdict on the whole bundle, once each datagram has been through the gate.
#[inline(always)]
pub(super) fn verdict(info: &PacketInfo) -> Result<(), Reason> {
    if info.verdict == FrameVerdict::NONE { Ok(()) } else { info.verdict.result() }
}
