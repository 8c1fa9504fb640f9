//! RTP packets that come in IP fragments, as those of ffmpeg do in IPv6.
//!
//! Only the first fragment tells what a packet holds, so the others get its verdict. Left to
//! themselves, they would waste the link and fill the receivers' reassembly queues.

use core::time::Duration;

use super::packet_info::PacketInfo;
use crate::maps::layered::Layer;
use crate::maps::{Reason, Slot, State};

/// How long the verdict on a first fragment holds. A packet's fragments come within this time, and
/// no sender uses an identification again so soon.
const VERDICT_LIFETIME: Duration = Duration::from_millis(100);

/// Keeps the verdict that the gate of `slot` has given a first fragment.
#[inline(always)]
pub(super) fn remember(info: &PacketInfo, slot: Slot, state: &mut impl State) {
    if let Some(first) = state.fragment_verdict(info.fragment.index(slot)) {
        (first.name, first.time, first.slot) = (info.fragment.name, info.now, slot);
        (first.layer, first.verdict) = (info.class.layer, info.verdict);
    }
}

/// The verdict at `slot` on a fragment other than the first. If the first was video, this fragment
/// is given its layer too.
#[inline(always)]
pub(crate) fn follow(
    info: &mut PacketInfo,
    slot: Slot,
    state: &mut impl State,
) -> Result<(), Reason> {
    info.class.layer = Layer::NONE;
    let Some(first) = state.fragment_verdict(info.fragment.index(slot)) else { return Ok(()) };
    let is_its_own = (first.name == info.fragment.name) & (first.slot == slot);
    if !is_its_own || info.now.is_past(first.time, VERDICT_LIFETIME) {
        return Ok(());
    }
    info.class.layer = first.layer;
    first.verdict.result()
}
