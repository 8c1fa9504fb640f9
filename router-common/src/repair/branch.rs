//! The credit of a branch, which is one PGM session at one output: how many more repairs it may ask
//! for.

use core::time::Duration;

use crate::maps::repair::{Branch, Session};
use crate::units::Time;

/// What one request costs. Each packet of the session earns one of these units.
const REQUEST: u64 = 2;
/// A branch earns one request in this time, even while the source is idle.
const TRICKLE: Duration = Duration::from_millis(5);
/// How many requests a branch can save up at the least.
const LEAST_BURST: u64 = 256;
/// A branch can also save up one request for every so many packets in the source's window, if that
/// comes to more.
const WINDOW_PART: u64 = 32;
/// A router below asks on behalf of many links, so it may ask for this many times as much as a
/// host.
const ROUTER_FACTOR: u64 = 4;
/// How long after a repair has left a NAK may still arrive that crossed it, beyond the branch's
/// measured round trip.
const CROSSING: Duration = Duration::from_millis(10);

impl Branch {
    /// How many requests the branch may pass on now.
    ///
    /// It earns half a request for each packet of the session. So whatever it asks for, the source
    /// keeps most of its rate, and never has a long queue of repairs ahead of another branch's.
    #[inline(always)]
    pub(super) fn credit(&mut self, now: Time, session: &Session, is_router: bool) -> u64 {
        let factor = if is_router { ROUTER_FACTOR } else { 1 };
        let trickled = now.0.saturating_sub(self.settled_at.0) / TRICKLE.as_nanos() as u64;
        let earned = session.packets.saturating_sub(self.settled_packets) + trickled * REQUEST;
        self.settled_at.0 += trickled * TRICKLE.as_nanos() as u64;
        self.settled_packets = session.packets;
        self.debt = self.debt.saturating_sub(earned * factor);
        let window = session.lead.since(session.trail).max(0) as u64;
        (LEAST_BURST.max(window / WINDOW_PART) * factor).saturating_sub(self.debt / REQUEST)
    }

    /// Takes the cost of `requests` from the branch's credit.
    #[inline(always)]
    pub(super) fn charge(&mut self, requests: u64) {
        self.debt += requests * REQUEST;
    }

    /// Counts a repair that is sent to the branch. Once the source has nothing else to send, each
    /// repair earns the next request.
    #[inline(always)]
    pub(super) fn count_repair(&mut self, session: &Session, is_local: bool) {
        self.repairs += 1;
        self.local_repairs += u64::from(is_local);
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
