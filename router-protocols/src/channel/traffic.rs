//! The rate of one channel, and where it goes.

use std::time::Duration;

use router_common::channel::Channel;
use router_common::maps::{Counter, Outputs, Slot};
use router_common::units::{Rate, Time};

use crate::meter::Meter;

/// The window of a channel's present rate. This much of most video holds a key frame.
const RECENT: Duration = Duration::from_secs(2);
/// The window of a channel's mean rate, over which the scenes of a video even out.
const LONG: Duration = Duration::from_secs(10);
/// A channel that has been silent for this long has stopped.
const SILENCE: Duration = Duration::from_secs(1);

/// What arrives of one channel.
#[derive(Debug)]
pub struct Traffic {
    reading: Channel,
    /// When the channel started, or started again after a silence.
    started: Time,
    is_silent: bool,
    meter: Meter<Counter>,
}

/// The rate of a channel over two windows.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Rates {
    pub(super) recent: Rate,
    pub(super) mean: Rate,
}

impl std::ops::Add for Rates {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self { recent: self.recent + other.recent, mean: self.mean + other.mean }
    }
}

impl Traffic {
    pub(super) fn new(now: Time, reading: Channel) -> Self {
        Self { reading, started: now, is_silent: false, meter: Meter::new(LONG) }
    }

    pub(super) fn handle_reading(&mut self, now: Time, reading: Channel) {
        let is_silent = now - reading.last_seen > SILENCE;
        if std::mem::replace(&mut self.is_silent, is_silent) && !is_silent {
            self.started = now;
            self.meter.shorten(SILENCE);
        }
        self.reading = reading;
        self.meter.record(now, reading.arrived);
    }

    /// The interface that the channel comes by; [`Slot::NONE`] if that is no configured one.
    pub fn arrival(&self) -> Slot {
        self.reading.arrival
    }

    /// The interfaces that the channel is routed to, whether it is admitted there or not.
    pub fn outputs(&self) -> Outputs {
        self.reading.outputs()
    }

    /// The interfaces on whose links another router forwards the channel.
    pub fn yielded_outputs(&self) -> Outputs {
        self.reading.yielded_outputs()
    }

    /// All that has arrived of the channel.
    pub fn arrived(&self) -> Counter {
        self.reading.arrived
    }

    /// The rate at which the channel arrives.
    pub fn rate(&self) -> Rate {
        self.meter.rate_over(RECENT, |it| it.bytes)
    }

    /// The rates that the channel takes on a link that adds `overhead` bytes to each frame.
    pub(super) fn rates(&self, overhead: u32) -> Rates {
        let bytes = |it: &Counter| it.bytes.wrapping_add(it.packets.wrapping_mul(overhead.into()));
        Rates { recent: self.meter.rate_over(RECENT, bytes), mean: self.meter.rate(bytes) }
    }

    pub(super) fn is_silent(&self) -> bool {
        self.is_silent
    }

    /// For how long the channel has been measured.
    pub(super) fn age(&self, now: Time) -> Duration {
        now - self.started
    }

    /// Whether the data plane has lately dropped a packet of the channel at `slot` for want of room.
    pub(super) fn is_refused(&self, slot: Slot) -> bool {
        self.reading.refused_outputs().contains(slot)
    }
}
