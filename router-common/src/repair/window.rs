//! Following a source's window, which is the packets that it can send again.
//!
//! A source that is started anew may keep its session's name, and use the same numbers for other data.
//! Nothing in a packet says so, and a duplicate can look the same. So whatever might be a restart is
//! taken for one, and the mistake is made cheap: the cache forgets the session, and the earlier window
//! stays open to NAKs for a while.

use core::time::Duration;

use crate::maps::repair::{Arrivals, Protocol, Session};
use crate::units::Time;
use crate::verifier::verified_apart;
use crate::wire::pgm::Sequence;

/// How long after a restart NAKs are still taken for the window from before it.
const EARLIER_WINDOW: Duration = Duration::from_secs(10);
/// No packet is overtaken by one that was sent this much later.
const LONGEST_OVERTAKING: Duration = Duration::from_millis(100);
/// A repair that overtakes some data may show a trail that is this far ahead of the data's.
const TRAIL_SLACK: i32 = 64;
/// Nothing in RIST states the lead, so this many packets after the last that has arrived may have been sent.
const UNSEEN_IN_RIST: u32 = 64;

/// What one packet shows of its source's window.
#[derive(Clone, Copy)]
#[repr(C)]
pub(super) struct Sighting {
    pub(super) now: Time,
    pub(super) trail: Sequence,
    /// The packet's own number, or the lead that an SPM states.
    pub(super) number: Sequence,
}

impl Session {
    /// Starts on a new run of the source. The next packet sets the window.
    #[inline(always)]
    pub(super) fn restart(&mut self, now: Time) {
        if self.has_window != 0 {
            (self.earlier_trail, self.earlier_count) = (self.trail, self.window_size());
        }
        (self.started_at, self.has_window, self.is_finished) = (now, 0, 0);
        self.arrivals.clear();
    }

    /// Takes in the window as a packet shows it. Within one run, it only ever moves forward.
    #[inline(always)]
    pub(super) fn advance(&mut self, trail: Sequence, lead: Sequence) {
        if self.has_window == 0 {
            (self.trail, self.lead, self.has_window) = (trail, lead, 1);
            self.packets += 1;
        }
        let step = lead.since(self.lead);
        if step > 0 {
            self.packets += step as u64;
            self.missed += step as u64 - 1;
            self.lead = lead;
        }
        if trail.since(self.trail) > 0 {
            self.trail = trail;
        }
    }

    /// Whether the packet with this `number` has been sent and, as far as the record reaches, has not
    /// arrived.
    #[inline(always)]
    pub(super) fn is_missing(&self, number: Sequence) -> bool {
        (0..Arrivals::REACH).contains(&self.lead.since(number)) & !self.arrivals.contains(number)
    }

    /// Whether the packet with this `number` has reached the router, as far as the record tells.
    #[inline(always)]
    pub fn has_arrived(&self, number: Sequence) -> bool {
        (number.since(self.lead) <= 0) & !self.is_missing(number)
    }

    /// Whether an SPM with this `number` and `lead` is of a new run. The session's packet before it came
    /// at `silent_since`.
    #[inline(always)]
    pub(super) fn is_restarted_by_spm(
        &self,
        number: Sequence,
        lead: Sequence,
        silent_since: Time,
        now: Time,
    ) -> bool {
        let step = if self.has_path == 0 { 1 } else { number.since(self.path_number) };
        let is_overtaken = (step > 0) & !now.is_past(silent_since, LONGEST_OVERTAKING);
        (step < 0) | (lead.since(self.lead) < 0) & !is_overtaken
    }

    #[inline(always)]
    pub(super) fn window_size(&self) -> u32 {
        self.lead.since(self.trail).saturating_add(1).max(0) as u32
    }

    /// Whether the source may be able to repair the packet with this `number`.
    #[inline(always)]
    pub(super) fn holds(&self, now: Time, number: Sequence) -> bool {
        let unseen = UNSEEN_IN_RIST * u32::from(self.protocol() == Protocol::Rist);
        let is_present =
            (number.since(self.trail) as u32) < self.window_size().saturating_add(unseen);
        let is_earlier = (number.since(self.earlier_trail) as u32) < self.earlier_count;
        is_present | is_earlier & !now.is_past(self.started_at, EARLIER_WINDOW)
    }
}

verified_apart! {
    /// Takes a packet that its source sends for the first time.
    pub(super) fn take_original(session: &mut Session, sighting: &Sighting) {
        let Sighting { now, trail, number } = *sighting;
        let is_late = session.is_missing(number) & (number.since(session.trail) >= 0);
        let is_reused = (number.since(session.lead) < 0) & !is_late;
        let is_reopened = (number.since(session.lead) > 0) & (trail.since(session.trail) < -TRAIL_SLACK);
        if (session.has_window != 0) & (is_reused | is_reopened) {
            session.restart(now);
        }
        session.advance(trail, number);
        session.arrivals.add(number);
    }
}
