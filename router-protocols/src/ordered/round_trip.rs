//! A smoothed round trip, and the timeouts that follow from it (RFC 6298).

use std::time::Duration;

use router_common::units::Time;

/// This much is added to every timeout, to allow for coarse timers and busy hosts.
const SLACK: Duration = Duration::from_millis(15);
/// The timeout while the round-trip time is unknown.
const FIRST_TIMEOUT: Duration = Duration::from_millis(200);
/// Repeated timeouts double up to this length, unless the first timeout is longer already.
const LONGEST_BACK_OFF: Duration = Duration::from_millis(200);
const LONGEST_SAMPLE: Duration = Duration::from_secs(2);

/// The timer of a packet that is repeated until it has its effect.
#[derive(Clone, Copy, Debug)]
pub(super) struct Retry {
    /// When the packet is sent next.
    pub(super) due: Time,
    /// How often the packet has been sent so far.
    pub(super) tries: u32,
}

/// The estimate of a round-trip time, which is unknown before the first sample.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct RoundTrip(Option<Estimate>);

#[derive(Clone, Copy, Debug, Default)]
struct Estimate {
    /// The smoothed round-trip time (SRTT).
    mean: Duration,
    /// The smoothed deviation of the samples from the mean (RTTVAR).
    spread: Duration,
}

impl RoundTrip {
    pub(super) fn record(&mut self, sample: Duration) {
        let sample = sample.min(LONGEST_SAMPLE);
        self.0 = Some(match self.0 {
            None => Estimate { mean: sample, spread: sample / 2 },
            Some(Estimate { mean, spread }) => Estimate {
                mean: (7 * mean + sample) / 8,
                spread: (3 * spread + mean.abs_diff(sample)) / 4,
            },
        });
    }

    pub(super) fn mean(self) -> Duration {
        self.0.unwrap_or_default().mean
    }

    /// How long to wait for an answer after so many earlier `tries`.
    pub(super) fn timeout(self, tries: u32) -> Duration {
        let first = self.0.map_or(FIRST_TIMEOUT, |it| it.mean + 4 * it.spread + SLACK);
        back_off(first, tries)
    }
}

/// The timeout after so many earlier `tries`, if it was `first` at the start.
pub(super) fn back_off(first: Duration, tries: u32) -> Duration {
    (first * (1 << tries.min(8))).min(LONGEST_BACK_OFF).max(first)
}
