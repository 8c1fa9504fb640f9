//! Merging the NAKs for one packet: who is waiting for its repair. Those NAKs come from many
//! interfaces, so CPUs race here.

use core::time::Duration;

use bitflags::bitflags;
use bytemuck::Zeroable;

use crate::atomic;
use crate::maps::repair::{RecentEvent, Repair, Session};
use crate::maps::{Outputs, Slot};
use crate::units::Time;
use crate::verifier::mask;

/// An interface gets only one NCF for a packet in this time, because every NCF restarts its
/// receivers' wait.
const CONFIRM_INTERVAL: Duration = Duration::from_millis(50);

/// In `interest`: the controller has asked upstream, and has had no confirmation.
const UNCONFIRMED: u64 = 1;
/// In `interest`: the controller has asked upstream, and the repair has not come.
const UNREPAIRED: u64 = 2;

impl RecentEvent {
    /// Whether the event has happened on `slot` in a period that is not over at this `time`.
    #[inline(always)]
    fn holds(&self, time: Time, slot: Slot) -> bool {
        time <= self.until && self.outputs.contains(slot)
    }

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

bitflags! {
    /// What one sequence number in a NAK has changed in the repair state.
    #[derive(Clone, Copy, Debug)]
    pub(super) struct Asked: u64 {
        /// No repair was expected yet, so the request has to go upstream.
        const FIRST = 1;
        /// The NAK's interface was not yet waiting for the repair.
        const NEW_HERE = 1 << 1;
        /// The NAK's interface is due an NCF.
        const TO_CONFIRM = 1 << 2;
        /// The NAK repeats a request that has come to nothing. After the second such failure two NAKs do,
        /// after the third three, and so on.
        const REPEATED = 1 << 3;
        /// The packet's repair has never left by any interface.
        const UNSERVED = 1 << 4;
        /// The number is refused, and has changed nothing.
        const REFUSED = 1 << 5;
    }
}

impl Asked {
    /// One if `flag` is set, and otherwise zero. There is no branch in this for the verifier to follow.
    #[inline(always)]
    pub(super) fn count(self, flag: Self) -> u64 {
        self.bits() / flag.bits() % 2
    }

    #[inline(always)]
    fn when(self, condition: bool) -> Self {
        Self::from_bits_retain(self.bits() & mask(condition))
    }
}

impl Repair {
    /// Forgets a request from before the source was `started` anew. Whoever waits goes on waiting, in case
    /// that was no restart after all.
    #[inline(always)]
    pub(super) fn forget_before(&mut self, started: Time) {
        if self.asked_at < started {
            (self.due, self.served) = (Time::ZERO, Zeroable::zeroed());
        }
    }

    /// Puts off until `due` a repair that seems to wait in the source's queue. That is so if the source has
    /// confirmed it, and is still sending repairs that were requested no later. To ask again would only
    /// keep the source from that.
    #[inline(always)]
    pub(super) fn wait_in_queue(&mut self, session: &Session, now: Time, due: Time) {
        let is_source_busy =
            now.0.saturating_sub(session.repaired_at.0) < due.0.saturating_sub(now.0);
        let is_queued =
            (self.interest == UNREPAIRED) & (session.answered_up_to <= self.requested_at);
        if is_source_busy & is_queued & !self.is_expected(now) {
            self.due = due;
        }
    }

    /// Takes a NAK for this packet from `slot`. If no repair was expected yet, it now is, by `due`.
    /// The NAK's sender is known to have lacked the packet at some time after `lacked`.
    #[inline(always)]
    pub(super) fn ask(&mut self, now: Time, lacked: Time, slot: Slot, due: Time) -> Asked {
        if self.served.holds(lacked, slot) {
            // The NAK has crossed the repair.
            return Asked::empty();
        }
        // The interface joins the waiting ones before `due` is looked at, and a repair clears `due`
        // before it leaves. So a NAK that races with a repair is either served by it or asks anew.
        let is_new_here = atomic::set(&mut self.waiting.0, Outputs::from(slot).0);
        let is_first = self.expect(now, due);
        let is_repeated = if is_first {
            (self.interest, self.requested_at) = (UNCONFIRMED | UNREPAIRED, now);
            self.failures = if is_new_here { 0 } else { self.failures.saturating_add(1) };
            self.spare_naks = self.failures.saturating_sub(1);
            !is_new_here
        } else {
            let spare_naks = self.spare_naks;
            self.spare_naks = spare_naks.saturating_sub(1);
            spare_naks != 0
        };
        let until = now.after(CONFIRM_INTERVAL);
        let needs_confirming = self.confirmed.add(now, until, slot) | is_first | is_new_here;
        Asked::FIRST.when(is_first)
            | Asked::NEW_HERE.when(is_new_here)
            | Asked::TO_CONFIRM.when(needs_confirming)
            | Asked::REPEATED.when(is_repeated)
            | Asked::UNSERVED.when(self.served.until == Time::ZERO)
    }

    /// Whether [`Self::ask`] would find nothing to do for a NAK from `slot` at any time up to `latest`.
    #[inline(always)]
    pub(super) fn is_asked_already(&self, latest: Time, slot: Slot, session: &Session) -> bool {
        self.waiting.contains(slot)
            & self.is_expected(latest)
            & self.confirmed.holds(latest, slot)
            & (self.asked_at >= session.started_at)
            & (self.spare_naks == 0)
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

    /// Has the repair leave by `outputs` too, though they have not asked for it.
    #[inline(always)]
    pub(super) fn offer(&mut self, now: Time, outputs: Outputs) {
        self.asked_at = now;
        atomic::set(&mut self.waiting.0, outputs.0);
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
