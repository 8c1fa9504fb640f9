//! Follows a link from tick to tick, and works out the thresholds that the data plane applies to it.

use std::time::Duration;

use router_common::maps::{CutSettings, Link, Totals};
use router_common::units::{Rate, Time};

use super::capacity::Capacity;
use super::config::{Buffer, LinkConfig, Qdisc};
use super::loss::Loss;
use super::mix::Mix;
use super::reading::{LinkReading, LinkSettings};
use crate::meter::Peak;

/// The time between two rounds of the controller while there is traffic to control. Every link is
/// read in each round.
pub const TICK: Duration = Duration::from_millis(10);
/// The buffer that a link is assumed to have if neither the config nor its qdisc tells.
const DEFAULT_BUFFER: Buffer = Buffer::Time(Duration::from_millis(200));
/// The size in bytes of the largest usual Ethernet frame.
const FULL_FRAME: f64 = 1514.0;
/// How long the data plane trusts a reading of a link. After that it takes the controller for dead.
const FRESH_FOR: Duration = Duration::from_millis(250);
/// A link is congested when its average queue fills this part of the buffer. This is qmax in the
/// paper by Nakauchi, Morikawa and Aoyama, whose queue holds 20 packets.
const CONGESTED: f64 = 15.0 / 20.0;
/// A link is unloaded when its average queue fills no more than this part of the buffer (the
/// paper's qmin).
const UNLOADED: f64 = 3.0 / 20.0;
/// The weight of each packet in the moving average of the packet size.
const SIZE_WEIGHT: f64 = 0.02;
/// How long the largest burst of base layers is remembered. This is longer than the usual time
/// between key frames.
const BURST_MEMORY: Duration = Duration::from_secs(15);
/// No frame of an upper layer may start while the queue fills more than this part of the buffer,
/// whatever traffic has filled it.
const MOST_FILL: f64 = 0.6;
/// A link is busy when its load is above this part of its capacity. A queue on a busy link drains
/// slowly, so upper layers get less of its buffer.
const BUSY_LOAD: f64 = 0.85;
/// The part of a busy link's buffer that upper layers may take.
const BUSY_SHARE: f64 = 0.25;
/// The time constant with which the queue of upper layers is smoothed.
const BACKLOG_SMOOTHING: Duration = Duration::from_millis(300);
/// The time within which a standing queue is steered to its target.
const STEERING: Duration = Duration::from_millis(500);

/// A correction to a link's spare rate. At least one of the two rates is zero.
pub(crate) struct Steering {
    /// The rate to add, because the queue is shorter than its target.
    pub(crate) more: Rate,
    /// The rate to take away, because the queue is longer than its target.
    pub(crate) less: Rate,
}

/// Follows one link from tick to tick. All sizes are in bytes.
#[derive(Debug)]
pub struct Monitor {
    config: LinkConfig,
    /// The previous reading, and when it was taken.
    previous: Option<(Time, LinkReading)>,
    measured_capacity: Capacity,
    /// The moving average of the size of a packet.
    packet_size: f64,
    buffer: Option<f64>,
    queue: f64,
    average_queue: f64,
    /// The queue that there would be without upper layers.
    fixed_queue: f64,
    /// The part of the queue that is there because of upper layers, smoothed.
    upper_queue: f64,
    /// The part of the queue that is there because of TCP and QUIC.
    elastic_queue: f64,
    /// The queue that there would be without TCP and QUIC.
    steady_queue: f64,
    /// The size of the present burst: how far the base layers are ahead of their mean rate.
    base_burst: f64,
    /// The largest recent burst of base layers, which is usually a key frame.
    bursts: Peak<u64>,
    /// How much of the queue upper layers may take on a busy link. Beyond it, the data plane drops
    /// them early, before the queue is full.
    early_drop_room: f64,
    mix: Mix,
    loss: Loss,
    has_dropped_early: bool,
    has_overflowed: bool,
    is_congested: bool,
}

impl Monitor {
    pub(crate) fn new(config: LinkConfig) -> Self {
        Self {
            config,
            previous: None,
            measured_capacity: Capacity::default(),
            packet_size: FULL_FRAME,
            buffer: None,
            queue: 0.0,
            average_queue: 0.0,
            fixed_queue: 0.0,
            upper_queue: 0.0,
            elastic_queue: 0.0,
            steady_queue: 0.0,
            base_burst: 0.0,
            bursts: Peak::new(BURST_MEMORY),
            early_drop_room: 0.0,
            mix: Mix::default(),
            loss: Loss::default(),
            has_dropped_early: false,
            has_overflowed: false,
            is_congested: false,
        }
    }

    /// The link's settings.
    pub fn config(&self) -> LinkConfig {
        self.config
    }

    /// The rate that the link carries, as configured or as measured while its qdisc was busy.
    pub fn capacity(&self) -> Option<Rate> {
        self.config.rate.or(self.measured_capacity.estimate())
    }

    /// The rate at which traffic is being sent to the link.
    pub fn load(&self) -> Rate {
        self.mix.load()
    }

