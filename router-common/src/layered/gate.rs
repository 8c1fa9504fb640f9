//! The gate of one stream at one output: which packets pass, and with which numbers.

use bytemuck::Zeroable;

use super::bundle;
use super::packet_info::PacketInfo;
use super::room::Room;
use crate::maps::layered::{
    BudgetUse, FrameFilter, FrameVerdict, Gate, GateKey, Limit, Numbering, SourceState, TRACKS,
};
use crate::maps::{Link, Reason};
use crate::verifier::{self, verified_apart};
use crate::wire::video::Flags;

impl Gate {
    /// A gate that goes on with `numbering`, for the source that its stream has been
    /// [resumed](super::Stream::resume) with.
    pub(super) fn resumed(numbering: Numbering) -> Self {
        let mut gate = Self::zeroed();
        gate.sources[0] = SourceState { numbering, generation: 1, ..SourceState::zeroed() };
        gate
    }

    /// The verdict on a packet. If it passes, `info` has its new numbers. `limit` looks up the
    /// gate's limit, and is called only when a frame has to be judged.
    #[inline(always)]
    pub(super) fn decide(
        &mut self,
        info: &mut PacketInfo,
        link: &Link,
        limit: impl FnOnce(&GateKey) -> Limit,
    ) -> Result<(), Reason> {
        let source = self.source(info);
        if source.generation != info.class.generation.into() {
            *source = SourceState::zeroed();
            source.generation = info.class.generation.into();
        }
        let is_video = !info.class.packet.intersects(Flags::FOREIGN | Flags::FEC);
        info.was_judged = (is_video && !source.filter.is_settled(&info.class)).into();
        if info.was_judged != 0 {
            info.limit = limit(&info.key);
            let source = &mut self.sources[verifier::index::<TRACKS>(info.class.track)];
            judge(&mut source.filter, &mut self.budget_use, &self.passed.bytes, info, link);
        }
        pass(self, info, link);
        info.verdict.result()
    }

    /// Counts a packet that has lost some or all of its `bytes` by this `verdict`.
    #[inline(always)]
    pub(super) fn count_dropped(&mut self, verdict: FrameVerdict, bytes: u32) {
        self.thinned.add_atomically(bytes);
        if verdict.is_cut() {
            self.cut.add_atomically(bytes);
        }
    }

    /// Counts a packet that has its verdict.
    #[inline(always)]
    pub(super) fn count(&mut self, info: &PacketInfo) {
        if info.verdict.passes() {
            self.passed.add_atomically(info.whole_size());
        } else {
            self.count_dropped(info.verdict, info.whole_size());
        }
    }

    #[inline(always)]
    pub(super) fn source(&mut self, info: &PacketInfo) -> &mut SourceState {
        &mut self.sources[verifier::index::<TRACKS>(info.class.track)]
    }
}

verified_apart! {
    /// Decides about the frame of a packet, as far as the packets that have come of it allow.
    /// `passed` is the running total of the bytes that have passed its gate.
    pub(super) fn judge(filter: &mut FrameFilter, budget_use: &mut BudgetUse, passed: &u64, info: &mut PacketInfo, link: &Link) {
        budget_use.settle(*passed, info);
        let verdict = filter.judge(info, Room::new(link, budget_use, info, filter.overflow));
        budget_use.follow(info, verdict);
    }

    /// Gives a packet its verdict and its numbers, and counts it.
    fn pass(gate: &mut Gate, info: &mut PacketInfo, link: &Link) {
        gate.source(info).pass(info, link);
        gate.count(info);
    }
}

impl SourceState {
    /// Gives a packet the verdict that follows from the one on its frame, and its new numbers.
    #[inline(always)]
    fn pass(&mut self, info: &mut PacketInfo, link: &Link) {
        let flags = info.class.packet;
        let mut verdict = if flags.contains(Flags::FEC) {
            if self.numbering.keeps_protected(info) {
                FrameVerdict::PASSED
            } else {
                FrameVerdict::dropped(Reason::StaleFec)
            }
        } else if flags.contains(Flags::FOREIGN) {
            FrameVerdict::PASSED
        } else {
            self.filter.verdict_on_packet(&info.class)
        };
        if verdict.passes() && self.numbering.has_closed(info) {
            verdict = FrameVerdict::dropped(Reason::Thinned);
        }
        info.verdict = bundle::overrule(info, verdict, &mut self.filter);
        if info.verdict.passes()
            && link.would_overflow(
                &info.queue,
                info.cutting.steady_backlog,
                info.now,
                info.whole_size(),
            )
        {
            self.filter.overflow.add(info.class.frame);
        }
        if info.classifier.rewrites() {
            self.numbering.renumber(info, self.filter.is_spliced(&info.class));
        }
        info.tracking.handle_gate(self.numbering.sequence.offset());
    }
}
