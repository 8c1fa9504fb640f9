//! A gap in the datagrams of a multiplex that is repaired, as a gate meets it.
//!
//! The gate cannot wait for the retransmission. So it treats what is missing like what came just before: a
//! video that was passing passes, and one that was being dropped is dropped. In that case the gap may hide
//! the start of a picture that others refer to. The time stamp of the next picture tells, and the GOP is
//! then cut.

use bytemuck::must_cast_mut;

use crate::layered::packet_info::PacketInfo;
use crate::maps::layered::FrameVerdict;
use crate::maps::layered::mpegts::{Marks, MultiplexGate, Role, VIDEOS, Video, VideoGate};
use crate::maps::repair::VideosAtGap;
use crate::verifier::{self, mask, repeat, verified_apart};

impl Video {
    /// Takes the decoding time stamp of a PES packet that starts.
    #[inline(always)]
    pub(super) fn follow_decoding_time(&mut self, time: u32) {
        let (step, period) = (time.wrapping_sub(self.decoding_time), self.picture_period);
        self.decoding_time = time;
        if step != 0 {
            // Film that is shown with repeated fields has steps of one and a half periods.
            self.may_follow_lost |= u8::from(step / 7 >= period / 4);
            self.picture_period =
                if period == 0 { step } else { step.min(period.saturating_add(period / 16)) };
        }
    }
}

impl VideoGate {
    /// Takes a TS packet of the video, before its picture is judged.
    #[inline(always)]
    pub(super) fn follow_gap(&mut self, role: &Role) {
        let own = u8::from(role.marks.contains(Marks::ADVANCES));
        let missing = role.counter.wrapping_sub(self.counter).wrapping_sub(own);
        self.setback = self.setback.wrapping_add(missing & self.owes_setback.wrapping_neg()) % 16;
        (self.counter, self.pid, self.owes_setback) = (role.counter, role.pid, 0);
        let starts = mask(role.marks.contains(Marks::STARTS)) as u8;
        let follows_lost = mask(role.marks.contains(Marks::MAY_FOLLOW_LOST)) as u8;
        self.filter.is_cut |= self.may_have_dropped_start & starts & follows_lost;
        self.may_have_dropped_start &= !starts;
    }
}

verified_apart! {
    /// Notes what `gate` is doing with each video, as datagrams are missing before the one in `info`.
    pub(super) fn meet_gap(gate: &mut MultiplexGate, info: &mut PacketInfo) {
        let gap: &mut VideosAtGap = must_cast_mut(&mut info.tracking.gap);
        repeat(VIDEOS, |index| {
            let index = verifier::index::<VIDEOS>(index);
            let video = &mut gate.videos[index];
            let is_dropped = (video.verdict != FrameVerdict::NONE) & !video.verdict.passes();
            video.owes_setback |= u8::from(is_dropped);
            video.may_have_dropped_start |= u8::from(is_dropped);
            (gap.pids[index], gap.is_dropped[index]) = (video.pid, is_dropped.into());
            gap.counters[index] = if is_dropped { video.counter.wrapping_sub(video.setback) } else { video.setback };
            true
        });
    }
}
