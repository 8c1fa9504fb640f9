//! Remembering what thinning has made of each packet of a stream that is repaired.
//!
//! A gate renumbers its stream, so a NACK from beyond it names other numbers than the source's. And a
//! retransmission comes long after the gate has moved on. The history maps such numbers back, and holds
//! the form that the retransmission is to be [given](super::replay). It starts when the gate first changes a
//! packet, so a stream that goes whole costs no memory.

use bytemuck::{Zeroable, must_cast, must_cast_mut};

use super::packet_info::{InnerField, PacketInfo};
use super::renumbering::WINDOW;
use crate::maps::repair::{
    Branch, BranchKey, Form, FormKind, FrameEdit, FramesAtGap, HistoryHead, HistoryKey, HistoryPage,
};
use crate::maps::sizes::HISTORY_PACKETS;
use crate::maps::{Slot, State};
use crate::verifier::{self, assign, repeat, verified_apart};
use crate::wire::rtp;

/// The most packets of one gap that are recorded, which bounds the work for one packet.
const LONGEST_GAP: u16 = 1024;
/// The length of a history that no sequence number lies before.
const ENDLESS: u32 = 1 << 15;

impl HistoryKey {
    /// The keys of all pages that the history of `branch` can have.
    pub fn all(branch: BranchKey) -> impl Iterator<Item = Self> {
        (0..HISTORY_PACKETS / HistoryPage::PLACES as u32).map(move |page| Self { branch, page })
    }
}

impl Branch {
    /// Whether the branch has pages of history.
    pub fn has_history(&self) -> bool {
        self.history.length != 0
    }
}

impl HistoryHead {
    /// Whether the branch has a history, and its gate has kept up with the session's `lead`.
    #[inline(always)]
    pub(crate) fn is_kept(&self, lead: u16) -> bool {
        (self.length != 0) & (rtp::lead(lead, self.newest) < WINDOW)
    }

    /// Whether the packet with this `number` has left before the gate changed any.
    #[inline(always)]
    pub(super) fn precedes(&self, number: u16) -> bool {
        rtp::lead(self.newest, number) >= self.length as i32
    }
}

/// The page that holds the place of `number` in the history of `branch`.
#[inline(always)]
fn page<'a>(
    state: &'a mut impl State,
    branch: &BranchKey,
    number: u16,
    create: bool,
) -> Option<&'a mut HistoryPage> {
    let page = u32::from(number) % HISTORY_PACKETS / HistoryPage::PLACES as u32;
    state.history(&HistoryKey { branch: *branch, page }, create)
}

#[inline(always)]
fn place(number: u16) -> usize {
    verifier::index::<{ HistoryPage::PLACES }>(number)
}

/// The form of the packet that comes with this `number`; none if it has been dropped or forgotten.
#[inline(always)]
pub(super) fn form<'a>(
    state: &'a mut impl State,
    branch: &BranchKey,
    number: u16,
) -> Option<&'a Form> {
    let form = &page(state, branch, number, false)?.forms[place(number)];
    ((form.original == number) & (form.kind != FormKind::DROPPED)).then_some(form)
}

/// The source's number for the packet that has the number `sent` beyond a branch whose history
/// [is kept](HistoryHead::is_kept); none if no packet that is remembered has.
#[inline(always)]
pub(crate) fn original(
    state: &mut impl State,
    branch: &BranchKey,
    head: &HistoryHead,
    sent: u16,
) -> Option<u16> {
    if head.precedes(sent) {
        return Some(sent);
    }
    let original = page(state, branch, sent, false)?.originals[place(sent)];
    (form(state, branch, original)?.numbers.sequence == sent).then_some(original)
}

/// Records what the gate of `slot` has made of the packet in `info`, if its stream is repaired.
#[inline(always)]
pub(crate) fn record(info: &mut PacketInfo, slot: Slot, state: &mut impl State) {
    if info.tracking.is_recorded() && info.tracking.has_met_gate != 0 {
        (info.tracking.branch.slot, info.tracking.has_met_gate) = (slot, 0);
        record_at_branch(info, state);
    }
}

#[inline(never)]
fn record_at_branch(info: &mut PacketInfo, state: &mut impl State) {
    let Some(branch) = state.branch(&info.tracking.branch) else { return };
    if advance_head(&mut branch.history, info) == 0 {
        return;
    }
    // The packet itself comes last, after those that are missing before it.
    let missing = info.missing().min(LONGEST_GAP);
    repeat(usize::from(missing) + 1, |round| {
        describe_form(info, &(missing.wrapping_sub(round as u16)));
        let (branch, form) = (&info.tracking.branch, &info.tracking.form);
        if let Some(page) = page(state, branch, form.original, true) {
            assign(&mut page.forms[place(form.original)], form);
        }
        if form.kind != FormKind::DROPPED
            && let Some(page) = page(state, branch, form.numbers.sequence, true)
        {
            page.originals[place(form.numbers.sequence)] = form.original;
        }
        true
    });
}

