//! What happens to a packet as it arrives.

use bytemuck::Zeroable;

use super::forwarding::{self, FlowKey};
use super::replication::{Candidate, Replication};
use super::scratch::Scratch;
use super::{local, rist, watch};
use crate::channel::{self, Passage};
use crate::layered::{self, SIGNALLING_PORT, Transit};
use crate::maps::layered::Layer;
use crate::maps::{ForwardingDecision, Outputs, Reason, RouteKey, Settings, Slot, State};
use crate::queue::Output;
use crate::repair::{self, Arrival, Nak, Protocol};
use crate::units::Time;
use crate::verdict::Verdict;
use crate::wire::preparse::PreParse;
use crate::wire::rist::is_rtcp;
use crate::wire::{Datagram, NotRouted, Packet, ip, offload, rewrite};

/// The stage of ingress that deals with a packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stage {
    /// No stage does: the packet is passed to the kernel.
    None,
    /// The packet may be PGM feedback, and goes to [`feedback`].
    Feedback,
    /// The packet is for a routed group, and goes to [`xdp`], [`tc`] or [`kernel`], according to
    /// the forwarding mode.
    Group,
}

/// Chooses the stage for a packet, from as few of its bytes as possible.
#[inline(always)]
pub fn stage<P: Packet + ?Sized>(packet: &P) -> Stage {
    match PreParse::of(packet) {
        Some(preparse) if preparse.is_routed_group => Stage::Group,
        Some(preparse) if repair::is_feedback(packet, preparse) => Stage::Feedback,
        None if PreParse::behind_tag(packet).is_some_and(|it| it.is_routed_group) => Stage::Group,
        _ => Stage::None,
    }
}

/// Deals with a UDP checksum that the sender has left for hardware to finish. Under XDP, this comes
/// before [`feedback`] and [`xdp`].
#[inline(always)]
pub fn settle_checksum<P: Packet + ?Sized>(
    packet: &mut P,
    state: &mut impl State,
    slot: impl FnOnce() -> Option<Slot>,
) {
    if let Some(preparse) = PreParse::of(packet)
        && offload::unfinished(packet, preparse).is_some()
        // A packet that goes on to the kernel is left alone. It keeps the kernel's note that its
        // checksum is unfinished, and would be finished twice.
        && (preparse.is_routed_group || repair::is_for_a_session(packet, state))
        && offload::settle(packet, preparse).is_some()
        && preparse.is_routed_group
        && let Some(slot) = slot()
    {
        state.count(slot, Reason::UnfinishedChecksum, packet.size());
    }
}

/// The verdict on a unicast packet that may be PGM feedback, in every forwarding mode. If it is
/// [`Verdict::Merge`], the packet is described in `nak`.
#[inline(always)]
pub fn feedback<P: Packet + ?Sized>(
    packet: &mut P,
    settings: &impl Settings,
    state: &mut impl State,
    slot: Slot,
    now: Time,
    nak: &mut Nak,
) -> Verdict {
    if packet.has_hidden_tag() {
        return Verdict::Pass;
    }
    let verdict =
        repair::feedback(packet, settings, state, slot, now, nak).unwrap_or(Verdict::Pass);
    if let Verdict::Send(slot) = verdict {
        count_load(packet, settings, state, slot, now);
    }
    verdict
}

/// Merges a NAK or an NCF, which an earlier stage has described in `nak`, into the repair state.
/// The verdict is to drop it, or to send it back as an NCF.
#[inline(always)]
pub fn merge<P: Packet + ?Sized>(
    packet: &mut P,
    settings: &impl Settings,
    state: &mut impl State,
    nak: &mut Nak,
) -> Verdict {
    if let Err(reason) = nak.merge(packet, settings, state) {
        state.count(nak.request.slot, reason, packet.size());
        return Verdict::Drop;
    }
    count_load(packet, settings, state, nak.request.slot, nak.request.time);
    Verdict::Send(nak.request.slot)
}

