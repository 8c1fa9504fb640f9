//! The round-trip time to the next PGM node upstream (upRTT), as a router or a receiver measures
//! it.
//!
//! The names are those of Moritani and Atsumi. srcRTT is the round-trip time to the source, and
//! supRTT is the longest upRTT among the nodes directly below one node.

use std::time::Duration;

use router_common::repair::Rtt;
use router_common::units::Time;

use super::packet::Timing;

/// How many probes a node sends when it joins a session. The first measures upRTT, the second
/// reports it upstream, and the third brings back supRTT.
const FIRST_PROBES: u8 = 3;
/// While the answers to probes do not know srcRTT yet, more probes are sent, up to this many in
/// all.
const MOST_PROBES: u8 = 8;
/// The time between the probes that a node sends when it joins a session.
const PROBE_SPACING: Duration = Duration::from_millis(300);
/// How long an answer is awaited while the round-trip time is unknown.
const FIRST_PATIENCE: Duration = Duration::from_millis(200);
/// The time that the node upstream may take to answer.
const SLACK: Duration = Duration::from_millis(20);
/// The wait for an answer doubles after each timeout, but at most this many times.
const MOST_DOUBLINGS: u8 = 3;

/// How long to wait for an answer from a node that is `rtt` away, after this many `timeouts` in a
/// row.
pub(super) fn patience(rtt: Rtt, timeouts: u8) -> Duration {
    rtt.get().map_or(FIRST_PATIENCE, |rtt| rtt * 5 / 4 + SLACK)
        * (1 << timeouts.min(MOST_DOUBLINGS))
}

/// Measures upRTT in one session.
#[derive(Debug)]
pub(super) struct Uplink {
    id: u32,
    flags: u8,
    /// If set, probes go on at this interval and are the only measurement. This is the baseline
    /// that the paper compares with.
    probe_interval: Option<Duration>,
    pub(super) rtt: Rtt,
    pub(super) samples: u64,
    pub(super) probes: u64,
    probes_wanted: u8,
    next_probe: Time,
    /// The timeouts since the last measurement. Each lengthens the wait, because a longer round
    /// trip can be measured only by waiting longer.
    timeouts: u8,
}

impl Uplink {
    pub(super) fn new(id: u32, flags: u8, probe_interval: Option<Duration>) -> Self {
        Self {
            // An id of zero is reserved for timing options that echo no node.
            id: id.max(1),
            flags,
            probe_interval,
            rtt: Rtt::UNKNOWN,
            samples: 0,
            probes: 0,
            probes_wanted: FIRST_PROBES,
            next_probe: Time::ZERO,
            timeouts: 0,
        }
    }

    fn stamp(&self, now: Time) -> Timing {
        let (flags, id, timestamp) = (self.flags, self.id, micros(now));
        Timing { flags, id, timestamp, link: self.rtt, source: Rtt::UNKNOWN }
    }

    /// The timing option for a NAK that is sent now, unless only probes are used for measuring.
    pub(super) fn stamp_nak(&self, now: Time) -> Option<Timing> {
        self.probe_interval.is_none().then(|| self.stamp(now))
    }

    pub(super) fn next_probe(&self) -> Option<Time> {
        let is_wanted = self.probe_interval.is_some() || self.probes < self.probes_wanted.into();
        is_wanted.then_some(self.next_probe)
    }

    /// The timing option for a probe, if a probe is due.
    pub(super) fn poll_probe(&mut self, now: Time) -> Option<Timing> {
        self.next_probe().filter(|&due| due <= now)?;
        self.probes += 1;
        self.next_probe = now + self.probe_interval.unwrap_or(PROBE_SPACING);
        Some(self.stamp(now))
    }

    /// Takes the answer to a probe.
    pub(super) fn handle_answer(&mut self, now: Time, timing: &Timing) {
        if timing.id == self.id && timing.source == Rtt::UNKNOWN {
            self.probes_wanted =
                (self.probes.min(MOST_PROBES.into()) as u8 + 1).clamp(FIRST_PROBES, MOST_PROBES);
        }
        self.handle_echo(now, timing);
    }

    /// Takes a NAK confirmation (NCF). A stock peer echoes no timing option, so its round trip is
    /// counted from `asked`: the time of the confirmed NAK, if that NAK was sent only once.
    pub(super) fn handle_confirmation(
        &mut self,
        now: Time,
        timing: Option<&Timing>,
        asked: Option<Time>,
    ) {
        match (timing, asked) {
            (Some(timing), _) => self.handle_echo(now, timing),
            (None, Some(asked)) if self.probe_interval.is_none() => {
                self.sample((now - asked).into());
            }
            (None, Some(_)) => self.timeouts = 0,
            (None, None) => {}
        }
    }

    /// Takes the time from a NACK of RIST to its retransmission. That includes the source's own delay, which
    /// varies, so the round trip follows it up at once, but down only slowly.
    pub(super) fn handle_retransmission(&mut self, rtt: Rtt) {
        let faded =
            if self.rtt == Rtt::UNKNOWN { Rtt::ZERO } else { Rtt(self.rtt.0 - self.rtt.0 / 16) };
        self.sample(rtt.max(faded));
    }

    fn handle_echo(&mut self, now: Time, timing: &Timing) {
        let rtt = Rtt(micros(now).wrapping_sub(timing.timestamp));
        if timing.id == self.id && rtt <= Rtt::LONGEST {
            self.sample(rtt);
        }
    }

    fn sample(&mut self, rtt: Rtt) {
        (self.rtt, self.samples, self.timeouts) = (rtt, self.samples + 1, 0);
    }

    /// Notes that a NAK was not confirmed in time.
    pub(super) fn handle_timeout(&mut self) {
        self.timeouts = self.timeouts.saturating_add(1);
    }

    /// How long to wait for the confirmation of a NAK (NAK_RPT_IVL in RFC 3208).
    pub(super) fn patience(&self) -> Duration {
        patience(self.rtt, self.timeouts)
    }
}

fn micros(time: Time) -> u32 {
    (time - Time::ZERO).as_micros() as u32
}
