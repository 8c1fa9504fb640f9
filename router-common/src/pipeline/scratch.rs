//! The per-CPU scratch memory, in which one stage of a program leaves its results for the next.

use bytemuck::{Pod, Zeroable};

use super::handoff::work;
use super::notes::{Awaited, Fingerprint, Progress};
use super::replication::Replication;
use crate::maps::{Outputs, Settings, Slot};
use crate::repair::Nak;
use crate::verifier::assign;

/// What one stage of a program leaves for the next. Each CPU has one, in a map, as it would not fit
/// BPF's stack.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[non_exhaustive]
#[repr(C)]
pub struct Scratch {
    /// The NAK or NCF that [`super::ingress::merge`] is to merge.
    pub nak: Nak,
    /// The routed packet whose outputs [`Replication::choose`] is to choose.
    pub replication: Replication,
}

impl Scratch {
    /// The outputs that get a copy of the packet which [`super::ingress::tc`] has just routed.
    #[inline(always)]
    pub fn outputs(&self) -> Outputs {
        self.replication.outputs
    }

    /// Whether the packet that has just been routed has to go to [`super::ingress::follow_pgm`].
    #[inline(always)]
    pub fn is_pgm(&self) -> bool {
        self.replication.decision.pgm_caching().is_some()
    }

    /// Whether the packet that has just been routed has to go to [`super::rist::follow`].
    #[inline(always)]
    pub fn is_rist(&self) -> bool {
        self.replication.decision.rist_caching().is_some()
    }

    /// Whether the packet that [`super::ingress::tc`] has just routed has to go on to the kernel as well.
    #[inline(always)]
    pub fn is_wanted_here(&self, settings: &impl Settings) -> bool {
        let Replication { decision, info, .. } = &self.replication;
        // Only a living controller learns of new listeners.
        let is_known =
            settings.interface(info.arrival).is_some_and(|it| it.link.is_fresh(info.now));
        decision.has_local_members() || !is_known || settings.has_listeners(info.arrival)
    }

    /// Tells TC egress what has been decided about the copies of the routed packet with this `fingerprint`.
    #[inline(always)]
    pub fn announce_copies(&mut self, fingerprint: Fingerprint) {
        let Replication { notes, handoff, .. } = &mut self.replication;
        let judged = if handoff.work == work::ASSIST { Outputs::NONE } else { handoff.outputs };
        notes.judged = Awaited::new(fingerprint, judged);
        notes.ready = if handoff.work == work::NOTHING { judged } else { Outputs::NONE };
        assign(&mut notes.handoff, handoff);
    }

    /// Tells TC egress that the copies have been made, but for one that may yet go to the output in `last`.
    #[inline(always)]
    pub fn end_copies(&mut self, last: Outputs) {
        let notes = &mut self.replication.notes;
        notes.ready = Outputs::NONE;
        notes.judged.keep(last);
    }

    /// Whether the frame of `size` bytes that TC egress is sending to `slot` is a copy that ingress is just making,
    /// and that needs nothing more.
    #[inline(always)]
    pub fn take_ready(&mut self, slot: Slot, size: u32) -> bool {
        let notes = &mut self.replication.notes;
        let is_ready = notes.ready.contains(slot) && notes.judged.may_be(slot, size);
        if is_ready {
            notes.ready = notes.ready.without(slot);
        }
        is_ready
    }

    /// Whether ingress may have made any [progress](Self::progress) with a frame of `size` bytes that TC egress
    /// is sending to `slot`.
    #[inline(always)]
    pub fn may_know(&self, slot: Slot, size: u32) -> bool {
        self.replication.notes.may_cover(slot, size)
    }

    /// How far ingress has got with the frame that TC egress is sending to `slot`. It can be asked only once.
    #[inline(always)]
    pub fn progress(&mut self, slot: Slot, fingerprint: Fingerprint) -> Progress {
        self.replication.notes.take(slot, fingerprint)
    }

    /// Notes that TC egress sends a frame that it has shortened to `slot` again. The device's qdisc would
    /// otherwise charge it its old length.
    #[inline(always)]
    pub fn resend(&mut self, slot: Slot, fingerprint: Fingerprint) {
        self.replication.notes.resent = Awaited::new(fingerprint, slot.into());
    }

    /// Whether the frame at TC egress belongs to a group.
    #[inline(always)]
    pub fn is_multicast(&self) -> bool {
        self.replication.has_channel != 0
    }

    /// Whether the frame at TC egress may be MPEG-TS.
    #[inline(always)]
    pub fn may_be_mpegts(&self) -> bool {
        self.replication.info.may_be_mpegts()
    }

    /// Whether the frame at TC egress belongs to a stream that is thinned or repaired, or may be a part of one.
    #[inline(always)]
    pub fn may_meet_gate(&self) -> bool {
        let info = &self.replication.info;
        info.is_located() | info.is_later_fragment() | info.tracking.is_replayed()
    }
}