    /// The rates of the kinds of traffic that are being sent to the link.
    pub(crate) fn mix(&self) -> &Mix {
        &self.mix
    }

    /// The rate that the link carries, as configured or as last measured. Unlike [`Self::capacity`], it does
    /// not grow while the link is idle.
    pub(crate) fn proven_capacity(&self) -> Option<Rate> {
        self.config.rate.or(self.measured_capacity.measured())
    }

    /// How many packets have found the link's virtual queue full, or have been dropped by its qdisc.
    pub fn lost(&self) -> u64 {
        self.loss.total()
    }

    /// The part of the last second's packets that the link is estimated to have lost, from 0 to 1.
    pub fn loss(&self) -> f64 {
        self.loss.ratio()
    }

    /// Takes the `count` of packets that the link's qdisc has dropped.
    pub(crate) fn handle_qdisc_drops(&mut self, count: u32) {
        if self.config.rate.is_none() {
            self.loss.handle_qdisc(count);
        }
    }

    /// How many bytes would be waiting in the link's queue without TCP and QUIC.
    pub(crate) fn steady_queue(&self) -> u64 {
        self.steady_queue as u64
    }

    /// How many bytes the link queues before it drops packets, if that is known.
    pub fn buffer(&self) -> Option<u64> {
        self.buffer.map(|buffer| buffer as u64)
    }

    /// How many bytes are waiting in the link's queue.
    pub fn queue(&self) -> u64 {
        self.queue as u64
    }

    /// The moving average of the link's queue, in bytes (the paper's qlen).
    pub fn average_queue(&self) -> u64 {
        self.average_queue as u64
    }

    /// Whether the average queue reached its upper threshold during the last tick.
    pub(crate) fn is_congested(&self) -> bool {
        self.is_congested
    }

    /// Whether the average queue is at or below its lower threshold.
    pub(crate) fn is_unloaded(&self) -> bool {
        self.buffer.is_none_or(|buffer| self.average_queue <= UNLOADED * buffer)
    }

    /// The capacity that is left for layered streams beside all other traffic.
    pub(crate) fn spare(&self) -> Option<Rate> {
        Some(self.capacity()? - self.mix.cross_rate())
    }

    /// The capacity that is left for base layers beside the traffic that never slows down.
    pub(crate) fn base_capacity(&self) -> Option<Rate> {
        Some(self.capacity()? - self.mix.unyielding_rate())
    }

    /// The correction to [`Self::spare`] that steers the queue of upper layers to a third of what
    /// early drop allows them. It makes up for errors in any measured rate.
    pub(crate) fn steering(&self) -> Steering {
        let short = self.early_drop_room / 3.0 - self.upper_queue;
        Steering { more: Rate::of(short as u64, STEERING), less: Rate::of(-short as u64, STEERING) }
    }

    /// Whether the data plane has dropped upper layers early, or cut a GOP, since the last call.
    pub(crate) fn take_early_drop(&mut self) -> bool {
        std::mem::take(&mut self.has_dropped_early)
    }

    /// Whether a packet has found the virtual queue full since the last call.
    pub(crate) fn take_overflow(&mut self) -> bool {
        std::mem::take(&mut self.has_overflowed)
    }

    pub(crate) fn set_rate(&mut self, rate: Option<Rate>) {
        self.config.rate = rate;
    }

