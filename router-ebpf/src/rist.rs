//! The stages for the feedback of RIST that XDP and TC have in common.

use router_common::maps::Slot;
use router_common::pipeline::rist;
use router_common::wire::Packet;

use crate::clock::now;
use crate::maps::{self, Maps};

/// Merges the NACKs in a packet that may be RTCP. `slot` gives the interface that it has come by. Returns whether
/// the packet goes on.
#[inline(always)]
pub(crate) fn take_feedback<P: Packet>(
    packet: &mut P,
    slot: impl FnOnce() -> Option<Slot>,
) -> bool {
    let is_read = slot().is_some_and(|slot| begin_feedback(packet, slot));
    !is_read || merge_feedback(packet)
}

#[inline(never)]
fn begin_feedback<P: Packet>(packet: &P, slot: Slot) -> bool {
    maps::scratch().is_some_and(|scratch| rist::begin_feedback(packet, &Maps, slot, now(), scratch))
}

#[inline(never)]
fn merge_feedback<P: Packet>(packet: &mut P) -> bool {
    maps::scratch().is_none_or(|scratch| rist::merge_feedback(packet, &Maps, &mut Maps, scratch))
}
