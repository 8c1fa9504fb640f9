//! What happens to a packet as it arrives.

use bytemuck::{Pod, Zeroable};

use crate::copies::Copies;
use crate::counter::Reason;
use crate::datagram::{self, Datagram, Other};
use crate::interface::{Outputs, Slot};
use crate::ip::{self, Glance};
use crate::layered::{self, Layer, Passage, SIGNALLING_PORT};
use crate::packet::Packet;
use crate::plan::{self, Flow, Way};
use crate::repair::Nak;
use crate::tables::{Settings, State};
use crate::units::Time;
use crate::{offload, repair, watch};

/// The fate of an arriving packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    /// Leave it to the kernel, untouched.
    Pass,
    /// Discard it.
    Drop,
    /// Send a copy to each of these.
    Forward(Outputs),
    /// Send it out of this interface, as it is now.
    Send(Slot),
    /// It is a NAK or an NCF for [`merge`].
    Merge,
    /// It is routed, and for [`Copies::choose`].
    Choose,
}

/// What one stage leaves for the next. Each CPU has one.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub struct Memo {
    /// For [`merge`].
    pub nak: Nak,
    /// For [`Copies::choose`].
    pub copies: Copies,
}

/// The stage of ingress that a packet is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stage {
    /// None: it is passed on.
    None,
    /// [`feedback`].
    Feedback,
    /// [`xdp`], [`tc`] or [`kernel`].
    Group,
}

/// Sorts a packet by as few bytes as can be.
#[inline(always)]
pub fn stage<P: Packet + ?Sized>(packet: &P) -> Stage {
    match Glance::of(packet) {
        Some(glance) if glance.is_routed_group => Stage::Group,
        Some(glance) if repair::is_feedback(packet, glance) => Stage::Feedback,
        None if Glance::behind_tag(packet).is_some_and(|it| it.is_routed_group) => Stage::Group,
        _ => Stage::None,
    }
}

/// Under XDP, this comes before either stage: it deals with a checksum that was left to hardware.
#[inline(always)]
pub fn settle_checksum<P: Packet + ?Sized>(
    packet: &mut P,
    state: &mut impl State,
    slot: impl FnOnce() -> Option<Slot>,
) {
    if let Some(glance) = Glance::of(packet)
        && offload::unfinished(packet, glance).is_some()
        // What goes on to the kernel keeps its note, and would be finished twice.
        && (glance.is_routed_group || repair::is_for_a_session(packet, state))
        && offload::settle(packet, glance).is_some()
        && glance.is_routed_group
        && let Some(slot) = slot()
    {
        state.count(slot, Reason::UnfinishedChecksum, packet.size());
    }
}

/// The verdict on a packet that may be for the source of a group, in every mode.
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

/// The verdict on a NAK or an NCF that an earlier stage has described.
#[inline(always)]
pub fn merge<P: Packet + ?Sized>(
    packet: &mut P,
    settings: &impl Settings,
    state: &mut impl State,
    nak: &mut Nak,
) -> Verdict {
    if let Err(reason) = nak.merge(packet, settings, state) {
        state.count(nak.slot, reason, packet.size());
        return Verdict::Drop;
    }
    count_load(packet, settings, state, nak.slot, nak.time);
    Verdict::Send(nak.slot)
}

/// Under XDP, no egress stage sees what ingress sends.
#[inline(always)]
fn count_load<P: Packet + ?Sized>(
    packet: &P,
    settings: &impl Settings,
    state: &mut impl State,
    slot: Slot,
    now: Time,
) {
    if !P::IS_SOCKET_BUFFER
        && let (Some(interface), Some(load)) = (settings.interface(slot), state.load(slot))
    {
        interface.link.send(load, now, 1, packet.size(), Layer::NONE);
    }
}

/// All stages under XDP, for hosts. The kernel's programs give each a stack of its own.
pub fn all_stages(
    frame: &mut [u8],
    settings: &impl Settings,
    state: &mut impl State,
    slot: Slot,
    now: Time,
) -> Verdict {
    let (stage, mut memo) = (stage(frame), Memo::zeroed());
    if stage == Stage::None {
        return Verdict::Pass;
    }
    let verdict = express(frame, settings, state, || Some(slot), || now, &mut memo.copies)
        .unwrap_or_else(|| {
            settle_checksum(frame, state, || Some(slot));
            match stage {
                Stage::Group => xdp(frame, settings, state, || Some(slot), || now, &mut memo),
                _ => feedback(frame, settings, state, slot, now, &mut memo.nak),
            }
        });
    match verdict {
        Verdict::Merge => merge(frame, settings, state, &mut memo.nak),
        Verdict::Choose => memo.copies.choose(frame, settings, state),
        verdict => verdict,
    }
}

/// Reads a packet to a group. The error is the verdict on any other.
#[inline(always)]
fn parse<P: Packet + ?Sized>(
    packet: &P,
    state: &mut impl State,
    slot: impl FnOnce() -> Option<Slot>,
) -> Result<(Datagram, Slot), Verdict> {
    let (reason, verdict) = match Datagram::parse(packet) {
        Err(Other::NotOurs) => return Err(Verdict::Pass),
        Ok(datagram) if !packet.has_hidden_tag() => {
            return Ok((datagram, slot().ok_or(Verdict::Pass)?));
        }
        Err(Other::Malformed) if !packet.has_hidden_tag() => (Reason::Malformed, Verdict::Drop),
        _ => (Reason::Tagged, Verdict::Pass),
    };
    state.count(slot().ok_or(Verdict::Pass)?, reason, packet.size());
    Err(verdict)
}

