//! What is known about a packet of a stream that is repaired, while it passes the gates.

use bytemuck::{Pod, Zeroable};

use crate::maps::repair::{BranchKey, Details, Form, HistoryHead};

/// The part of [`super::PacketInfo`] that only RIST needs.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub(crate) struct Tracking {
    /// The packet's session, and the output that the packet is at.
    pub(super) branch: BranchKey,
    /// The highest sequence number of the session.
    pub(super) lead: u16,
    /// How much lower the next numbers leave the latest gate than they come.
    pub(super) shift: u16,
    pub(super) turn: Turn,
    /// Non-zero if a gate has had the packet, and its form there is yet to be recorded.
    pub(super) has_met_gate: u8,
    padding: [u8; 6],
    /// A copy of the head of the branch's history.
    pub(super) head: HistoryHead,
    /// The form that is being recorded or given.
    pub(super) form: Form,
    /// What the latest gate of MPEG-TS has done at the gap before the packet, if there is one.
    pub(super) gap: Details,
}

/// When a packet comes, in the order of its stream.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
#[repr(transparent)]
pub(crate) struct Turn(u8);

impl Turn {
    /// The packet belongs to no stream that is repaired.
    pub(crate) const NONE: Self = Self(0);
    /// The packet goes through the gates.
    pub(crate) const DUE: Self = Self(1);
    /// The packet is MPEG-TS that has been overtaken. The gates have gone on without it, as if it were lost.
    pub(crate) const LATE: Self = Self(2);
    /// The packet is a retransmission.
    pub(crate) const AGAIN: Self = Self(3);
}

impl Tracking {
    /// Notes that a gate has had the packet, and now lowers numbers by `shift`.
    #[inline(always)]
    pub(super) fn handle_gate(&mut self, shift: u16) {
        (self.shift, self.has_met_gate) = (shift, 1);
    }

    /// Whether the packet is to be given the form that its number has at each output, and not to go through
    /// the gates.
    #[inline(always)]
    pub(crate) fn is_replayed(&self) -> bool {
        self.turn.0 >= Turn::LATE.0
    }

    /// Whether the packet's form at each gate is to be recorded.
    #[inline(always)]
    pub(crate) fn is_recorded(&self) -> bool {
        self.turn == Turn::DUE
    }
}
