//! Ingress where the kernel forwards.
//!
//! A packet's outputs are not known here, so its gates are at [egress](super::egress). All else is done once as
//! it arrives: reading the clock, metering it, and finding and marking its layer.

use super::forwarding::FlowKey;
use super::ingress::{Routed, is_self_contained, prepare, usual_flow};
use super::notes::{Awaited, Fingerprint};
use super::replication::Replication;
use super::watch;
use crate::channel::{self, Passage};
use crate::layered;
use crate::maps::{ForwardingDecision, Outputs, RouteKey, Settings, Slot, State};
use crate::units::Time;
use crate::verdict::Verdict;
use crate::wire::{Datagram, Packet};

/// Meters a packet to a group, and lets `weir explain` see it. The verdict on such a packet is [`Verdict::Choose`] if
/// it is to go to [`classify`], and otherwise [`Verdict::Forward`].
#[inline(always)]
pub fn arrive<P: Packet + ?Sized>(
    packet: &P,
    settings: &impl Settings,
    state: &mut impl State,
    slot: impl FnOnce() -> Option<Slot>,
    now: impl FnOnce() -> Time,
    replication: &mut Replication,
) -> Option<Verdict> {
    let datagram = Datagram::parse(packet).ok().filter(|_| !packet.has_hidden_tag())?;
    let (arrival, port) = (slot()?, datagram.udp_port(packet));
    let decision = FlowKey { datagram: &datagram, port, arrival }.decision(settings, state)?;
    if decision.is_followed() {
        watch::note(packet, &datagram, state, || Some(arrival));
    }
    meter(packet, Routed { datagram, arrival, decision, now: now() }, settings, state, replication);
    let is_whole = is_self_contained(packet, port, &decision) & !datagram.fragmented & (port != 0);
    Some(if is_whole && is_forwarded(replication, state) {
        Verdict::Choose
    } else {
        Verdict::Forward(Outputs::NONE)
    })
}

/// Does what [`arrive`] does for most packets, and what [`classify`] does if that takes no call. The result is none
/// for any other packet, of which nothing has then been counted.
#[inline(always)]
pub fn fast_path<P: Packet + ?Sized>(
    packet: &mut P,
    settings: &impl Settings,
    state: &mut impl State,
    (input, slot): (u32, impl FnOnce() -> Option<Slot>),
    now: impl FnOnce() -> Time,
    replication: &mut Replication,
) -> Option<Verdict> {
    let (datagram, arrival, decision) = usual_flow(packet, settings, state, slot)?;
    meter(packet, Routed { datagram, arrival, decision, now: now() }, settings, state, replication);
    if is_forwarded(replication, state) {
        if !replication.classify_quickly(packet, state) {
            return Some(Verdict::Choose);
        }
        await_copies(packet, input, replication);
    }
    Some(Verdict::Pass)
}

/// Classifies a packet that has arrived by the device with the index `input`, for egress to go by.
#[inline(always)]
pub fn classify<P: Packet + ?Sized>(
    packet: &mut P,
    settings: &impl Settings,
    state: &mut impl State,
    input: u32,
    replication: &mut Replication,
) {
    replication.classify(packet, settings, state);
    await_copies(packet, input, replication);
}

#[inline(always)]
fn meter<P: Packet + ?Sized>(
    packet: &P,
    routed: Routed,
    settings: &impl Settings,
    state: &mut impl State,
    replication: &mut Replication,
) {
    let passage = Passage { now: routed.now, arrival: routed.arrival, size: packet.size() };
    (replication.channel.channel, replication.has_channel) = (RouteKey::of(&routed.datagram), 1);
    let decision = ForwardingDecision { outputs: Outputs::NONE, ..routed.decision };
    prepare(packet, Routed { decision, ..routed }, replication);
    let outputs = channel::arrive(&replication.channel.channel, passage, settings, state);
    replication.notes.familiar =
        outputs.except(settings.channel_settings(passage.arrival).admitting);
}

/// Whether the packet can be classified before it is known to leave.
#[inline(always)]
fn is_forwarded(Replication { info, notes, .. }: &mut Replication, state: &mut impl State) -> bool {
    !info.is_located()
        || layered::forwarded_to(info, notes.familiar, state)
            .map(|it| notes.familiar = it)
            .is_some()
}

#[inline(always)]
fn await_copies<P: Packet + ?Sized>(packet: &P, input: u32, replication: &mut Replication) {
    replication.notes.classified = Awaited::new(Fingerprint::of(packet, input), Outputs::ALL);
}
