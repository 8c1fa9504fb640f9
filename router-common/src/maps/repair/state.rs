//! The state of each packet for which a repair has been asked.

use bytemuck::{Pod, Zeroable};

use crate::maps::Outputs;
use crate::units::Time;
use crate::wire::pgm::{Sequence, Tsi};

/// The key of a [`Repair`]: one packet of one session.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Pod, Zeroable)]
#[repr(C)]
pub struct RepairKey {
    /// The session.
    pub tsi: Tsi,
    /// The packet's sequence number.
    pub number: Sequence,
}

/// Who is waiting for the repair of one packet. RFC 3208 calls this repair state.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub struct Repair {
    /// Until when the repair is expected. Further NAKs for the packet go no further before then.
    pub due: Time,
    /// The interfaces that have asked for the repair and not yet had it.
    pub waiting: Outputs,
    /// The interfaces that have lately had an NCF for the packet.
    pub(crate) confirmed: RecentEvent,
    /// The interfaces that have lately had the repair, and whose NAKs may have crossed it.
    pub(crate) served: RecentEvent,
    /// What the controller is waiting to hear of, as the bits that `repair::merging` names.
    pub(crate) interest: u64,
    /// When the repair was last asked for.
    pub(crate) asked_at: Time,
    /// When the last request for the repair went upstream.
    pub(crate) requested_at: Time,
    /// How often in a row the repair has been overdue.
    pub(crate) failures: u32,
    /// How many further NAKs count as repeated requests, before the repair is overdue again.
    pub(crate) spare_naks: u32,
}

/// The interfaces on which something has happened within a period that is not yet over.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub(crate) struct RecentEvent {
    pub(crate) until: Time,
    pub(crate) outputs: Outputs,
}