/// Counts a packet that ingress itself sends out of `slot` as load. That is needed only under XDP,
/// where no egress program sees such a packet.
#[inline(always)]
fn count_load<P: Packet + ?Sized>(
    packet: &P,
    settings: &impl Settings,
    state: &mut impl State,
    slot: Slot,
    now: Time,
) {
    if !P::IS_SOCKET_BUFFER
        && let Some(interface) = settings.interface(slot)
    {
        Output { slot, interface, now }.send(settings, state, 1, packet.size(), Layer::NONE);
    }
}

/// Runs all ingress stages of the XDP mode on a host, as the simulator does. The kernel's program
/// calls them one by one, so that each has a stack of its own.
pub fn all_stages(
    frame: &mut [u8],
    settings: &impl Settings,
    state: &mut impl State,
    slot: Slot,
    now: Time,
) -> Verdict {
    let (stage, mut scratch) = (stage(frame), Scratch::zeroed());
    if rist::may_be_feedback(frame)
        && rist::begin_feedback(frame, settings, slot, now, &mut scratch)
        && !rist::merge_feedback(frame, settings, state, &mut scratch)
    {
        return Verdict::Drop;
    }
    if stage == Stage::None {
        return Verdict::Pass;
    }
    let verdict =
        fast_path(frame, settings, state, || Some(slot), || now, &mut scratch.replication)
            .unwrap_or_else(|| {
                settle_checksum(frame, state, || Some(slot));
                match stage {
                    Stage::Group => {
                        xdp(frame, settings, state, || Some(slot), || now, &mut scratch)
                    }
                    _ => feedback(frame, settings, state, slot, now, &mut scratch.nak),
                }
            });
    match verdict {
        Verdict::Merge => merge(frame, settings, state, &mut scratch.nak),
        Verdict::Choose => {
            if rist::is_routed_data(&scratch) {
                rist::follow(frame, settings, state, slot, || now, &mut scratch);
            }
            scratch.replication.choose(frame, settings, state)
        }
        verdict => verdict,
    }
}

/// Reads a packet to a routed group, and finds the interface that it has come by. The error is the
/// verdict on any other packet.
#[inline(always)]
fn parse<P: Packet + ?Sized>(
    packet: &P,
    state: &mut impl State,
    slot: impl FnOnce() -> Option<Slot>,
) -> Result<(Datagram, Slot), Verdict> {
    let (reason, verdict) = match Datagram::parse(packet) {
        Err(NotRouted::NotOurs) => return Err(Verdict::Pass),
        Ok(datagram) if !packet.has_hidden_tag() => {
            return Ok((datagram, slot().ok_or(Verdict::Pass)?));
        }
        Err(NotRouted::Malformed) if !packet.has_hidden_tag() => (Reason::Malformed, Verdict::Drop),
        _ => (Reason::Tagged, Verdict::Pass),
    };
    state.count(slot().ok_or(Verdict::Pass)?, reason, packet.size());
    Err(verdict)
}

/// A packet that is to be copied to at least one output.
struct Routed {
    datagram: Datagram,
    /// The interface that the packet has come by.
    arrival: Slot,
    decision: ForwardingDecision,
    now: Time,
}