impl PacketInfo {
    #[inline(always)]
    fn has_passed(&self) -> bool {
        if self.is_mpegts() { self.mpegts.size_left(self.size) != 0 } else { self.verdict.passes() }
    }

    /// How many packets are missing between the newest in the history and this one.
    #[inline(always)]
    fn missing(&self) -> u16 {
        (rtp::lead(self.numbers.sequence, self.tracking.head.newest) - 1).max(0) as u16
    }

    /// How much lower than they came the numbers just before this packet's would leave.
    #[inline(always)]
    fn shift_before(&self) -> u16 {
        let has_closed_own = !self.has_passed() & (self.tracking.shift != self.tracking.head.shift);
        self.tracking.shift.wrapping_sub(has_closed_own.into())
    }

    /// What is done to another packet of this packet's frame. In a frame that is dropped it is made void,
    /// since its number has to be filled. In VP8 that passes, it gets the frame's PictureID.
    #[inline(always)]
    fn frame_edit(&self) -> FrameEdit {
        let unchanged = FrameEdit { timestamp: self.header.timestamp, ..FrameEdit::zeroed() };
        if !self.verdict.passes() {
            let void = self.reader.codec.void_word();
            return void.map_or(unchanged, |word| FrameEdit { word, is_written: 1, ..unchanged });
        }
        let is_written = matches!(self.inner_field(), Some(InnerField::PictureId)).into();
        FrameEdit {
            word: self.renumbered.inner,
            at: self.reader.content.word_at as u8,
            is_written,
            ..unchanged
        }
    }
}

verified_apart! {
    /// Moves the `head` of a history on to the packet in `info`, which keeps a copy of the earlier head.
    /// Returns zero if the packet is not to be recorded.
    fn advance_head(head: &mut HistoryHead, info: &mut PacketInfo) -> u64 {
        let (number, has_passed) = (info.numbers.sequence, info.has_passed());
        if head.length == 0 {
            let is_edited = if info.is_mpegts() { info.mpegts.is_edited() } else { info.renumbered != info.numbers };
            if has_passed & !is_edited {
                return 0;
            }
            // A gate may have been at work since before its stream was repaired.
            let is_first_change = info.tracking.shift <= u16::from(!has_passed);
            (head.newest, head.length) = (number.wrapping_sub(1), if is_first_change { 0 } else { ENDLESS });
        }
        info.tracking.head = *head;
        let lead = rtp::lead(number, head.newest);
        if (1 - WINDOW..=0).contains(&lead) {
            // The number of a late packet that is dropped stays a gap, and has to be filled like one.
            return has_passed.into();
        }
        let length = if lead > 0 { (head.length + lead as u32).min(ENDLESS) } else { ENDLESS };
        *head = HistoryHead { newest: number, shift: info.tracking.shift, length, frame: head.frame };
        if !info.is_mpegts() {
            head.frame = info.frame_edit();
            let after = head.frame;
            let between = if info.verdict.is_cut() { info.tracking.head.frame } else { FrameEdit::zeroed() };
            let before = info.tracking.head.frame;
            *must_cast_mut(&mut info.tracking.gap) = FramesAtGap { before, after, between, padding: [0; 5] };
        }
        1
    }

    /// Works out the form of the packet that lies `back` numbers before the one in `info`.
    fn describe_form(info: &mut PacketInfo, back: &u16) {
        let (original, is_mpegts) = (info.numbers.sequence.wrapping_sub(*back), info.is_mpegts());
        let (shift, has_passed) = (info.shift_before(), info.has_passed());
        // A gate closes the start of a gap if it knows that it would have dropped those packets.
        let open = info.missing().saturating_sub(shift.wrapping_sub(info.tracking.head.shift));
        let (form, edit) = (&mut info.tracking.form, &info.mpegts.editor.edit);
        form.original = original;
        if *back > open || *back == 0 && !has_passed {
            form.kind = FormKind::DROPPED;
        } else if *back != 0 {
            form.kind = if is_mpegts { FormKind::MPEG_TS_GAP } else { FormKind::RTP_GAP };
            (form.numbers.sequence, form.details) = (original.wrapping_sub(shift), info.tracking.gap);
        } else if is_mpegts {
            (form.kind, form.numbers.sequence) = (FormKind::MPEG_TS, edit.sequence);
            (form.extent, form.details) = (edit.count.into(), must_cast(edit.packets));
        } else {
            (form.kind, form.numbers, form.extent) = (FormKind::RTP, info.renumbered, info.class.inner_at);
        }
    }
}
