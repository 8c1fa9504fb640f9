//! The stages for RIST that XDP and TC have in common.

use router_common::maps::{Reason, Slot};
use router_common::pipeline::rist;
use router_common::wire::Packet;

use crate::clock::now;
use crate::maps::{self, Maps};

/// Merges the NACKs in a packet, if it is RTCP. `slot` gives the interface that it has come by. Returns whether
/// the packet goes on.
#[inline(always)]
pub(crate) fn take_feedback<P: Packet>(
    packet: &mut P,
    slot: impl FnOnce() -> Option<Slot>,
) -> bool {
    let is_read =
        rist::may_be_feedback(packet) && slot().is_some_and(|slot| begin_feedback(packet, slot));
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

/// Whether the packet that has just been routed is to be [followed](follow).
#[inline(always)]
pub(crate) fn is_routed_data() -> bool {
    maps::scratch().is_some_and(|scratch| rist::is_routed_data(scratch))
}

#[inline(always)]
pub(crate) fn follow<P: Packet>(packet: &P, slot: Option<Slot>) {
    if let (Some(slot), Some(scratch)) = (slot, maps::scratch()) {
        rist::follow(packet, &Maps, &mut Maps, slot, now, scratch);
    }
}

#[inline(always)]
pub(crate) fn replay<P: Packet>(packet: &mut P, slot: Slot) -> Result<(), Reason> {
    maps::scratch().map_or(Ok(()), |scratch| rist::replay(packet, &mut Maps, slot, scratch))
}
