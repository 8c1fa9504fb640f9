//! The two steps of thinning, as the pipeline calls them: classifying a packet, and taking it
//! through a gate.

use bytemuck::Zeroable;

use super::bundle::{self, Bundle};
use super::later_fragments;
use super::packet_info::{self, PacketInfo};
use crate::maps::layered::{Class, FrameVerdict, Layer, Limit};
use crate::maps::{Link, Outputs, Reason, Settings, Slot, State};
use crate::verifier::{assign, repeat};
use crate::wire::Packet;

/// Classifies the packet that has been [located](PacketInfo::locate) in `info`, and adds it to its
/// stream's totals.
#[inline(never)]
pub(crate) fn classify<P: Packet + ?Sized>(
    packet: &P,
    settings: &impl Settings,
    state: &mut impl State,
    info: &mut PacketInfo,
) {
    (info.class, info.key.slot) = (Class::zeroed(), Slot::NONE);
    if !info.read(packet) {
        return;
    }
    let may_start = || info.header.is_dynamic() && settings.has_room(info.arrival);
    let Some(stream) = state.stream(&info.key.stream, may_start) else {
        if info.header.is_dynamic() {
            state.count(info.arrival, Reason::TableFull, info.size);
        }
        return;
    };
    stream.classify(info, |key| settings.limit(key).unwrap_or(Limit::OPEN));
    packet_info::find_numbers(info);
}

/// Takes a classified packet through the gate of `slot`, beyond which lies `link`. If the packet
/// passes, `info` has the numbers that close the gaps there. The error says why it is dropped.
#[inline(always)]
pub(crate) fn thin(
    info: &mut PacketInfo,
    slot: Slot,
    link: &Link,
    settings: &impl Settings,
    state: &mut impl State,
) -> Result<(), Reason> {
    (info.key.slot, info.renumbered) = (slot, info.numbers);
    if look_at_link(info, settings, state).is_none() {
        return Ok(());
    }
    let Some(gate) = state.gate(&info.key) else {
        state.count(slot, Reason::TableFull, info.size);
        return Ok(());
    };
    let verdict = gate.decide(info, link, |key| settings.limit(key).unwrap_or(Limit::OPEN));
    if info.fragment.is_first() {
        later_fragments::remember(info, slot, state);
    }
    tell_link(info, verdict, info.whole_size(), state);
    verdict
}

/// Copies into `info` what a gate needs to know of the link beyond it.
#[inline(always)]
pub(super) fn look_at_link(
    info: &mut PacketInfo,
    settings: &impl Settings,
    state: &mut impl State,
) -> Option<()> {
    assign(&mut info.queue, state.load(info.key.slot)?.queue);
    info.cutting = settings.cut_settings(info.key.slot);
    Some(())
}

/// Tells the other gates of the link, and the controller, of a gate's `verdict` on some `bytes`.
#[inline(always)]
pub(super) fn tell_link(
    info: &PacketInfo,
    verdict: Result<(), Reason>,
    bytes: u32,
    state: &mut impl State,
) {
    count_shed(info.key.slot, verdict, bytes, state);
    if info.was_judged != 0
        && let Some(load) = state.load(info.key.slot)
    {
        load.queue.take_verdicts(&info.queue);
    }
    if info.was_judged != 0
        && verdict == Err(Reason::Cut)
        && let Some(stream) = state.stream(&info.key.stream, || false)
    {
        stream.handle_cut(info.key.slot);
    }
}

/// Counts the `bytes` that a gate's `verdict` has kept off the link of `slot` for want of room.
#[inline(always)]
pub(super) fn count_shed(
    slot: Slot,
    verdict: Result<(), Reason>,
    bytes: u32,
    state: &mut impl State,
) {
    if matches!(verdict, Err(Reason::Shed | Reason::Cut))
        && let Some(load) = state.load(slot)
    {
        load.totals.shed_bytes += u64::from(bytes);
    }
}

/// For a located packet that has just arrived where the kernel forwards: the outputs that need not be
/// [noted](note_output), because its stream has only just left there.
///
/// The result is none unless the stream is being forwarded from the packet's input. The kernel may well
/// drop such a packet, which therefore must not change the stream's state.
#[inline(always)]
pub(crate) fn forwarded_to(
    info: &PacketInfo,
    channel_outputs: Outputs,
    state: &mut impl State,
) -> Option<Outputs> {
    let Some(stream) = state.stream(&info.key.stream, || false) else {
        return Some(channel_outputs).filter(|it| !it.is_empty());
    };
    let is_forwarded = (stream.arrival == info.arrival) & !stream.routed.get().is_empty();
    is_forwarded.then_some(Outputs(stream.routed.newest().0 & channel_outputs.0))
}

/// Notes that the kernel has routed a packet to `slot`, after ingress has classified it.
#[inline(always)]
pub(crate) fn note_output(info: &PacketInfo, slot: Slot, state: &mut impl State) {
    if let Some(stream) = state.stream(&info.key.stream, || false) {
        stream.routed.add(slot.into());
    }
}

/// Thins at TC egress: classifies a located packet unless ingress has, takes it through the gate of `slot`,
/// and rewrites it.
///
/// The datagrams of a bundle are all classified before the first meets the gate, so that the
/// packets ahead of a picture share its verdict.
#[inline(always)]
pub(crate) fn thin_in_place<P: Packet + ?Sized>(
    packet: &mut P,
    info: &mut PacketInfo,
    slot: Slot,
    link: &Link,
    settings: &impl Settings,
    state: &mut impl State,
) -> Result<(), Reason> {
    info.verdict = FrameVerdict::NONE;
    let bundle = Bundle::new(packet, info);
    let count = bundle.count().min(bundle::MOST_DATAGRAMS);
    if count > 1 {
        repeat(count, |index| {
            bundle.select(index, info);
            info.is_in_mixed_bundle |= u8::from(!bundle.is_like_first(packet, info));
            true
        });
    }
    let rounds_ahead = crate::verifier::opaque(if count > 1 { count as u64 } else { 0 }) as usize;
    repeat(rounds_ahead + count, |round| {
        let index = round.checked_sub(rounds_ahead);
        let start = bundle.select(index.unwrap_or(round), info);
        if !info.is_classified() {
            classify(packet, settings, state, info);
        }
        if index.is_some()
            && info.layer() != Layer::NONE
            && thin(info, slot, link, settings, state).is_ok()
            && info.renumbered != info.numbers
        {
            info.renumbered.write(packet, bundle.start(), start, info.inner_at());
        }
        true
    });
    bundle::verdict(info)?;
    if info.is_in_mixed_bundle == 0 {
        info.write_mark(packet);
    } else if info.layer() != Layer::NONE {
        state.count(slot, Reason::Bundled, packet.size());
    }
    Ok(())
}
