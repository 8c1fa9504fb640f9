//! What happens to a packet as it arrives.

use bytemuck::Zeroable;

use super::forwarding::{self, FlowKey};
use super::handoff::{Handoff, work};
use super::replication::{Candidate, Replication};
use super::scratch::Scratch;
use super::{local, rist, watch};
use crate::channel::{self, Passage};
use crate::layered::{self, SIGNALLING_PORT, Transit};
use crate::maps::layered::Layer;
use crate::maps::{ForwardingDecision, Outputs, Reason, RouteKey, Settings, Slot, State};
use crate::queue::Output;
use crate::repair::{self, Arrival, Nak};
use crate::units::Time;
use crate::verdict::Verdict;
use crate::wire::preparse::{self, PreParse};
use crate::wire::rist::is_rtcp;
use crate::wire::{Datagram, NotRouted, Packet, ip, offload, rewrite};

/// The stage of ingress that deals with a packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stage {
    /// No stage does: the packet is passed to the kernel.
    None,
    /// The packet may be PGM feedback, and goes to [`feedback`].
    Feedback,
    /// The packet is for a routed group, and goes to [`xdp`], [`tc`] or [`super::kernel::arrive`], according to
    /// the forwarding mode.
    Group,
    /// The packet is neither of those, but starts like RTCP. It is passed to the kernel unless
    /// [`rist::merge_feedback`] leaves nothing of it.
    Rtcp,
}

/// Chooses the stage for a packet, from as few of its bytes as possible.
#[inline(always)]
pub fn stage<P: Packet + ?Sized>(packet: &P) -> Stage {
    match PreParse::of(packet) {
        Some(preparse) if preparse.is_routed_group => Stage::Group,
        Some(preparse) if repair::is_feedback(packet, preparse) => Stage::Feedback,
        Some(preparse) if is_rtcp(packet, preparse) => Stage::Rtcp,
        None if PreParse::behind_tag(packet).is_some_and(|it| it.is_routed_group) => Stage::Group,
        _ => Stage::None,
    }
}

/// Deals with a UDP checksum that the sender has left for hardware to finish. Under XDP, this comes
/// before [`feedback`], and after [`xdp`] has found outputs, since only that knows whether the packet goes on to the
/// kernel.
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

