//! Who is waiting for one packet. NAKs for it come from many interfaces, so CPUs race here.

use core::time::Duration;

use bytemuck::{Pod, Zeroable};

use super::{Sequence, Tsi};
use crate::atomic;
use crate::interface::{Outputs, Slot};
use crate::units::Time;

/// An interface gets one NCF for a packet in this time: every NCF restarts its receivers' wait.
const CONFIRM_INTERVAL: Duration = Duration::from_millis(50);

/// One packet of one session.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Pod, Zeroable)]
#[repr(C)]
pub struct RepairKey {
    /// The session.
    pub tsi: Tsi,
    /// The packet.
    pub number: Sequence,
}

/// The repair state of RFC 3208 for one packet.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub struct Repair {
    /// Until when the repair is expected, so that NAKs for it end here.
    pub due: Time,
    /// The interfaces that wait for it.
    pub waiting: Outputs,
    confirmed: Lately,
    served: Lately,
    /// Non-zero while the controller asks upstream.
    unconfirmed: u64,
}

/// The interfaces on which something has just happened.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
struct Lately {
    until: Time,
    outputs: Outputs,
}

impl Lately {
    /// Returns whether `slot` is new. A race with another CPU can only make it seem so twice.
    #[inline(always)]
    fn add(&mut self, now: Time, until: Time, slot: Slot) -> bool {
        if now > self.until {
            *self = Self { until, outputs: Outputs::NONE };
        }
        atomic::set(&mut self.outputs.0, Outputs::from(slot).0)
    }
}

/// What one number in a NAK has changed.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Asked {
    pub(super) is_first: bool,
    pub(super) is_new_here: bool,
    pub(super) needs_confirming: bool,
}

impl Repair {
    /// Takes a NAK from `slot`. If it is the first, the repair is expected by `due`.
    #[inline(always)]
    pub(super) fn ask(&mut self, now: Time, slot: Slot, due: Time) -> Asked {
        if now <= self.served.until && self.served.outputs.contains(slot) {
            // It crossed the repair on the link.
            return Asked::default();
        }
        // Joining comes before looking at `due`, and a repair clears `due` before it leaves. So a
        // NAK that races with a repair is either served by it or asks anew.
        let is_new_here = atomic::set(&mut self.waiting.0, Outputs::from(slot).0);
        let is_first = self.expect(now, due);
        if is_first {
            self.unconfirmed = 1;
        }
        let until = Time(now.0 + CONFIRM_INTERVAL.as_nanos() as u64);
        let needs_confirming = self.confirmed.add(now, until, slot) | is_first | is_new_here;
        Asked { is_first, is_new_here, needs_confirming }
    }

    /// Whether a repair is on its way.
    #[inline(always)]
    pub(super) fn is_expected(&self, now: Time) -> bool {
        now < self.due
    }

    /// Starts to expect the repair, unless that has begun. True for one CPU only.
    #[inline(always)]
    fn expect(&mut self, now: Time, due: Time) -> bool {
        let before = self.due;
        now >= before && atomic::change(&mut self.due.0, before.0, due.0)
    }

    /// Takes an NCF from above, whoever asked for it. Returns whether the controller waits for it.
    #[inline(always)]
    pub(super) fn confirm(&mut self, now: Time, due: Time) -> bool {
        self.expect(now, due);
        atomic::clear(&mut self.unconfirmed, 1)
    }

    /// Takes the repair as it arrives. Returns whether the controller is still asking for it.
    #[inline(always)]
    pub(super) fn arrive(&mut self) -> bool {
        self.due = Time::ZERO;
        atomic::clear(&mut self.unconfirmed, 1)
    }

    /// Whether the repair leaves by `slot`. If so, NAKs from there are stale until `crossed`.
    #[inline(always)]
    pub(super) fn serve(&mut self, now: Time, slot: Slot, crossed: Time) -> bool {
        let is_waiting = atomic::clear(&mut self.waiting.0, Outputs::from(slot).0);
        if is_waiting {
            self.served.add(now, crossed, slot);
        }
        is_waiting
    }
}
