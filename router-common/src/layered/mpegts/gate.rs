//! The gate of a multiplex at one output: which TS packets stay, and with which counters.

use bytemuck::Zeroable;

use super::gap;
use super::multiplex::NULL_LAYER;
use crate::layered::mpegts_info::Outcome;
use crate::layered::packet_info::PacketInfo;
use crate::layered::{gate, room, thinning};
use crate::maps::layered::mpegts::{Marks, MultiplexGate, VIDEOS, VideoGate};
use crate::maps::layered::{BudgetUse, FrameVerdict, Layer, Limit, PictureOrder};
use crate::maps::{Link, Reason, Settings, Slot, State};
use crate::queue::Output;
use crate::units::Rate;
use crate::verifier::{self, repeat, verified_apart};
use crate::wire::mpegts::{Action, MOST_PACKETS, SLOTS};
use crate::wire::rtp::SEQUENCE_BITS;
use crate::wire::video::Flags;

/// The marks of the TS packets for which a gate has to look at its limit and its link.
const JUDGED: Marks = Marks::STARTS.union(Marks::REVISES).union(Marks::NULL);

/// Takes a classified datagram through the gate of `slot`, beyond which lies `link`. If anything is left
/// of it, `info` has the edit to make. The error says why nothing is left.
#[inline(never)]
pub(crate) fn thin(
    info: &mut PacketInfo,
    slot: Slot,
    link: &Link,
    settings: &impl Settings,
    state: &mut impl State,
) -> Result<(), Reason> {
    (info.key.slot, info.mpegts.outcome) = (slot, Outcome::zeroed());
    if thinning::look_at_link(info, settings, state).is_none() {
        return Ok(());
    }
    info.was_judged = info.mpegts.contents.marks.intersects(JUDGED).into();
    if info.was_judged != 0 {
        info.limit = settings.limit(&info.key).unwrap_or(Limit::OPEN);
    }
    let Some(gate) = state.multiplex_gate(&info.key) else {
        state.count(slot, Reason::TableFull, info.size);
        return Ok(());
    };
    open_gate(gate, info, link);
    if info.tracking.is_recorded() && gate.sequence.lead(info.numbers.sequence, SEQUENCE_BITS) > 1 {
        gap::meet_gap(gate, info);
    }
    if info.mpegts.outcome.is_duplicate == 0 {
        repeat(usize::from(info.mpegts.count).min(MOST_PACKETS), |index| {
            info.mpegts.index = index as u8;
            gate.pass_packet(info, link);
            true
        });
    }
    close_gate(gate, info);
    count(info, state)
}

/// Counts what the gate has made of the datagram, and returns the verdict on it.
#[inline(never)]
fn count(info: &PacketInfo, state: &mut impl State) -> Result<(), Reason> {
    let (left, verdict) = (info.mpegts.size_left(info.size), info.mpegts.outcome.verdict);
    let lost = info.size.wrapping_sub(left);
    let result = if lost == 0 { Ok(()) } else { verdict.result() };
    if let Some(gate) = state.gate(&info.key) {
        if left != 0 {
            gate.passed.add_atomically(left);
        }
        if lost != 0 {
            gate.count_dropped(verdict, lost);
        }
    }
    thinning::tell_link(info, result, lost, state);
    match result {
        Err(reason) if left != 0 => state.count(info.key.slot, reason, lost),
        result => return result,
    }
    Ok(())
}

/// Adds what the gate has left of the datagram to the load of its `output`.
#[inline(never)]
pub(crate) fn count_load(
    info: &PacketInfo,
    output: &Output<'_>,
    settings: &impl Settings,
    state: &mut impl State,
) {
    let (left, upper) = (info.mpegts.size_left(info.size), info.mpegts.upper_bytes(info.size));
    if upper != 0 {
        send(output, settings, state, upper, Part { is_upper: true, is_last: upper == left });
    }
    if upper != left {
        send(
            output,
            settings,
            state,
            left.wrapping_sub(upper),
            Part { is_upper: false, is_last: true },
        );
    }
}

/// One of the two parts in which a datagram counts as load.
#[derive(Clone, Copy)]
#[repr(C, align(2))]
struct Part {
    is_upper: bool,
    /// Whether the datagram counts as a packet with this part.
    is_last: bool,
}

#[inline(never)]
fn send(
    output: &Output<'_>,
    settings: &impl Settings,
    state: &mut impl State,
    bytes: u32,
    part: Part,
) {
    let layer = if part.is_upper { NULL_LAYER } else { Layer::BASE };
    output.send(settings, state, part.is_last.into(), bytes, layer);
}

