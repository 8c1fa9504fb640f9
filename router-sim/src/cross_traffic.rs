//! Cross traffic on one link: frames that take its time and its queue, and go no further.

use std::ops::Range;
use std::time::Duration;

use router_common::units::{Rate, Time};

use crate::network::{Node, PortId, World};

/// The bytes of each frame of cross traffic.
const FRAME: u32 = 1000;

/// A node without links of its own, which sends filler frames by a port of another node.
pub struct CrossTraffic {
    port: PortId,
    rate: Rate,
    /// The time of the present burst, or of the next during a pause.
    burst: Range<Time>,
    /// The mean length of bursts and of pauses, if there is more than one burst.
    mean: Option<Duration>,
}

impl CrossTraffic {
    /// Makes traffic that is sent by `port` at `rate` during one `burst`.
    pub fn steady(port: PortId, rate: Rate, burst: Range<Time>) -> Self {
        Self { port, rate, burst, mean: None }
    }

    /// Makes traffic that is sent by `port` at `rate` in bursts. Bursts and pauses have exponentially
    /// distributed lengths with the given `mean`, and a pause comes first.
    pub fn bursty(port: PortId, rate: Rate, mean: Duration) -> Self {
        Self { port, rate, burst: Time::ZERO..Time::ZERO, mean: Some(mean) }
    }
}

impl Node for CrossTraffic {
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
            world.send_by(self.port, vec![0; FRAME as usize]);
            world.wake_at(now + self.rate.time_for(FRAME), 0);
        } else {
            world.wake_at(self.burst.start, 0);
        }
    }
}
