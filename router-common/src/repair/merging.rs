//! Merging the NAKs for one packet: who is waiting for its repair. Those NAKs come from many
//! interfaces, so CPUs race here.

use core::time::Duration;

use crate::atomic;
use crate::maps::repair::{RecentEvent, Repair};
use crate::maps::{Outputs, Slot};
use crate::units::Time;

/// An interface gets only one NCF for a packet in this time, because every NCF restarts its
/// receivers' wait.
const CONFIRM_INTERVAL: Duration = Duration::from_millis(50);

/// In `interest`: the controller has asked upstream, and has had no confirmation.
const UNCONFIRMED: u64 = 1;
/// In `interest`: the controller has asked upstream, and the repair has not come.
const UNREPAIRED: u64 = 2;

impl RecentEvent {
    /// Notes that the event has happened on `slot`, and returns whether that is new in this period.
    /// If the last period is over, one begins that lasts `until`. A race with another CPU can only
    /// make an event seem new twice.
    #[inline(always)]
    fn add(&mut self, now: Time, until: Time, slot: Slot) -> bool {
        if now > self.until {
            *self = Self { until, outputs: Outputs::NONE };
        }
        atomic::set(&mut self.outputs.0, Outputs::from(slot).0)
    }
}

/// What one sequence number in a NAK has changed in the repair state.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Asked {
    /// Whether no repair was expected yet, so that the request has to go upstream.
    pub(super) is_first: bool,
    /// Whether the NAK's interface was not yet waiting for the repair.
    pub(super) is_new_here: bool,
    /// Whether the NAK's interface is due an NCF.
    pub(super) needs_confirming: bool,
}

impl Repair {
    /// Forgets a request from before the source was `started` anew. Whoever waits goes on waiting, in case
    /// that was no restart after all.
    #[inline(always)]
    pub(super) fn forget_before(&mut self, started: Time) {
        if self.asked_at < started {
            (self.due, self.served.until) = (Time::ZERO, Time::ZERO);
        }
    }

    /// Takes a NAK for this packet from `slot`. If no repair was expected yet, it now is, by `due`.
    #[inline(always)]
    pub(super) fn ask(&mut self, now: Time, slot: Slot, due: Time) -> Asked {
        if now <= self.served.until && self.served.outputs.contains(slot) {
            // The NAK has crossed the repair on the link.
            return Asked::default();
        }
        // The interface joins the waiting ones before `due` is looked at, and a repair clears `due`
        // before it leaves. So a NAK that races with a repair is either served by it or asks anew.
        let is_new_here = atomic::set(&mut self.waiting.0, Outputs::from(slot).0);
        let is_first = self.expect(now, due);
        if is_first {
            self.interest = UNCONFIRMED | UNREPAIRED;
        }
        let until = now.after(CONFIRM_INTERVAL);
        let needs_confirming = self.confirmed.add(now, until, slot) | is_first | is_new_here;
        Asked { is_first, is_new_here, needs_confirming }
    }

    /// Whether a repair has been asked for and is not yet overdue.
    #[inline(always)]
    pub(super) fn is_expected(&self, now: Time) -> bool {
        now < self.due
    }

    /// Starts to expect the repair by `due`, unless it is expected already. Of the CPUs that race
    /// for that, one gets true.
    #[inline(always)]
    fn expect(&mut self, now: Time, due: Time) -> bool {
        let before = self.due;
        self.asked_at = now;
        now >= before && atomic::change(&mut self.due.0, before.0, due.0)
    }

    /// Takes an NCF for this packet from upstream, whoever has asked for it. Returns whether the
    /// controller was waiting for that confirmation.
    #[inline(always)]
    pub(super) fn confirm(&mut self, now: Time, due: Time) -> bool {
        self.expect(now, due);
        atomic::clear(&mut self.interest, UNCONFIRMED)
    }

    /// Takes the repair as it arrives. Returns whether the controller was waiting for it.
    #[inline(always)]
    pub(super) fn arrive(&mut self) -> bool {
        self.due = Time::ZERO;
        atomic::clear(&mut self.interest, UNCONFIRMED | UNREPAIRED)
    }

    /// Whether the repair is to leave by `slot`, because that was waiting for it. If so, NAKs from
    /// there are ignored until `crossed`.
    #[inline(always)]
    pub(super) fn serve(&mut self, now: Time, slot: Slot, crossed: Time) -> bool {
        let is_waiting = atomic::clear(&mut self.waiting.0, Outputs::from(slot).0);
        if is_waiting {
            self.served.add(now, crossed, slot);
        }
        is_waiting
    }
}
