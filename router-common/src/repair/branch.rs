//! One session at one interface: what has been asked there, and how much more may be.

use core::time::Duration;

use bytemuck::{Pod, Zeroable};

use super::{AgeingMax, Session, Tsi};
use crate::interface::Slot;
use crate::units::Time;

/// Credit is counted in these parts of one request.
const REQUEST: u64 = 2;
/// A branch earns one request in this time, even from an idle source.
const TRICKLE: Duration = Duration::from_millis(5);
/// It can save up this many, or this part of the source's window if that is more.
const LEAST_BURST: u64 = 256;
const WINDOW_PART: u64 = 32;
/// A router asks for many links, so it may ask this many times as much as one of them.
const ROUTER_FACTOR: u64 = 4;
/// How long a NAK and a repair can cross on a link, beyond its measured round trip.
const CROSSING: Duration = Duration::from_millis(10);

/// A session and one of its outputs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Pod, Zeroable)]
#[repr(C)]
pub struct BranchKey {
    /// The session.
    pub tsi: Tsi,
    /// The output.
    pub slot: Slot,
    padding: [u8; 3],
}

impl BranchKey {
    /// The branch of `tsi` at `slot`.
    #[inline(always)]
    pub fn new(tsi: Tsi, slot: Slot) -> Self {
        Self { tsi, slot, padding: [0; 3] }
    }
}

/// The data plane's state of one session at one output. NAKs are counted by the numbers in them.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub struct Branch {
    /// All NAKs.
    pub naks: u64,
    /// Those that went on, upstream or to the cache.
    pub passed: u64,
    /// Those outside the source's window, or beyond the branch's credit.
    pub refused: u64,
    /// Those for a packet that the branch was not waiting for already.
    pub losses: u64,
    /// Repairs sent.
    pub repairs: u64,
    /// Those of them that came from the cache.
    pub local_repairs: u64,
    /// Repairs that the branch had not asked for.
    pub spared: u64,
    /// Packets of a file transfer that passed.
    pub kept: u64,
    /// Those whose priority was too low.
    pub outranked: u64,
    /// The longest round trip to the nodes next below (supRTT(Down)).
    pub longest_rtt: AgeingMax,
    /// What has been asked for and not yet earned back.
    debt: u64,
    settled_at: Time,
    settled_packets: u64,
}

impl Branch {
    /// How many requests it may pass on now.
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

    #[inline(always)]
    pub(super) fn charge(&mut self, requests: u64) {
        self.debt += requests * REQUEST;
    }

    /// Counts a repair. Once the source has nothing else to send, each earns the next.
    #[inline(always)]
    pub(super) fn count_repair(&mut self, session: &Session, is_local: bool) {
        self.repairs += 1;
        self.local_repairs += u64::from(is_local);
        if session.is_finished != 0 {
            self.debt = self.debt.saturating_sub(REQUEST);
        }
    }

    /// Until when NAKs can arrive that were sent before a repair that leaves now had come.
    #[inline(always)]
    pub(super) fn crossed(&self, now: Time) -> Time {
        Time(now.0 + CROSSING.as_nanos() as u64 + self.longest_rtt.get().nanos().unwrap_or(0))
    }
}