/// Finds a packet's way, and lets `repair` see it. The error is the verdict on one that is not copied.
///
/// A packet that has nowhere to go is passed, because a socket on the router may want it.
#[inline(always)]
fn route<P: Packet + ?Sized>(
    packet: &P,
    settings: &impl Settings,
    state: &mut impl State,
    slot: impl FnOnce() -> Option<Slot>,
    now: impl FnOnce() -> Time,
    Memo { nak, copies }: &mut Memo,
) -> Result<(Datagram, Slot, Way), Verdict> {
    let (datagram, arrival) = parse(packet, state, slot)?;
    let flow = Flow { datagram: &datagram, port: datagram.udp_port(packet), arrival };
    let mut way = flow.way(settings, state).ok_or(Verdict::Pass)?;
    if way.is_followed() {
        watch::note(packet, &datagram, state, || Some(arrival));
    }
    if let Some(reason) = plan::refusal(&datagram.source, datagram.ttl).or(way.refusal()) {
        state.count(arrival, reason, packet.size());
        return Err(if reason == Reason::ReversePath { Verdict::Drop } else { Verdict::Pass });
    }
    if layered::is_announcement(packet, &datagram, settings) {
        return Err(Verdict::Pass);
    }
    let length = datagram.sent_length(packet);
    if length > way.smallest_mtu {
        way.outputs = copies.fit(way.outputs, (length, packet.size()), settings, state);
    }
    if way.outputs.is_empty() {
        return Err(Verdict::Pass);
    }
    if way.reliable().is_some()
        && let Some(verdict) = repair::arrive(
            packet,
            &datagram,
            settings,
            state,
            (arrival, |_| way.reliable()),
            now,
            nak,
        )
    {
        return Err(verdict);
    }
    Ok((datagram, arrival, way))
}

/// Notes what [`Copies::choose`] needs to know of a routed packet.
#[inline(always)]
fn prepare<P: Packet + ?Sized>(
    packet: &P,
    (datagram, arrival, way): (Datagram, Slot, Way),
    now: Time,
    copies: &mut Copies,
) -> Verdict {
    copies.begin(Passage { now, arrival, outputs: way.outputs }, way.is_assisted(), packet.size());
    copies.piece.locate(packet, &datagram, way.classifier);
    Verdict::Choose
}

/// The ingress stage up to the copying, under TC. The error is the verdict on a packet that is not
/// copied.
#[inline(always)]
pub fn tc<P: Packet + ?Sized>(
    packet: &mut P,
    settings: &impl Settings,
    state: &mut impl State,
    slot: impl FnOnce() -> Option<Slot>,
    now: impl FnOnce() -> Time,
    memo: &mut Memo,
) -> Result<(Datagram, Outputs), Verdict> {
    let (datagram, _, way) = route(packet, settings, state, slot, now, memo)?;
    datagram::lower_ttl(packet, datagram.is_ipv6()).ok_or(Verdict::Pass)?;
    Ok((datagram, way.outputs))
}

/// The ingress stage under XDP.
#[inline(always)]
pub fn xdp<P: Packet + ?Sized>(
    packet: &mut P,
    settings: &impl Settings,
    state: &mut impl State,
    slot: impl FnOnce() -> Option<Slot>,
    now: impl Fn() -> Time,
    memo: &mut Memo,
) -> Verdict {
    match route(packet, settings, state, slot, &now, memo) {
        Ok(routed) => prepare(packet, routed, now(), &mut memo.copies),
        Err(verdict) => verdict,
    }
}

/// What [`settle_checksum`] and [`xdp`] come to for most packets: the usual shape, a known way, and
/// nothing to count. None for any other, which is then as it came.
#[inline(always)]
pub fn express<P: Packet + ?Sized>(
    packet: &mut P,
    settings: &impl Settings,
    state: &mut impl State,
    slot: impl FnOnce() -> Option<Slot>,
    now: impl FnOnce() -> Time,
    copies: &mut Copies,
) -> Option<Verdict> {
    let datagram = ip::usual(packet).filter(|it| plan::refusal(&it.source, it.ttl).is_none())?;
    let flow = Flow { datagram: &datagram, port: datagram.udp_port(packet), arrival: slot()? };
    let way = flow.known_way(settings, state)?;
    let is_plain = way.refusal().is_none()
        && !way.is_followed()
        && datagram.length <= way.smallest_mtu
        && flow.port != SIGNALLING_PORT
        && offload::unfinished(packet, Glance::USUAL).is_none();
    is_plain.then_some(())?;
    Some(prepare(packet, (datagram, flow.arrival, way), now(), copies))
}

/// The ingress stage where the kernel forwards: it passes or drops.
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
        watch::note(packet, &datagram, state, &slot);
        let rule = |port| {
            let rules = settings.rules(&datagram.destination)?;
            rules.reliable(&datagram.source, port).map(|rule| rule.cached != 0)
        };
        repair::arrive(packet, &datagram, settings, state, (slot()?, rule), now, nak)
    };
    if packet.has_hidden_tag() { Verdict::Pass } else { ended().unwrap_or(Verdict::Pass) }
}
