//! Metering what always passes beside the video of a multiplex, so that a gate can leave room for it.

use core::time::Duration;

use bytemuck::Zeroable;

use crate::maps::layered::mpegts::{SideTraffic, Surroundings};
use crate::units::{Rate, Time};

/// The time over which the rate is measured.
const PERIOD: Duration = Duration::from_millis(500);
/// What comes within this time counts as one burst.
const BURST: Duration = Duration::from_millis(20);
/// The burst that is expected before any has come. ffmpeg sends sound in PES packets of about this size.
const USUAL_BURST: u32 = 3500;

impl SideTraffic {
    /// Takes the `bytes` of one datagram that always pass.
    #[inline(always)]
    pub(super) fn add(&mut self, now: Time, bytes: u32) {
        if now.is_past(self.period_start, PERIOD) {
            let rate = Rate::of_nanos(self.period_bytes, now.0.wrapping_sub(self.period_start.0));
            // Sound comes in few bursts, so one period says little by itself.
            self.rate =
                Rate(if self.rate == Rate::ZERO { rate.0 } else { (3 * self.rate.0 + rate.0) / 4 });
            (self.period_start, self.period_bytes) = (now, 0);
            self.largest_burst -= self.largest_burst / 32;
        }
        if now.is_past(self.burst_start, BURST) {
            (self.burst_start, self.burst_bytes) = (now, 0);
        }
        self.period_bytes = self.period_bytes.saturating_add(bytes);
        self.burst_bytes = self.burst_bytes.saturating_add(bytes);
        self.largest_burst = self.largest_burst.max(self.burst_bytes);
    }

    #[inline(always)]
    pub(super) fn surroundings(&self) -> Surroundings {
        let side_burst = self.largest_burst.max(USUAL_BURST);
        Surroundings { side_rate: self.rate, side_burst, ..Surroundings::zeroed() }
    }
}