/// The fast path of [`feedback`] and [`merge`]. Returns whether the packet is a duplicate NAK, which has then
/// been counted and is to be dropped. `now` may be a little ahead.
#[inline(always)]
pub fn is_duplicate_nak<P: Packet + ?Sized>(
    packet: &P,
    settings: &impl Settings,
    state: &mut impl State,
    slot: Slot,
    now: impl FnOnce() -> Time,
) -> bool {
    !packet.has_hidden_tag()
        && repair::duplicate::absorb(packet, settings, state, slot, now).is_some()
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
    if stage == Stage::Feedback && is_duplicate_nak(frame, settings, state, slot, || now) {
        return Verdict::Drop;
    }
    if rist::may_be_feedback(frame)
        && rist::begin_feedback(frame, settings, slot, now, &mut scratch)
        && !rist::merge_feedback(frame, settings, state, &mut scratch)
    {
        return Verdict::Drop;
    }
    if matches!(stage, Stage::None | Stage::Rtcp) {
        return Verdict::Pass;
    }
    let replication = &mut scratch.replication;
    let verdict = match fast_path(frame, settings, state, || Some(slot), || now, replication) {
        Some(_) if replication.select_quickly(frame, settings, state) => {
            replication.dispatch(frame)
        }
        Some(verdict) => verdict,
        None if stage == Stage::Group => {
            let verdict = xdp(frame, settings, state, || Some(slot), || now, &mut scratch);
            if verdict == Verdict::Choose {
                settle_checksum(frame, state, || Some(slot));
            }
            verdict
        }
        None => {
            settle_checksum(frame, state, || Some(slot));
            feedback(frame, settings, state, slot, now, &mut scratch.nak)
        }
    };
    let verdict = match verdict {
        Verdict::Choose => follow_pgm(frame, settings, state, &mut scratch).unwrap_or(verdict),
        verdict => verdict,
    };
    match verdict {
        Verdict::Merge => merge(frame, settings, state, &mut scratch.nak),
        Verdict::Choose => {
            rist::follow(frame, settings, state, &mut scratch);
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
#[derive(Clone, Copy)]
pub(super) struct Routed {
    pub(super) datagram: Datagram,
    /// The interface that the packet has come by.
    pub(super) arrival: Slot,
    pub(super) decision: ForwardingDecision,
    pub(super) now: Time,
}

/// Whether a packet for `port` is one datagram, which no mechanism but `layered` has to see at TC egress.
#[inline(always)]
pub(super) fn is_self_contained<P: Packet + ?Sized>(
    packet: &P,
    port: u16,
    decision: &ForwardingDecision,
) -> bool {
    !decision.is_assisted() & (packet.segment_size() == 0) & (port != SIGNALLING_PORT)
}

/// Finds the outputs of a packet, and notes them in `replication`. The error is the verdict on a packet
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
    replication: &mut Replication,
) -> Result<(), Verdict> {
    let (datagram, arrival) = parse(packet, state, slot)?;
    let flow = FlowKey { datagram: &datagram, port: datagram.udp_port(packet), arrival };
    let mut decision = flow.decision(settings, state).ok_or(Verdict::Pass)?;
    if decision.has_local_members() && is_taken_elsewhere(packet, arrival) {
        return Err(Verdict::Pass);
    }
    replication.is_left_to_egress = (!is_self_contained(packet, flow.port, &decision)).into();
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
    prepare(packet, Routed { datagram, arrival, decision, now: passage.now }, replication);
    Ok(())
}

/// Lets `repair` see a packet that has just been routed, if its flow is PGM. That comes before it is copied.
/// Returns a verdict only if the packet ends here.
#[inline(always)]
pub fn follow_pgm<P: Packet + ?Sized>(
    packet: &P,
    settings: &impl Settings,
    state: &mut impl State,
    Scratch { nak, replication: Replication { decision, info, .. } }: &mut Scratch,
) -> Option<Verdict> {
    let arrival = Arrival { slot: info.arrival, is_cached: decision.pgm_caching()?, now: info.now };
    repair::arrive(packet, &Datagram::parse(packet).ok()?, settings, state, arrival, nak)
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
pub(super) fn prepare<P: Packet + ?Sized>(
    packet: &P,
    Routed { datagram, arrival, decision, now }: Routed,
    replication: &mut Replication,
) {
    replication.begin(Transit { now, arrival, outputs: decision.outputs }, decision, packet.size());
    replication.info.locate(packet, &datagram, decision.classifier);
}

/// The ingress stage of the TC mode, for a packet to a group that the [`fast_path`] has not taken.
///
/// The verdict [`Verdict::Choose`] asks for [`Replication::select`]. With [`Verdict::Forward`], egress decides
/// about each copy.
#[inline(always)]
pub fn tc<P: Packet + ?Sized>(
    packet: &P,
    settings: &impl Settings,
    state: &mut impl State,
    slot: impl FnOnce() -> Option<Slot>,
    now: impl FnOnce() -> Time,
    scratch: &mut Scratch,
) -> Verdict {
    let is_looped_back = |packet: &P, slot| local::is_looped_back(packet, slot, settings);
    let replication = &mut scratch.replication;
    if let Err(verdict) = route(packet, settings, state, slot, now, is_looped_back, replication) {
        return verdict;
    }
    replication.handoff = Handoff::new(replication.outputs, work::ASSIST, 0);
    // A socket on the router gets every layer.
    if replication.is_left_to_egress != 0 || replication.decision.has_local_members() {
        return Verdict::Forward(replication.outputs);
    }
    Verdict::Choose
}

/// Makes a routed packet ready for TC to copy it.
#[inline(always)]
pub fn tc_dispatch<P: Packet + ?Sized>(packet: &mut P) -> Option<()> {
    packet.remove_hidden_priority_tag();
    rewrite::lower_ttl(packet, preparse::is_ipv6(packet))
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
    route(packet, settings, state, slot, now, |_, _| true, &mut scratch.replication)
        .err()
        .unwrap_or(Verdict::Choose)
}

/// The fast path, which does what [`xdp`] or [`tc`] comes to for most packets: those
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
    let (datagram, arrival, decision) = usual_flow(packet, settings, state, slot)?;
    let is_plain = forwarding::refusal(&datagram.source, datagram.ttl).is_none()
        && decision.refusal().is_none()
        && !decision.has_local_members()
        && decision.suits_all(datagram.length, datagram.ttl);
    is_plain.then_some(())?;
    let now = now();
    let passage = Passage { now, arrival, size: packet.size() };
    replication.channel.channel = RouteKey::of(&datagram);
    let key = &replication.channel.channel;
    channel::route_alone(key, passage, decision.outputs, settings, state).then_some(())?;
    prepare(packet, Routed { datagram, arrival, decision, now }, replication);
    Some(Verdict::Choose)
}

/// The headers, the input and the decision of a packet that a fast path can take: one of the usual shape, whose
/// flow is in the flow cache, and that no other stage of ingress has to see.
#[inline(always)]
pub(super) fn usual_flow<P: Packet + ?Sized>(
    packet: &P,
    settings: &impl Settings,
    state: &mut impl State,
    slot: impl FnOnce() -> Option<Slot>,
) -> Option<(Datagram, Slot, ForwardingDecision)> {
    let datagram = ip::usual(packet)?;
    let flow = FlowKey { datagram: &datagram, port: datagram.udp_port(packet), arrival: slot()? };
    let decision = flow.cached_decision(settings, state)?;
    let is_ordinary = if P::IS_SOCKET_BUFFER {
        is_self_contained(packet, flow.port, &decision) && !packet.has_hidden_tag()
    } else {
        offload::unfinished(packet, PreParse::USUAL).is_none()
    };
    let is_usual = is_ordinary
        && !decision.is_followed()
        && flow.port != SIGNALLING_PORT
        && (flow.port.is_multiple_of(2) || !is_rtcp(packet, PreParse::USUAL));
    is_usual.then_some((datagram, flow.arrival, decision))
}
