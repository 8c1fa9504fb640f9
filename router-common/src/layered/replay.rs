//! Giving a retransmission the form that its packet has, or would have had, at one output.

use bytemuck::{Zeroable, must_cast, must_cast_ref};

use super::packet_info::PacketInfo;
use super::tracking::Turn;
use super::{history, mpegts};
use crate::maps::layered::mpegts::{VIDEOS, position};
use crate::maps::repair::{FormKind, FramesAtGap, HistoryHead, VideosAtGap};
use crate::maps::{Reason, Slot, State};
use crate::verifier::{self, assign, repeat, verified_apart};
use crate::wire::Packet;
use crate::wire::mpegts::{Action, MOST_PACKETS, PacketEdit, SLOTS};
use crate::wire::rewrite::set_payload_word;
use crate::wire::rtp;

/// Gives the packet in `info`, which [is replayed](super::tracking::Tracking::is_replayed), its form at
/// `slot`. The error says why it has none.
#[inline(always)]
pub(crate) fn replay<P: Packet + ?Sized>(
    packet: &mut P,
    info: &mut PacketInfo,
    slot: Slot,
    state: &mut impl State,
) -> Result<(), Reason> {
    info.tracking.branch.slot = slot;
    if !look_up(info, state)? {
        return Ok(());
    }
    let kind = info.tracking.form.kind;
    let is_done = if (kind == FormKind::RTP) | (kind == FormKind::RTP_GAP) {
        renumber(packet, info)
    } else {
        edit(packet, info)
    };
    is_done.ok_or(Reason::Malformed)
}

/// Copies the packet's form into `info`. Returns whether it has any other than the one that it comes in.
#[inline(never)]
fn look_up(info: &mut PacketInfo, state: &mut impl State) -> Result<bool, Reason> {
    let (tracking, number) = (&mut info.tracking, info.header.sequence);
    let is_recorded = |head: &HistoryHead| head.is_kept(tracking.lead) & !head.precedes(number);
    if !state.branch(&tracking.branch).is_some_and(|it| is_recorded(&it.history)) {
        return Ok(false);
    }
    let missing = if tracking.turn == Turn::AGAIN { Reason::SparedRepair } else { Reason::Thinned };
    assign(&mut tracking.form, history::form(state, &tracking.branch, number).ok_or(missing)?);
    Ok(true)
}

#[inline(never)]
fn renumber<P: Packet + ?Sized>(packet: &mut P, info: &PacketInfo) -> Option<()> {
    let (form, start) = (&info.tracking.form, info.rtp.start as usize);
    if form.kind == FormKind::RTP {
        return form.numbers.write(packet, start, 0, form.extent);
    }
    set_payload_word(packet, start, rtp::SEQUENCE, form.numbers.sequence)?;
    let FramesAtGap { before, after, between, .. } = must_cast_ref(&form.details);
    let frame = match info.header.timestamp {
        timestamp if timestamp == before.timestamp => before,
        timestamp if timestamp == after.timestamp => after,
        _ => between,
    };
    let payload = info.header.payload(&info.rtp.of(packet));
    if frame.is_written == 0 || payload.len() < usize::from(frame.at) + 2 {
        return Some(());
    }
    let at = payload.start.wrapping_sub(start) + usize::from(frame.at);
    set_payload_word(packet, start, at, frame.word)
}

#[inline(always)]
fn edit<P: Packet + ?Sized>(packet: &mut P, info: &mut PacketInfo) -> Option<()> {
    mpegts::is_editable(packet, info).then_some(())?;
    let (form, ts) = (&info.tracking.form, &mut info.mpegts);
    (ts.editor.edit.count, ts.editor.edit.sequence) = (ts.count, form.numbers.sequence);
    if form.kind == FormKind::MPEG_TS {
        (form.extent == ts.count.into()).then_some(())?;
        ts.editor.edit.packets = must_cast(form.details);
    } else {
        edit_for_gap(packet, info);
    }
    info.mpegts.editor.apply(packet)
}

/// Works out the edit for a datagram that its gate has never seen. Each video goes on as it was when the gate
/// met the gap.
#[inline(never)]
fn edit_for_gap<P: Packet + ?Sized>(packet: &P, info: &mut PacketInfo) {
    info.mpegts.outcome = Zeroable::zeroed();
    repeat(usize::from(info.mpegts.count).min(MOST_PACKETS), |index| {
        let ts = &mut info.mpegts;
        ts.index = index as u8;
        let is_loaded = ts.packets[0].load(packet, ts.editor.edit.packet_at(index)).is_some();
        edit_packet_for_gap(info);
        is_loaded
    });
    // The datagram's number has to be filled, or receivers would ask for it again and again.
    if info.mpegts.outcome.removed == info.mpegts.count {
        info.mpegts.editor.edit.packets[0].action = Action::NULLIFY;
    }
}

verified_apart! {
    /// Works out the edit for the TS packet in hand, which has been copied to the first place.
    fn edit_packet_for_gap(info: &mut PacketInfo) {
        let (videos, ts): (&VideosAtGap, _) = (must_cast_ref(&info.tracking.form.details), &mut info.mpegts);
        let (packet, mut edit) = (&ts.packets[0], PacketEdit::zeroed());
        let video = position(&videos.pids, packet.pid());
        if video < VIDEOS && packet.is_intact() {
            let video = verifier::index::<VIDEOS>(video);
            edit.setback = videos.counters[video];
            if videos.is_dropped[video] != 0 {
                edit.setback = packet.counter().wrapping_sub(edit.setback);
                edit.action = if packet.has_timing() { Action::STRIP } else { Action::REMOVE };
            }
        }
        ts.outcome.removed = ts.outcome.removed.wrapping_add((edit.action == Action::REMOVE).into());
        ts.editor.edit.packets[verifier::index::<SLOTS>(ts.index)] = edit;
    }
}