/// Finds the outputs of a packet, and lets `repair` see it. The error is the verdict on a packet
/// that is not copied.
///
/// A packet that has nowhere to go is passed to the kernel, because a socket on the router may want
/// it. So is a packet that such a socket has joined, if `is_taken_elsewhere` says so.
#[inline(always)]
fn route<P: Packet + ?Sized>(
    packet: &P,
    settings: &impl Settings,
    state: &mut impl State,
    slot: impl FnOnce() -> Option<Slot>,
    now: impl FnOnce() -> Time,
    is_taken_elsewhere: impl FnOnce(&P, Slot) -> bool,
    Scratch { nak, replication, .. }: &mut Scratch,
) -> Result<Routed, Verdict> {
    let (datagram, arrival) = parse(packet, state, slot)?;
    let flow = FlowKey { datagram: &datagram, port: datagram.udp_port(packet), arrival };
    let mut decision = flow.decision(settings, state).ok_or(Verdict::Pass)?;
    if decision.has_local_members() && is_taken_elsewhere(packet, arrival) {
        return Err(Verdict::Pass);
    }
    if decision.is_followed() {
        watch::note(packet, &datagram, state, || Some(arrival));
    }
    replication.channel.channel = RouteKey::of(&datagram);
    let passage = Passage { now: now(), arrival, size: packet.size() };
    let refusal = decision.packet_refusal(&datagram.source, datagram.ttl);
    let key = &replication.channel.channel;
    let yielded = accept(packet, key, passage, refusal, decision.outputs, settings, state)
        .map_err(|reason| {
            state.count(arrival, reason, passage.size);
            let is_stray = matches!(reason, Reason::ReversePath | Reason::Duplicate);
            if is_stray && !decision.has_local_members() { Verdict::Drop } else { Verdict::Pass }
        })?;
    if layered::is_announcement(packet, &datagram, settings) {
        return Err(Verdict::Pass);
    }
    let (length, ttl) = (datagram.sent_length(packet), datagram.ttl);
    if !decision.suits_all(length, ttl) || !yielded.is_empty() {
        let candidate = Candidate { yielded, size: passage.size, length, ttl };
        decision.outputs = replication.screen(decision.outputs, candidate, settings, state);
    }
    if decision.outputs.is_empty() {
        return Err(Verdict::Pass);
    }
    if decision.reliable().is_some()
        && let Some(verdict) = repair::arrive(
            packet,
            &datagram,
            settings,
            state,
            Arrival { slot: arrival, is_cached: |_| decision.reliable(), now: || passage.now },
            nak,
        )
    {
        return Err(verdict);
    }
    replication.is_rist = decision.is_rist().into();
    Ok(Routed { datagram, arrival, decision, now: passage.now })
}

/// Meters a packet of the channel `key`, which is routed to `outputs` unless there is a `refusal`.
/// Returns the outputs that are left to another router, or why the packet is not forwarded at all.
#[inline(always)]
fn accept<P: Packet + ?Sized>(
    packet: &P,
    key: &RouteKey,
    passage: Passage,
    refusal: Option<Reason>,
    outputs: Outputs,
    settings: &impl Settings,
    state: &mut impl State,
) -> Result<Outputs, Reason> {
    match refusal {
        Some(Reason::ReversePath) => {
            let sender = packet.source_mac();
            let is_copy = channel::yield_to(key, passage.arrival, sender, settings, state);
            Err(if is_copy { Reason::Duplicate } else { Reason::ReversePath })
        }
        Some(Reason::Denied) => Err(Reason::Denied),
        _ => {
            let outputs = if refusal.is_some() { Outputs::NONE } else { outputs };
            let yielded = channel::route(key, passage, outputs, settings, state)?;
            refusal.map_or(Ok(yielded), Err)
        }
    }
}

/// Notes what [`Replication::choose`] needs to know of a routed packet.
#[inline(always)]
fn prepare<P: Packet + ?Sized>(
    packet: &P,
    Routed { datagram, arrival, decision, now }: Routed,
    replication: &mut Replication,
) -> Verdict {
    replication.begin(
        Transit { now, arrival, outputs: decision.outputs },
        decision.is_assisted(),
        packet.size(),
    );
    replication.info.locate(packet, &datagram, decision.classifier);
    Verdict::Choose
}

/// The ingress stage of the TC mode, up to the copying. It returns the packet's header and its
/// outputs. The error is the verdict on a packet that is not copied.
#[inline(always)]
pub fn tc<P: Packet + ?Sized>(
    packet: &mut P,
    settings: &impl Settings,
    state: &mut impl State,
    slot: impl FnOnce() -> Option<Slot>,
    now: impl FnOnce() -> Time,
    scratch: &mut Scratch,
) -> Result<(Datagram, Outputs), Verdict> {
    let is_looped_back = |packet: &P, slot| local::is_looped_back(packet, slot, settings);
    let Routed { datagram, decision, .. } =
        route(packet, settings, state, slot, now, is_looped_back, scratch)?;
    rewrite::lower_ttl(packet, datagram.is_ipv6()).ok_or(Verdict::Pass)?;
    packet.remove_hidden_priority_tag();
    scratch.replication.has_local_members = decision.has_local_members().into();
    scratch.replication.outputs = decision.outputs;
    Ok((datagram, decision.outputs))
}

