//! A link's capacity, measured from how fast its qdisc drains while the qdisc is never empty.

use std::time::Duration;

use router_common::units::{Rate, Time};

use super::config::Qdisc;

/// One sample of the capacity covers this much busy time, which is several packets on a slow link.
const SAMPLE: Duration = Duration::from_millis(50);
/// How many samples the estimate averages over.
const SAMPLES: u32 = 8;
/// After a link has not been busy for this long, its capacity may have risen, so the estimate
/// starts to grow.
const DOUBT_AFTER: Duration = Duration::from_secs(1);
/// The fraction by which an estimate that is in doubt grows each second.
const GROWTH_PER_SECOND: f64 = 0.5;
/// An estimate that has grown to this many times the last measurement is dropped as meaningless.
const GIVE_UP_AT: u64 = 1000;

/// The estimate of one link's capacity.
#[derive(Debug, Default)]
pub(super) struct Capacity {
    estimate: Option<Rate>,
    /// The average of the latest samples. Unlike the estimate, it does not grow on an idle link.
    measured: Rate,
    samples: u32,
    previous: Option<(Time, Qdisc)>,
    last_busy: Time,
    /// The busy time that has been gathered towards the next sample.
    busy_time: Duration,
    /// The bytes that were sent during `busy_time`.
    busy_bytes: u64,
}

impl Capacity {
    pub(super) fn estimate(&self) -> Option<Rate> {
        self.estimate
    }

    /// The capacity at the last measurement, if there has been one.
    pub(super) fn measured(&self) -> Option<Rate> {
        Some(self.measured).filter(|&rate| rate != Rate::ZERO)
    }

    pub(super) fn handle_reading(&mut self, now: Time, qdisc: Option<Qdisc>, buffer: Option<f64>) {
        let Some(qdisc) = qdisc else {
            *self = Self::default();
            return;
        };
        let Some((then, before)) = self.previous.replace((now, qdisc)) else { return };
        let sent = qdisc.sent.saturating_sub(before.sent);
        let least = before.backlog.min(qdisc.backlog);
        // A fast link sends more than its whole buffer within a tick. Such a link counts as busy if
        // its queue was deep at both readings.
        let stayed_deep = buffer.is_some_and(|buffer| f64::from(least) > buffer / 4.0);
        if u64::from(before.backlog) > sent || stayed_deep {
            self.last_busy = now;
            self.add_busy(now - then, sent);
        } else if now - self.last_busy > DOUBT_AFTER {
            self.samples = 0;
            let growth = 1.0 + GROWTH_PER_SECOND * (now - then).as_secs_f64();
            let grown = self.estimate.map(|estimate| estimate.scaled(growth));
            self.estimate = grown.filter(|rate| rate.0 / GIVE_UP_AT < self.measured.0);
        }
    }

    fn add_busy(&mut self, time: Duration, bytes: u64) {
        self.busy_time += time;
        self.busy_bytes += bytes;
        if self.busy_time >= SAMPLE {
            let sample = Rate::of(self.busy_bytes, self.busy_time);
            (self.busy_time, self.busy_bytes) = (Duration::ZERO, 0);
            self.samples = (self.samples + 1).min(SAMPLES);
            let weight = 1.0 / f64::from(self.samples);
            self.measured = self.measured.scaled(1.0 - weight) + sample.scaled(weight);
            self.estimate = Some(self.measured);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::super::TICK;
    use super::*;

    #[test]
    fn a_busy_qdisc_gives_its_rate_and_an_idle_one_lets_the_estimate_grow() {
        let (mut capacity, mut now, mut sent) = (Capacity::default(), Time::ZERO, 0);
        let mut run = |ticks, backlog, bytes| {
            for _ in 0..ticks {
                (now, sent) = (now + TICK, sent + bytes);
                capacity.handle_reading(now, Some(Qdisc { backlog, sent, limit: None }), None);
            }
            capacity.estimate().map(|rate| (rate.0 + 500) / 1000)
        };
        assert_eq!(run(50, 0, 500), None);
        run(1, 9000, 500);
        assert_eq!(run(50, 9000, 1000), Some(800));
        assert!(run(300, 0, 500) > Some(1600));
        run(1, 9000, 500);
        assert!(run(100, 9000, 500).unwrap().abs_diff(400) < 20);
    }
}
