//! The credit of a branch, which is one PGM session at one output: how many more repairs it may ask
//! for.

use core::time::Duration;

use crate::atomic;
use crate::maps::Settings;
use crate::maps::repair::{Branch, Session};
use crate::units::Time;
use crate::verifier::verified_apart;

/// What one request costs. Each packet of the session earns one of these units.
const REQUEST: u64 = 2;
/// A branch earns one request in this time, even while the source is idle.
const TRICKLE: Duration = Duration::from_millis(5);
/// What a packet earns besides, if it is lost above the router. That pays for two requests, since the
/// repair has the same way to come.
const LOSS_ABOVE: u64 = 2 * REQUEST;
/// A branch can save up a request for each packet in the source's window, but at least this many.
const LEAST_BURST: u64 = 256;
/// How long a branch can save up no more than that, and pays for asking again, once it has asked for a number that
/// makes no sense.
const DISTRUST: Duration = Duration::from_secs(1);
/// A branch may wait for the repairs of this part of the source's window at one time.
const WINDOW_PART: u64 = 8;
/// A branch may always wait for this many repairs at one time. Stock receivers ask about four times a
/// second and give up after ten seconds, so that is enough for 160,000 packets.
const LEAST_OUTSTANDING: u64 = 4096;
/// A branch may never wait for more than this part of all repairs that the router keeps track of, so that it cannot
/// push the others' out of the map.
const MAP_PART: u32 = 4;
/// A router below asks on behalf of many links, so it may ask for this many times as much as a
/// host.
const ROUTER_FACTOR: u64 = 4;
/// How long after a repair has left a NAK may still arrive that crossed it, beyond the branch's
/// measured round trip.
const CROSSING: Duration = Duration::from_millis(10);

/// What a branch may pass on now.
#[derive(Clone, Copy)]
pub(super) struct Credit {
    pub(super) requests: u64,
    /// Whether the branch pays one of those to ask again for a repair that is overdue.
    pub(super) pays_for_repeats: bool,
}

impl Credit {
    pub(super) const NONE: Self = Self { requests: 0, pays_for_repeats: false };
}

/// When a branch asks for credit, and for how many times a host's.
#[repr(C)]
struct Claim {
    now: Time,
    factor: u64,
    /// The most repairs that the map of repair state has room for from one branch.
    room: u64,
}

impl Branch {
    /// How many requests the branch may pass on now.
    ///
    /// After an outage it may ask for the whole window, a part at a time, so that the source's queue of
    /// repairs stays short for the other branches. Beyond that it earns half a request for each packet of
    /// the session. So whatever it goes on asking for, the source keeps most of its rate.
    #[inline(always)]
    pub(super) fn credit(
        &mut self,
        now: Time,
        session: &Session,
        is_router: bool,
        settings: &impl Settings,
    ) -> Credit {
        let factor = if is_router { ROUTER_FACTOR } else { 1 };
        let claim = Claim { now, factor, room: (settings.tracked_repairs() / MAP_PART).into() };
        Credit {
            requests: credit(self, session, &claim),
            pays_for_repeats: self.is_distrusted(now),
        }
    }

    #[inline(always)]
    fn renew_credit(&mut self, session: &Session, &Claim { now, factor, room }: &Claim) -> u64 {
        let trickled = now.0.saturating_sub(self.settled_at.0) / TRICKLE.as_nanos() as u64;
        let earnings = session.packets + session.missed * LOSS_ABOVE;
        let earned = earnings.saturating_sub(self.settled_earnings) + trickled * REQUEST;
        self.settled_at.0 += trickled * TRICKLE.as_nanos() as u64;
        self.settled_earnings = earnings;
        self.debt = self.debt.saturating_sub(earned * factor);
        // Some repairs never come.
        self.outstanding = self.outstanding.saturating_sub(trickled);
        let window = u64::from(session.window_size());
        let burst = if self.is_distrusted(now) { LEAST_BURST } else { LEAST_BURST.max(window) };
        let saved = (burst * factor).saturating_sub(self.debt / REQUEST);
        let most_outstanding = (window / WINDOW_PART).min(room).max(LEAST_OUTSTANDING);
        saved.min(most_outstanding.saturating_sub(self.outstanding))
    }

    /// Takes the cost of `requests` from the branch's credit.
    #[inline(always)]
    pub(super) fn charge(&mut self, requests: u64) {
        self.debt += requests * REQUEST;
    }

    /// Charges the branch for `requests` whose repairs the router will see.
    #[inline(always)]
    pub(super) fn await_repairs(&mut self, requests: u64) {
        self.charge(requests);
        self.outstanding += requests;
    }

    /// Notes that the branch has asked for a number that no receiver can be missing.
    #[inline(always)]
    pub(super) fn distrust(&mut self, now: Time) {
        self.distrusted_until = now.after(DISTRUST);
    }

    #[inline(always)]
    fn is_distrusted(&self, now: Time) -> bool {
        now < self.distrusted_until
    }

    /// Counts a repair that is sent to the branch. Once the source has nothing else to send, each
    /// repair earns the next request.
    #[inline(always)]
    pub(super) fn count_repair(&mut self, session: &Session, is_local: bool) {
        atomic::add(&mut self.repairs, 1);
        self.outstanding = self.outstanding.saturating_sub(1);
        atomic::count_if(&mut self.local_repairs, is_local);
        if session.is_finished != 0 {
            self.debt = self.debt.saturating_sub(REQUEST);
        }
    }

    /// For a repair that leaves `now`, the time until which NAKs can arrive that were sent before
    /// it reached their senders.
    #[inline(always)]
    pub(super) fn crossed(&self, now: Time) -> Time {
        Time(now.0 + CROSSING.as_nanos() as u64 + self.longest_rtt.get().nanos().unwrap_or(0))
    }
}

verified_apart! {
    fn credit(branch: &mut Branch, session: &Session, claim: &Claim) -> u64 {
        branch.renew_credit(session, claim)
    }
}
