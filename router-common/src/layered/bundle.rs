//! Datagrams that offload has bundled into one packet: a sender's `UDP_SEGMENT`, or a NIC's GRO.
//!
//! TC can renumber each of them, but drop only all or none. A bundle that holds one frame is thinned like
//! any packet. One that holds several passes, and so does the rest of its source for a while.

use super::admission::{Admission, Verdict};
use super::payload::Traits;
use super::piece::{Extent, Piece};
use crate::counter::Reason;
use crate::packet::{Packet, Window};
use crate::rtp::Header;

/// The kernel bundles no more than this.
pub(super) const MOST_DATAGRAMS: usize = 128;

/// The UDP payload of a packet, which is one datagram or several.
#[derive(Clone, Copy)]
pub(super) struct Bundle {
    payload: Extent,
    /// The length of each datagram's payload but the last.
    segment: u32,
}

impl Bundle {
    #[inline(always)]
    pub(super) fn new<P: Packet + ?Sized>(packet: &P, piece: &Piece) -> Self {
        let segment = crate::verifier::opaque(match packet.segment_size() {
            0 => piece.rtp.len() as u64,
            size => size.into(),
        });
        Self { payload: piece.rtp, segment: (segment as u32).max(1) }
    }

    /// Where in the frame the UDP payload starts.
    #[inline(always)]
    pub(super) fn start(self) -> usize {
        self.payload.start as usize
    }

    /// How many datagrams it holds.
    #[inline(always)]
    pub(super) fn count(self) -> usize {
        (self.payload.len() as u32).div_ceil(self.segment) as usize
    }

    /// Makes `piece` the datagram with this index. Returns where that starts in the UDP payload.
    #[inline(always)]
    pub(super) fn select(self, index: usize, piece: &mut Piece) -> usize {
        let offset = self.segment.wrapping_mul(index as u32);
        let start = self.payload.start.wrapping_add(offset);
        piece.rtp = Extent { start, end: self.payload.end.min(start.wrapping_add(self.segment)) };
        piece.size = self.payload.start.wrapping_add(piece.rtp.len() as u32);
        piece.follows_in_bundle = (index != 0).into();
        offset as usize
    }

    /// Whether the datagram in `piece` is of the same source, payload type and frame as the first.
    #[inline(always)]
    pub(super) fn is_like_first<P: Packet + ?Sized>(self, packet: &P, piece: &Piece) -> bool {
        let identity = |rtp: Window<'_, P>| {
            Header::parse(&rtp).map(|it| (it.ssrc, it.timestamp, it.payload_type()))
        };
        identity(self.payload.of(packet)) == identity(piece.rtp.of(packet))
    }
}

/// The verdict on a datagram that would get `own` if it were alone.
#[inline(always)]
pub(super) fn overrule(piece: &Piece, own: Verdict, admission: &mut Admission) -> Verdict {
    if piece.is_in_mixed_bundle != 0 {
        if !own.passes() && piece.label.packet.contains(Traits::PICTURE) {
            admission.set_verdict(&piece.label, Verdict::PASSED);
        }
        return Verdict::PASSED;
    }
    if piece.follows_in_bundle != 0 && piece.verdict != Verdict::NONE { piece.verdict } else { own }
}

/// The verdict on the whole bundle, once each datagram has been through the gate.
#[inline(always)]
pub(super) fn verdict(piece: &Piece) -> Result<(), Reason> {
    if piece.verdict == Verdict::NONE { Ok(()) } else { piece.verdict.result() }
}