    /// Takes a reading of the link, and returns what the data plane should know about the link.
    pub(crate) fn handle_load(
        &mut self,
        now: Time,
        load: LinkReading,
        qdisc: Option<Qdisc>,
    ) -> LinkSettings {
        let qdisc = qdisc.filter(|_| self.config.rate.is_none());
        let mut link = Link {
            rate: self.config.rate.unwrap_or_default(),
            fresh_until: now + FRESH_FOR,
            overhead: self.config.overhead,
            backlog: qdisc.map_or(0, |qdisc| qdisc.backlog),
            ..Link::default()
        };
        let (then, before) = self.previous.replace((now, load)).unwrap_or((now, load));
        let since = |total: fn(&Totals) -> u64| {
            total(&load.totals).saturating_sub(total(&before.totals)) as f64
        };
        let packets = since(|load| load.packets);
        if packets > 0.0 {
            let size = since(|load| load.bytes) / packets;
            self.packet_size +=
                (size - self.packet_size) * (1.0 - (1.0 - SIZE_WEIGHT).powf(packets));
        }
        self.has_dropped_early |= since(|load| load.shed_bytes) > 0.0;
        self.has_overflowed |= since(|load| load.overflows) > 0.0;
        self.measured_capacity.handle_reading(now, qdisc, self.buffer);
        self.buffer = self.resolve_buffer(qdisc);
        link.capacity = self.capacity().unwrap_or_default();
        self.queue = link.queue(&load.queue, now) as f64;
        // The data plane updates the average only when a packet passes. On a silent link the
        // average is therefore capped by the real queue.
        let average = load.queue.average as f64;
        self.average_queue = if packets > 0.0 { average } else { average.min(self.queue) };
        self.is_congested = since(|load| load.congested) > 0.0;
        self.loss.handle_totals(now, &load.totals);
        self.mix.handle_reading(now, &load, self.packet_size as u64, link.capacity);
        let fixed = since(|load| load.bytes) - since(|load| load.upper_bytes);
        self.follow_bursts(now - then, fixed, since(|load| load.base_bytes));
        let elastic = load.elastic_bytes.saturating_sub(before.elastic_bytes) as f64;
        self.follow_elastic(now - then, since(|load| load.bytes), elastic);
        let mut cutting = CutSettings::default();
        cutting.steady_backlog = link.backlog.min(self.steady_queue as u32);
        cutting.base_capacity = self.base_capacity().unwrap_or_default();
        let largest_burst = self.bursts.record(now, self.base_burst as u64) as f64;
        if let Some(buffer) = self.buffer {
            self.early_drop_room = self.room_for_upper_layers(buffer, largest_burst, BUSY_SHARE);
            let is_busy =
                self.capacity().is_some_and(|capacity| self.load() > capacity.scaled(BUSY_LOAD));
            let room = if is_busy {
                self.early_drop_room
            } else {
                self.room_for_upper_layers(buffer, largest_burst, 0.5)
            };
            link.congested_at = (CONGESTED * buffer) as u32;
            (link.buffer, cutting.base_room) = (buffer as u32, buffer as u32);
            cutting.is_buffer_known =
                self.config.buffer.or(qdisc.and_then(|it| it.limit)).is_some().into();
            link.guard = room as u32;
            // For a virtual queue, the data plane itself knows the part without upper layers, and
            // knows it a tick sooner.
            let fixed = if qdisc.is_some() { self.fixed_queue } else { f64::INFINITY };
            link.burst = fixed.min(buffer * MOST_FILL - room) as u32;
        }
        LinkSettings { link, cutting }
    }

    /// The link's buffer in bytes: the smaller of what the config and the qdisc state, or else the
    /// default. A link with neither a rate nor a qdisc has none.
    fn resolve_buffer(&self, qdisc: Option<Qdisc>) -> Option<f64> {
        let bytes = |buffer| match buffer {
            Buffer::Time(time) => self.capacity().map(|rate| rate.bytes_in(time) as f64),
            Buffer::Packets(packets) => Some(f64::from(packets) * self.packet_size),
            Buffer::Bytes(bytes) => Some(bytes.into()),
        };
        if self.config.rate.is_none() && qdisc.is_none() {
            return None;
        }
        let stated = [self.config.buffer, qdisc.and_then(|qdisc| qdisc.limit)];
        let smallest = stated.into_iter().flatten().filter_map(bytes).reduce(f64::min);
        smallest.or_else(|| bytes(DEFAULT_BUFFER)).map(|buffer| buffer.max(2.0 * FULL_FRAME))
    }

    /// Takes the bytes that were sent in `elapsed`: `fixed` outside upper layers, of which `base`
    /// were in base layers.
    fn follow_bursts(&mut self, elapsed: Duration, fixed: f64, base: f64) {
        let drained = self.capacity().map_or(0.0, |rate| rate.bytes_in(elapsed) as f64);
        let usual_base = self.mix.base_rate().bytes_in(elapsed) as f64;
        self.fixed_queue = (self.fixed_queue + fixed - drained).clamp(0.0, self.queue);
        // The mean rate of base layers is drained as well, so that a lasting overload does not pass
        // for a key frame.
        self.base_burst = (self.base_burst + base - drained - usual_base).clamp(0.0, self.queue);
        let weight = elapsed.div_duration_f64(BACKLOG_SMOOTHING).min(1.0);
        self.upper_queue += (self.queue - self.fixed_queue - self.upper_queue) * weight;
    }

    /// Takes the `bytes` that were sent in `elapsed`, of which `elastic` were in TCP and QUIC.
    fn follow_elastic(&mut self, elapsed: Duration, bytes: f64, elastic: f64) {
        let drained = self.capacity().map_or(0.0, |rate| rate.bytes_in(elapsed) as f64);
        // An error in the capacity must not put more of the queue down to TCP and QUIC than they
        // have sent.
        let least = (self.queue - self.elastic_queue - elastic).max(0.0);
        self.steady_queue =
            (self.steady_queue + bytes - elastic - drained).clamp(least, self.queue);
        self.elastic_queue = self.queue - self.steady_queue;
    }

    /// How much of the buffer upper layers may take, and still leave room for the next key frame.
    ///
    /// The next key frame may be larger than any so far, so upper layers never get more than
    /// `share` of the buffer. They may take up to half of a buffer that is so short that they could
    /// not keep the link busy with less.
    fn room_for_upper_layers(&self, buffer: f64, largest_burst: f64, share: f64) -> f64 {
        let most = (buffer * share).max((10.0 * FULL_FRAME).min(buffer / 2.0));
        let least = (buffer / 16.0).max(2.0 * self.packet_size);
        (buffer - 1.25 * largest_burst).max(least).min(most)
    }
}

#[cfg(test)]
mod tests;
