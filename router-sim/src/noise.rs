//! Cross traffic on one link: frames that take its time and its queue, and go no further.

use std::ops::Range;
use std::time::Duration;

use router_common::units::{Rate, Time};

use crate::network::{Exit, Node, World};

const FRAME: u32 = 1000;

/// A node without links that sends onto another's.
pub struct Noise {
    exit: Exit,
    rate: Rate,
    /// When it is on, now or next.
    burst: Range<Time>,
    /// The mean length of bursts and of pauses, if there is more than one burst.
    mean: Option<Duration>,
}

impl Noise {
    /// One burst.
    pub fn steady(exit: Exit, rate: Rate, burst: Range<Time>) -> Self {
        Self { exit, rate, burst, mean: None }
    }

    /// Bursts and pauses of exponential lengths, starting with a pause.
    pub fn bursty(exit: Exit, rate: Rate, mean: Duration) -> Self {
        Self { exit, rate, burst: Time::ZERO..Time::ZERO, mean: Some(mean) }
    }
}

impl Node for Noise {
    fn handle_frame(&mut self, _: &mut World<'_>, _: usize, _: Vec<u8>) {}

    fn handle_timeout(&mut self, world: &mut World<'_>, _: usize) {
        let now = world.now();
        if now >= self.burst.end {
            let Some(mean) = self.mean else { return };
            let mut length = || mean.mul_f64(-(1.0 - world.random().f64()).ln());
            let start = now + length();
            self.burst = start..start + length();
        }
        if self.burst.contains(&now) {
            world.send_by(self.exit, vec![0; FRAME as usize]);
            world.wake_at(now + self.rate.time_for(FRAME), 0);
        } else {
            world.wake_at(self.burst.start, 0);
        }
    }
}