impl MultiplexGate {
    #[inline(always)]
    fn open(&mut self, info: &mut PacketInfo, link: &Link) {
        let contents = &info.mpegts.contents;
        if self.epoch != contents.epoch.into() {
            (self.epoch, self.sequence) = (contents.epoch.into(), Zeroable::zeroed());
            // A video has a new generation after a restart, and so starts anew by itself.
            self.videos.iter_mut().for_each(|video| video.expected = 0);
        }
        let is_duplicate = core::mem::replace(&mut self.digest, contents.digest) == contents.digest
            && contents.marks.contains(Marks::VIDEO);
        if !is_duplicate {
            self.edits = Zeroable::zeroed();
        }
        let nulls = if !contents.marks.contains(Marks::NULL) {
            FrameVerdict::PASSED
        } else if info.limit.layer < NULL_LAYER {
            FrameVerdict::dropped(Reason::Thinned)
        } else if room::early_drop_layer(link, info) < NULL_LAYER {
            FrameVerdict::dropped(Reason::Shed)
        } else {
            FrameVerdict::PASSED
        };
        let overflows =
            link.would_overflow(&info.queue, info.cutting.steady_backlog, info.now, info.size);
        let outcome = &mut info.mpegts.outcome;
        (outcome.nulls, outcome.is_duplicate, outcome.overflows) =
            (nulls, is_duplicate.into(), overflows.into());
    }

    /// The state of the video that the TS packet in hand belongs to.
    #[inline(always)]
    fn video(&mut self, info: &mut PacketInfo) -> &mut VideoGate {
        &mut self.videos[verifier::index::<VIDEOS>(info.mpegts.role().video)]
    }

    /// Decides about the TS packet in hand.
    #[inline(always)]
    fn pass_packet(&mut self, info: &mut PacketInfo, link: &Link) {
        let role = *info.mpegts.role();
        let (mut verdict, mut setback) = (FrameVerdict::PASSED, 0);
        if role.marks.contains(Marks::VIDEO) {
            let video = self.video(info);
            if video.generation != role.generation {
                *video = VideoGate::zeroed();
                video.generation = role.generation;
            }
            follow_gap(video, info);
            if role.marks.intersects(Marks::STARTS | Marks::REVISES) {
                judge_picture(self, info, link);
            }
            let video = self.video(info);
            (verdict, setback) = (video.pass(role.marks, info), video.setback);
        } else if role.marks.contains(Marks::NULL) {
            verdict = info.mpegts.outcome.nulls;
        }
        let edit = &mut self.edits[info.mpegts.slot()];
        edit.setback = setback;
        if !verdict.passes() {
            edit.action =
                if role.marks.contains(Marks::TIMING) { Action::STRIP } else { Action::REMOVE };
            info.mpegts.outcome.verdict = verdict;
        }
    }

    /// Puts into `info` what the rules for RTP video need to judge the picture that the TS packet in hand
    /// starts or revises.
    #[inline(always)]
    fn present(&mut self, info: &mut PacketInfo) {
        self.video(info).expected = 0;
        let (pending, senders) =
            self.videos.iter().fold((0, verifier::opaque(1)), |(bytes, count), video| {
                let expected = u64::from(video.expected);
                (bytes + expected, count + (expected.wrapping_neg() >> 63))
            });
        let (is_start, earlier) =
            (info.mpegts.role().marks.contains(Marks::STARTS), self.video(info).verdict);
        let ts = &info.mpegts;
        let picture = &ts.contents.pictures[ts.slot()];
        (info.class, info.forecast, info.header.timestamp) =
            (picture.class, picture.forecast, picture.timestamp);
        info.surroundings = ts.contents.surroundings;
        // Pictures that arrive side by side share what the link drains meanwhile.
        (info.surroundings.pending, info.surroundings.pace) =
            (pending as u32, Rate(picture.pace.0.wrapping_mul(senders)));
        info.binding = if is_start {
            FrameVerdict::NONE
        } else if earlier == FrameVerdict::NONE {
            FrameVerdict::PASSED
        } else {
            earlier
        };
        (info.reader.content.order_field, info.numbers.inner) = (picture.order_field, picture.word);
    }

    #[inline(always)]
    fn judge(&mut self, info: &mut PacketInfo, link: &Link) {
        present(self, info);
        let video = &mut self.videos[verifier::index::<VIDEOS>(info.mpegts.role().video)];
        if !video.filter.is_settled(&info.class) {
            self.budget_use.reserved_at = video.reserved_at;
            admit_small(&mut self.budget_use, &self.passed, info, link);
            gate::judge(&mut video.filter, &mut self.budget_use, &self.passed, info, link);
            video.reserved_at = self.budget_use.reserved_at;
        }
        info.verdict = video.filter.verdict(&info.class);
        if info.binding != FrameVerdict::NONE && !info.binding.passes() {
            info.verdict = info.binding;
        }
        splice(video, info);
        (video.verdict, video.flags) = (info.verdict, info.class.frame);
        let forecast = &info.forecast;
        let is_key = info.class.frame.intersects(Flags::KEY | Flags::BEFORE_KEY);
        if info.verdict.passes() {
            video.expected = if is_key { forecast.key_bytes } else { forecast.frame_bytes };
        }
        let ts = &info.mpegts;
        let (picture, flips) =
            (&ts.contents.pictures[ts.slot()], info.renumbered.inner ^ info.numbers.inner);
        if flips != 0 && info.verdict.passes() {
            let edit = &mut self.edits[verifier::index::<SLOTS>(picture.word_packet)];
            (edit.flips, edit.flip_at) = (flips, picture.word_at);
        }
    }

