//! What happens to a packet as it arrives.

use bytemuck::{Pod, Zeroable};

use crate::address::Address;
use crate::counter::Reason;
use crate::datagram::{Datagram, Other};
use crate::interface::{Interface, Outputs, Slot};
use crate::ip::Glance;
use crate::layered::{self, Label, Layer, Passage};
use crate::packet::Packet;
use crate::repair::Nak;
use crate::rule::RouteKey;
use crate::tables::{Settings, State};
use crate::units::Time;
use crate::verifier::opaque;
use crate::{offload, repair};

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
    /// It is a NAK for [`merge`].
    Merge,
}

/// What ingress tells the egress stage under XDP.
///
/// It travels in the two MAC addresses, which egress sets anyway. Per-CPU memory would not do,
/// because copies are sent in batches, and not every driver has room for XDP metadata.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C, packed(4))]
pub(crate) struct Handoff {
    pub(crate) outputs: Outputs,
    pub(crate) label: Label,
}

impl Handoff {
    #[inline(always)]
    fn write<P: Packet + ?Sized>(self, packet: &mut P) -> Option<()> {
        packet.store::<12>(0, bytemuck::cast(self))
    }

    #[inline(always)]
    pub(crate) fn read<P: Packet + ?Sized>(packet: &P) -> Option<Self> {
        packet.load::<12>(0).map(bytemuck::cast)
    }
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

/// The verdict on a NAK that [`feedback`] has described.
#[inline(always)]
pub fn merge<P: Packet + ?Sized>(
    packet: &mut P,
    settings: &impl Settings,
    state: &mut impl State,
    nak: &Nak,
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
    let (stage, mut nak) = (stage(frame), Nak::zeroed());
    if stage == Stage::None {
        return Verdict::Pass;
    }
    settle_checksum(frame, state, || Some(slot));
    if stage == Stage::Group {
        return xdp(frame, settings, state, || Some(slot), || now);
    }
    match feedback(frame, settings, state, slot, now, &mut nak) {
        Verdict::Merge => merge(frame, settings, state, &nak),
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

/// Lets the mechanisms see a packet to a group; the error is the verdict on one that ends here.
#[inline(always)]
fn follow<P: Packet + ?Sized>(
    packet: &P,
    datagram: &Datagram,
    settings: &impl Settings,
    state: &mut impl State,
    slot: Slot,
    now: impl FnOnce() -> Time,
) -> Result<(), Verdict> {
    repair::arrive(packet, datagram, settings, state, slot, now).map_err(|reason| {
        state.count(slot, reason, packet.size());
        Verdict::Drop
    })
}

/// Chooses a packet's outputs and counts the hop.
///
/// A packet that has nowhere to go is passed, because a socket on the router may want it.
#[inline(always)]
fn route<P: Packet + ?Sized>(
    packet: &mut P,
    datagram: &Datagram,
    settings: &impl Settings,
    state: &mut impl State,
    slot: Slot,
) -> Verdict {
    let Some(arrival) = settings.interface(slot) else { return Verdict::Pass };
    let mut outputs = match outputs(datagram, settings, arrival, slot) {
        Ok(outputs) => outputs,
        Err(reason) => {
            state.count(slot, reason, packet.size());
            return if reason == Reason::ReversePath { Verdict::Drop } else { Verdict::Pass };
        }
    };
    if layered::is_announcement(packet, datagram, settings) {
        return Verdict::Pass;
    }
    if datagram.length > arrival.smallest_mtu {
        for output in outputs.iter() {
            if settings
                .interface(output)
                .is_some_and(|it| opaque(datagram.length.into()) > it.mtu.into())
            {
                state.count(output, Reason::TooBig, packet.size());
                outputs.0 = opaque(outputs.without(output).0);
            }
        }
    }
    if outputs.is_empty() || datagram.lower_ttl(packet).is_none() {
        return Verdict::Pass;
    }
    Verdict::Forward(outputs)
}

#[inline(always)]
fn outputs(
    datagram: &Datagram,
    settings: &impl Settings,
    arrival: &Interface,
    slot: Slot,
) -> Result<Outputs, Reason> {
    let &Datagram { source, destination: group, .. } = datagram;
    if datagram.ttl <= 1 {
        return Err(Reason::Ttl);
    }
    if source.is_link_local() {
        return Err(Reason::LinkLocal);
    }
    let from_its_source = match settings.reverse_path(&source) {
        Some(sides) => sides.contains(slot),
        None => arrival.upstream != 0,
    };
    if !from_its_source {
        return Err(Reason::ReversePath);
    }
    let members = settings
        .route(&RouteKey { group, source })
        .or_else(|| settings.route(&RouteKey { group, source: Address::ANY }))
        .unwrap_or_default();
    let fixed = settings.rules(&group).map_or(Outputs::NONE, |rules| rules.outputs(&source));
    let outputs = (members | fixed | arrival.always).without(slot);
    if outputs.is_empty() { Err(Reason::NoMembers) } else { Ok(outputs) }
}

/// Readies a routed packet for replication under XDP: finds its layer once for all outputs, and
/// drops it if none of them wants that layer.
#[inline(always)]
fn prepare<P: Packet + ?Sized>(
    packet: &mut P,
    datagram: &Datagram,
    settings: &impl Settings,
    state: &mut impl State,
    passage: Passage,
) -> Verdict {
    let Passage { arrival, outputs, .. } = passage;
    let label = layered::classify(packet, datagram, settings, state, passage);
    if layered::thin(packet, datagram, settings, state, label, Slot::NONE, Layer::TOP).is_err() {
        state.count(arrival, Reason::Unwanted, packet.size());
        return Verdict::Drop;
    }
    Handoff { outputs, label }.write(packet).map_or(Verdict::Drop, |()| Verdict::Forward(outputs))
}

/// The ingress stage up to the copying, where weir forwards. The error is the verdict on a packet
/// that is not copied.
#[inline(always)]
pub fn tc<P: Packet + ?Sized>(
    packet: &mut P,
    settings: &impl Settings,
    state: &mut impl State,
    slot: impl FnOnce() -> Option<Slot>,
    now: impl Fn() -> Time,
) -> Result<(Datagram, Slot, Outputs), Verdict> {
    let (datagram, arrival) = parse(packet, state, slot)?;
    match route(packet, &datagram, settings, state, arrival) {
        Verdict::Forward(outputs) => {
            follow(packet, &datagram, settings, state, arrival, now)?;
            Ok((datagram, arrival, outputs))
        }
        verdict => Err(verdict),
    }
}

/// The ingress stage under XDP.
#[inline(always)]
pub fn xdp<P: Packet + ?Sized>(
    packet: &mut P,
    settings: &impl Settings,
    state: &mut impl State,
    slot: impl FnOnce() -> Option<Slot>,
    now: impl Fn() -> Time,
) -> Verdict {
    match tc(packet, settings, state, slot, &now) {
        Ok((datagram, arrival, outputs)) => {
            prepare(packet, &datagram, settings, state, Passage { now: now(), arrival, outputs })
        }
        Err(verdict) => verdict,
    }
}

/// The ingress stage where the kernel forwards: it passes or drops.
#[inline(always)]
pub fn kernel<P: Packet + ?Sized>(
    packet: &P,
    settings: &impl Settings,
    state: &mut impl State,
    slot: impl FnOnce() -> Option<Slot>,
    now: impl FnOnce() -> Time,
) -> Verdict {
    let ended =
        || follow(packet, &Datagram::parse(packet).ok()?, settings, state, slot()?, now).err();
    if packet.has_hidden_tag() { Verdict::Pass } else { ended().unwrap_or(Verdict::Pass) }
}