/// The ingress stage of the XDP mode, for a packet to a group that the [`fast_path`] has not taken.
#[inline(always)]
pub fn xdp<P: Packet + ?Sized>(
    packet: &mut P,
    settings: &impl Settings,
    state: &mut impl State,
    slot: impl FnOnce() -> Option<Slot>,
    now: impl Fn() -> Time,
    scratch: &mut Scratch,
) -> Verdict {
    // A group that the router itself has joined is left to TC.
    match route(packet, settings, state, slot, now, |_, _| true, scratch) {
        Ok(routed) => prepare(packet, routed, &mut scratch.replication),
        Err(verdict) => verdict,
    }
}

/// The fast path, which does what [`settle_checksum`] and [`xdp`] come to for most packets: those
/// of the usual shape, whose flow is in the flow cache, and about which there is nothing to count.
///
/// The result is none for any other packet, which is then unchanged.
#[inline(always)]
pub fn fast_path<P: Packet + ?Sized>(
    packet: &mut P,
    settings: &impl Settings,
    state: &mut impl State,
    slot: impl FnOnce() -> Option<Slot>,
    now: impl FnOnce() -> Time,
    replication: &mut Replication,
) -> Option<Verdict> {
    let datagram =
        ip::usual(packet).filter(|it| forwarding::refusal(&it.source, it.ttl).is_none())?;
    let flow = FlowKey { datagram: &datagram, port: datagram.udp_port(packet), arrival: slot()? };
    let decision = flow.cached_decision(settings, state)?;
    let is_plain = decision.refusal().is_none()
        && !decision.is_followed()
        && !decision.has_local_members()
        && decision.suits_all(datagram.length, datagram.ttl)
        && flow.port != SIGNALLING_PORT
        && (flow.port.is_multiple_of(2) || !is_rtcp(packet, PreParse::USUAL))
        && offload::unfinished(packet, PreParse::USUAL).is_none();
    is_plain.then_some(())?;
    let (arrival, now) = (flow.arrival, now());
    let passage = Passage { now, arrival, size: packet.size() };
    replication.channel.channel = RouteKey::of(&datagram);
    let key = &replication.channel.channel;
    channel::route_alone(key, passage, decision.outputs, settings, state).then_some(())?;
    Some(prepare(packet, Routed { datagram, arrival, decision, now }, replication))
}

/// The ingress stage of the mode in which the kernel forwards. It only meters the packet, and lets
/// `repair` and `weir explain` see it.
#[inline(always)]
pub fn kernel<P: Packet + ?Sized>(
    packet: &P,
    settings: &impl Settings,
    state: &mut impl State,
    slot: impl Fn() -> Option<Slot>,
    now: impl FnOnce() -> Time,
    nak: &mut Nak,
) -> Verdict {
    let ended = || {
        let datagram = Datagram::parse(packet).ok()?;
        let passage = Passage { now: now(), arrival: slot()?, size: packet.size() };
        watch::note(packet, &datagram, state, || Some(passage.arrival));
        channel::arrive(&RouteKey::of(&datagram), passage, settings, state);
        let is_cached = |port| {
            let rules = settings.rules(&datagram.destination)?;
            rules.reliable_for(Protocol::Pgm, &datagram.source, port).map(|rule| rule.cached != 0)
        };
        repair::arrive(
            packet,
            &datagram,
            settings,
            state,
            Arrival { slot: passage.arrival, is_cached, now: || passage.now },
            nak,
        )
    };
    if packet.has_hidden_tag() { Verdict::Pass } else { ended().unwrap_or(Verdict::Pass) }
}
