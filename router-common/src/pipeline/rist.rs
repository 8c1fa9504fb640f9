//! The stages that only RIST needs. Each is one of its own, so that the others' stacks do not grow.

use super::handoff::{Handoff, work};
use super::scratch::Scratch;
use crate::layered::{self, Transit};
use crate::maps::{Reason, Settings, Slot, State};
use crate::repair;
use crate::units::Time;
use crate::wire::preparse::PreParse;
use crate::wire::{Datagram, Packet, rist};

/// Whether an arriving packet starts like RTCP, and so has to go to [`begin_feedback`] before it is
/// forwarded. It may be for a group or for a host.
#[inline(always)]
pub fn may_be_feedback<P: Packet + ?Sized>(packet: &P) -> bool {
    PreParse::of(packet).is_some_and(|it| rist::is_rtcp(packet, it)) && !packet.has_hidden_tag()
}

/// Notes in `scratch` what the headers say of RTCP that has arrived on `slot`. Returns whether it is to go to
/// [`merge_feedback`].
#[inline(always)]
pub fn begin_feedback<P: Packet + ?Sized>(
    packet: &P,
    settings: &impl Settings,
    slot: Slot,
    now: Time,
    scratch: &mut Scratch,
) -> bool {
    scratch.nak.rist.begin(packet, settings, slot, now).is_some()
}

/// Merges the NACKs in RTCP. Returns whether anything is left of the packet, which then goes on like any other.
#[inline(always)]
pub fn merge_feedback<P: Packet + ?Sized>(
    packet: &mut P,
    settings: &impl Settings,
    state: &mut impl State,
    scratch: &mut Scratch,
) -> bool {
    scratch.nak.rist.read(packet, settings, state)
}

/// Follows a packet that has just been routed, if it is data of RIST. That comes before it is copied.
#[inline(always)]
pub fn follow<P: Packet + ?Sized>(
    packet: &P,
    settings: &impl Settings,
    state: &mut impl State,
    Scratch { replication, .. }: &mut Scratch,
) {
    if let Some(is_cached) = replication.decision.rist_caching() {
        repair::rist::arrive(packet, settings, state, is_cached, &mut replication.info);
    }
}

/// Whether a copy that XDP has made for `slot` has to go to [`steer`] and [`replay`]. That has to be asked
/// before the copy gets its addresses.
#[inline(always)]
pub fn is_pending<P: Packet + ?Sized>(packet: &P, slot: Slot) -> bool {
    Handoff::read(packet).is_some_and(|it| (it.work == work::REPLAY) & it.outputs.contains(slot))
}

/// Decides whether a copy that XDP has made for `slot` leaves there. The error says why it is dropped.
#[inline(always)]
pub fn steer<P: Packet + ?Sized>(
    packet: &P,
    settings: &impl Settings,
    state: &mut impl State,
    slot: Slot,
    now: Time,
    scratch: &mut Scratch,
) -> Result<(), Reason> {
    let datagram = Datagram::parse(packet).map_err(|_| Reason::Malformed)?;
    let transit = Transit { now, arrival: Slot::NONE, outputs: slot.into() };
    scratch.replication.describe(transit, packet.size());
    let info = &mut scratch.replication.info;
    repair::rist::leave(packet, &datagram, settings, state, (None, slot), info)
}

/// Gives a retransmission that is to leave by `slot` the form that thinning has given its packet there. The
/// error says why it is dropped.
#[inline(always)]
pub fn replay<P: Packet + ?Sized>(
    packet: &mut P,
    state: &mut impl State,
    slot: Slot,
    scratch: &mut Scratch,
) -> Result<(), Reason> {
    let info = &mut scratch.replication.info;
    if info.tracking.is_replayed() { layered::replay(packet, info, slot, state) } else { Ok(()) }
}

/// Whether the packet that TC egress is sending has to go to [`replay`].
#[inline(always)]
pub fn is_replayed(scratch: &Scratch) -> bool {
    scratch.replication.info.tracking.is_replayed()
}

/// Whether the packet that TC egress is sending has to go to [`record`].
#[inline(always)]
pub fn is_recorded(scratch: &Scratch) -> bool {
    scratch.replication.info.tracking.is_recorded()
}

/// Records what a gate has made of the packet that TC egress is sending to `slot`.
#[inline(always)]
pub fn record(state: &mut impl State, slot: Slot, scratch: &mut Scratch) {
    layered::history::record(&mut scratch.replication.info, slot, state);
}
