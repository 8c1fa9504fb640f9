//! The per-CPU scratch memory, in which one stage of a program leaves its results for the next.

use bytemuck::{Pod, Zeroable};

use super::notes::{Fingerprint, Notes};
use super::replication::Replication;
use crate::maps::{Outputs, Settings};
use crate::repair::Nak;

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
        self.replication.notes.announce_copies(fingerprint, &self.replication.handoff);
    }

    /// What TC egress has been told.
    #[inline(always)]
    pub fn notes(&mut self) -> &mut Notes {
        &mut self.replication.notes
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