    /// Works out the outcome from the edits, and gives the datagram its RTP sequence number.
    #[inline(always)]
    fn close(&mut self, info: &mut PacketInfo) {
        let ts = &mut info.mpegts;
        let (mut removed, mut upper, mut changes) = (0, 0, 0);
        for (edit, role) in self.edits.iter().zip(&ts.contents.roles).take(MOST_PACKETS) {
            let (action, layer) = (edit.action.rank(), u64::from(role.layer.0));
            removed += verifier::is_below(Action::STRIP.rank(), action);
            upper += (1 - verifier::is_below(Action::KEEP.rank(), action))
                & verifier::is_below(Layer::BASE.0.into(), layer);
            changes |= edit.bits();
        }
        (ts.outcome.removed, ts.outcome.upper, ts.editor.edit.packets) =
            (removed as u8, upper as u8, self.edits);
        let (number, left) = (info.numbers.sequence, ts.size_left(info.size));
        self.passed = self.passed.wrapping_add(left.into());
        ts.editor.edit.sequence = number;
        if ts.editor.edit.header_length == 0 {
            // Bare UDP has no numbers.
        } else if left == 0 || self.sequence.has_skipped(number) {
            self.sequence.skip(number, SEQUENCE_BITS);
            ts.outcome.removed = ts.count;
        } else {
            ts.editor.edit.sequence = self.sequence.keep(number, SEQUENCE_BITS);
        }
        ts.outcome.is_edited = ((changes != 0) | (ts.editor.edit.sequence != number)).into();
        ts.editor.edit.count = ts.count;
        info.tracking.handle_gate(self.sequence.offset());
    }
}

impl VideoGate {
    /// The verdict on a TS packet of the video, which has these `marks`.
    #[inline(always)]
    fn pass(&mut self, marks: Marks, info: &PacketInfo) -> FrameVerdict {
        if marks.contains(Marks::UNREADABLE) || self.verdict == FrameVerdict::NONE {
            (self.verdict, self.filter.is_cut) = (FrameVerdict::PASSED, 0);
        }
        if !marks.contains(Marks::PAYLOAD) {
            return FrameVerdict::PASSED;
        }
        if !self.verdict.passes() {
            self.setback = self.setback.wrapping_add(marks.contains(Marks::ADVANCES).into()) % 16;
            return self.verdict;
        }
        let rest = self.expected.saturating_sub(info.mpegts.packet_size);
        self.expected = if marks.contains(Marks::ENDS) { 0 } else { rest };
        if info.mpegts.outcome.overflows != 0 {
            self.filter.overflow.add(self.flags);
        }
        self.verdict
    }

    /// Works out the word with which a picture tells the decoder of a cut before it, as in RTP video.
    #[inline(always)]
    fn splice(&mut self, info: &mut PacketInfo) {
        let is_spliced = info.verdict == FrameVerdict::SPLICED;
        let splice_mask = info.mpegts.contents.pictures[info.mpegts.slot()].splice_mask;
        info.renumbered.inner = info.numbers.inner ^ if is_spliced { splice_mask } else { 0 };
        if !info.class.packet.contains(Flags::FIRST) {
            return;
        }
        if info.reader.content.order_field.mask != 0 {
            self.order.renumber(info, is_spliced);
        } else if info.verdict.passes() && info.class.frame.contains(Flags::KEY) {
            self.order = PictureOrder::zeroed();
        } else if info.verdict.passes() && !self.order.is_identity() {
            // With the count that it has come with, the picture would be decoded wrongly.
            info.verdict = self.filter.cut();
        }
    }
}

verified_apart! {
    fn open_gate(gate: &mut MultiplexGate, info: &mut PacketInfo, link: &Link) {
        gate.open(info, link);
    }

    fn close_gate(gate: &mut MultiplexGate, info: &mut PacketInfo) {
        gate.close(info);
    }

    fn follow_gap(video: &mut VideoGate, info: &mut PacketInfo) {
        video.follow_gap(info.mpegts.role());
    }

    fn present(gate: &mut MultiplexGate, info: &mut PacketInfo) {
        gate.present(info);
    }

    fn judge_picture(gate: &mut MultiplexGate, info: &mut PacketInfo, link: &Link) {
        gate.judge(info, link);
    }

    /// Lets a small unreferenced picture pass if it fits, and if the link is too narrow even for the
    /// referenced ones. The GOP will then be cut anyway, and leaving out such pictures hardly puts that off.
    fn admit_small(budget_use: &mut BudgetUse, passed: &u64, info: &mut PacketInfo, link: &Link) {
        let is_small = info.class.frame.contains(Flags::SMALL) & (info.binding == FrameVerdict::NONE);
        if is_small & info.limit.is_uncapped() & info.limit.budget().is_some() {
            budget_use.settle(*passed, info);
            if budget_use.takes_frame(link, info) {
                info.binding = FrameVerdict::PASSED;
            }
        }
    }

    fn splice(video: &mut VideoGate, info: &mut PacketInfo) {
        video.splice(info);
    }
}
