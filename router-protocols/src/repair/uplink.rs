//! The round trip to the node above (upRTT), as a router or a receiver measures it.

use std::time::Duration;

use router_common::repair::Rtt;
use router_common::units::Time;

use super::packet::Timing;

/// The first probe measures upRTT, the second reports it, and the third brings back supRTT.
const FIRST_PROBES: u8 = 3;
/// Answers that do not know srcRTT yet are worth more probes, up to this many in all.
const MOST_PROBES: u8 = 8;
const PROBE_SPACING: Duration = Duration::from_millis(300);
/// How long an answer is awaited before anything is measured.
const FIRST_PATIENCE: Duration = Duration::from_millis(200);
/// What the other end may take to answer.
const SLACK: Duration = Duration::from_millis(20);
const MOST_DOUBLINGS: u8 = 3;

/// How long to wait for an answer from `rtt` away, after so many waits in vain.
pub(super) fn patience(rtt: Rtt, timeouts: u8) -> Duration {
    rtt.get().map_or(FIRST_PATIENCE, |rtt| rtt * 5 / 4 + SLACK)
        * (1 << timeouts.min(MOST_DOUBLINGS))
}

#[derive(Debug)]
pub(super) struct Uplink {
    id: u32,
    flags: u8,
    /// With this, probes go on for ever and are the only measurement: the paper's baseline.
    probe_interval: Option<Duration>,
    pub(super) rtt: Rtt,
    pub(super) samples: u64,
    pub(super) probes: u64,
    probes_wanted: u8,
    next_probe: Time,
    /// Since the last sample. A longer round trip can be measured only by waiting longer for it.
    timeouts: u8,
}

impl Uplink {
    pub(super) fn new(id: u32, flags: u8, probe_interval: Option<Duration>) -> Self {
        Self {
            // Zero is for options that echo nobody.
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

    /// The option for a NAK.
    pub(super) fn stamp_nak(&self, now: Time) -> Option<Timing> {
        self.probe_interval.is_none().then(|| self.stamp(now))
    }

    pub(super) fn next_probe(&self) -> Option<Time> {
        let is_wanted = self.probe_interval.is_some() || self.probes < self.probes_wanted.into();
        is_wanted.then_some(self.next_probe)
    }

    /// The option for a probe, if one is due.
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

    /// Takes an NCF. Stock peers echo nothing, so then it counts from `asked`: the time of the NAK
    /// that it confirms, if there was only one.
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

    fn handle_echo(&mut self, now: Time, timing: &Timing) {
        let rtt = Rtt(micros(now).wrapping_sub(timing.timestamp));
        if timing.id == self.id && rtt <= Rtt::LONGEST {
            self.sample(rtt);
        }
    }

    fn sample(&mut self, rtt: Rtt) {
        (self.rtt, self.samples, self.timeouts) = (rtt, self.samples + 1, 0);
    }

    /// Notes that an NCF did not come.
    pub(super) fn handle_timeout(&mut self) {
        self.timeouts = self.timeouts.saturating_add(1);
    }

    /// How long to wait for an NCF (NAK_RPT_IVL).
    pub(super) fn patience(&self) -> Duration {
        patience(self.rtt, self.timeouts)
    }
}

fn micros(time: Time) -> u32 {
    (time - Time::ZERO).as_micros() as u32
}
