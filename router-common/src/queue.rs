//! The model of the queue on each link: how full it is, and which layers still fit in it.
//!
//! Early drop keeps upper layers out of a queue that is filling, so that there is room for base
//! layers. It works per frame, between the controller's decisions and without a controller.

use core::time::Duration;

use crate::atomic;
use crate::maps::layered::Layer;
use crate::maps::{Interface, Link, LoadMut, Queue, Settings, Slot, State};
use crate::units::{Rate, Time};

/// How many packets the average queue is taken over. Each has a weight of 0.05, the paper's
/// qweight.
const AVERAGED_PACKETS: u64 = 20;
/// A queue that has not been empty for this long is no burst, but an overload.
const STANDING: Duration = Duration::from_secs(1);

/// The interface that a packet is about to leave by, and the time.
pub(crate) struct Output<'a> {
    pub(crate) slot: Slot,
    pub(crate) interface: &'a Interface,
    pub(crate) now: Time,
}

impl Output<'_> {
    /// Adds `packets` frames of `bytes` in all to the load and the queue of the interface's link.
    #[inline(always)]
    pub(crate) fn send(
        &self,
        settings: &impl Settings,
        state: &mut impl State,
        packets: u32,
        bytes: u32,
        layer: Layer,
    ) {
        if let Some(load) = state.load(self.slot) {
            let steady_backlog = || settings.cut_settings(self.slot).steady_backlog;
            self.interface.link.send_steady(load, self.now, packets, bytes, layer, steady_backlog);
        }
    }

    /// Adds `packets` frames of TCP or QUIC, which have `bytes` in all, to the load and the queue of
    /// the interface's link. They stay out of the steady queue.
    #[inline(always)]
    pub(crate) fn send_elastic(&self, state: &mut impl State, packets: u32, bytes: u32) {
        let link = &self.interface.link;
        let bytes = link.on_the_wire(packets, bytes);
        state.count_elastic(self.slot, bytes);
        if let Some(mut load) = state.load(self.slot) {
            link.enqueue(
                &mut load,
                self.now,
                packets,
                bytes,
                link.rate.nanos_for(bytes),
                Layer::NONE,
            );
        }
    }
}

impl Link {
    /// Whether the controller's heartbeat is current, so that a controller is running.
    #[inline(always)]
    pub fn is_fresh(&self, now: Time) -> bool {
        now < self.fresh_until
    }

    /// The bytes waiting on the link: those in its virtual queue, or else those that the controller
    /// has read from its qdisc.
    #[inline(always)]
    pub fn queue(&self, waiting: &Queue, now: Time) -> u64 {
        if self.rate != Rate::ZERO {
            self.until(waiting.empty_at, now)
        } else if self.is_fresh(now) {
            self.backlog.into()
        } else {
            0
        }
    }

    /// Whether the data plane can tell how full the link's queue is.
    #[inline(always)]
    pub(crate) fn has_queue(&self, now: Time) -> bool {
        self.rate != Rate::ZERO || self.is_fresh(now)
    }

    /// The bytes in the steady queue, which is the link's queue as it would be without TCP and
    /// QUIC.
    ///
    /// A qdisc is read only every tick, and several key frames can come within one. So from each
    /// reading on, its queue is followed as a virtual one, at the measured capacity.
    /// `steady_backlog` is that reading.
    #[inline(always)]
    pub(crate) fn steady_queue(&self, waiting: &Queue, steady_backlog: u32, now: Time) -> u64 {
        if self.rate != Rate::ZERO {
            self.until(waiting.steady_empty_at, now)
        } else if !self.is_fresh(now) {
            0
        } else if waiting.steady_since == self.fresh_until {
            self.capacity.bytes_in_nanos(waiting.steady_empty_at.0.saturating_sub(now.0))
        } else {
            steady_backlog.into()
        }
    }

    /// Whether a frame of `bytes` would find the link's queue full, even without TCP and QUIC.
    #[inline(always)]
    pub(crate) fn would_overflow(
        &self,
        waiting: &Queue,
        steady_backlog: u32,
        now: Time,
        bytes: u32,
    ) -> bool {
        let (queue, bytes) =
            (self.steady_queue(waiting, steady_backlog, now), bytes.wrapping_add(self.overhead));
        self.overflows(queue, bytes)
    }

    #[inline(always)]
    fn overflows(&self, queue: u64, bytes: u32) -> bool {
        queue + u64::from(bytes) > self.buffer.max(bytes).into()
    }

    /// Whether the virtual queue has not been empty for a long time, even without TCP and QUIC.
    #[inline(always)]
    pub(crate) fn has_standing_queue(&self, waiting: &Queue, now: Time) -> bool {
        self.rate != Rate::ZERO
            && waiting.steady_empty_at > now
            && now.is_past(waiting.steady_since, STANDING)
    }

    #[inline(always)]
    fn until(&self, empty_at: Time, now: Time) -> u64 {
        if empty_at <= now { 0 } else { self.rate.bytes_in_nanos(empty_at.0 - now.0) }
    }

    /// The highest layer in which early drop lets a frame start. It falls by one for each eighth of
    /// the early-drop threshold that the queue has reached. So the top layer goes first, and only
    /// the base is left at the threshold.
    #[inline(always)]
    pub(crate) fn early_drop_layer(&self, waiting: &Queue, now: Time) -> Layer {
        let queue = self.queue(waiting, now);
        if queue == 0 {
            return Layer::TOP;
        }
        let mut burst = u64::from(self.burst);
        if self.rate != Rate::ZERO {
            burst = burst.min(self.until(waiting.fixed_empty_at, now));
        }
        let used = queue.saturating_sub(burst);
        let eighths = (used * 8).checked_div(self.guard.into()).unwrap_or(0).min(8);
        Layer::clamped(Layer::TOP.0 + 1 - eighths as u8)
    }

    /// How many in 256 of a file transfer's packets early drop lets pass: all while the queue is
    /// below half of the early-drop threshold, and then ever fewer.
    #[inline(always)]
    pub(crate) fn headroom(&self, waiting: &Queue, now: Time) -> u64 {
        let free = u64::from(self.guard).saturating_sub(self.queue(waiting, now));
        (free * 512).checked_div(self.guard.into()).map_or(256, |room| room.min(256))
    }

    /// Adds `packets` frames of `layer`, which have `bytes` in all and leave now, to the link's
    /// totals and queue.
    #[inline(always)]
    pub fn send(&self, load: LoadMut<'_>, now: Time, packets: u32, bytes: u32, layer: Layer) {
        self.send_steady(load, now, packets, bytes, layer, || self.backlog);
    }

    /// Adds frames that are neither TCP nor QUIC to the link's totals, its queue and its steady queue.
    /// `steady_backlog` looks up the part of the qdisc's backlog that is not due to those two.
    #[inline(always)]
    fn send_steady(
        &self,
        mut load: LoadMut<'_>,
        now: Time,
        packets: u32,
        bytes: u32,
        layer: Layer,
        steady_backlog: impl FnOnce() -> u32,
    ) {
        let bytes = self.on_the_wire(packets, bytes);
        let mut cost = self.rate.nanos_for(bytes);
        self.enqueue(&mut load, now, packets, bytes, cost, layer);
        let waiting = load.queue;
        if self.rate != Rate::ZERO {
            if waiting.steady_empty_at <= now {
                waiting.steady_since = now;
            }
        } else if self.capacity != Rate::ZERO {
            cost = self.capacity.nanos_for(bytes);
            if core::mem::replace(&mut waiting.steady_since, self.fresh_until) != self.fresh_until {
                waiting.steady_empty_at = Time(now.0 + self.capacity.nanos_for(steady_backlog()));
            }
        } else {
            return;
        }
        // The steady queue is being followed by now, so no reading is needed.
        if !self.overflows(self.steady_queue(waiting, 0, now), bytes) {
            enqueue(&mut waiting.steady_empty_at, now, cost);
        }
    }

    #[inline(always)]
    pub(crate) fn on_the_wire(&self, packets: u32, bytes: u32) -> u32 {
        bytes.wrapping_add(self.overhead.wrapping_mul(packets))
    }

    /// Counts frames in the totals, and puts them into the virtual queue if they fit. `cost` is how
    /// many nanoseconds the link takes for their `bytes`.
    #[inline(always)]
    fn enqueue(
        &self,
        load: &mut LoadMut<'_>,
        now: Time,
        packets: u32,
        bytes: u32,
        cost: u64,
        layer: Layer,
    ) {
        let LoadMut { queue: waiting, totals } = load;
        totals.packets += u64::from(packets);
        totals.bytes += u64::from(bytes);
        if layer > Layer::BASE {
            totals.upper_bytes += u64::from(bytes);
        } else if layer == Layer::BASE {
            totals.base_bytes += u64::from(bytes);
        }
        let queue = self.queue(waiting, now);
        if queue | waiting.average != 0 {
            waiting.average = (waiting.average * (AVERAGED_PACKETS - 1) + queue) / AVERAGED_PACKETS;
            if self.congested_at != 0 && waiting.average >= self.congested_at.into() {
                totals.congested += 1;
            }
        }
        if self.rate == Rate::ZERO {
            return;
        }
        if self.overflows(queue, bytes) {
            totals.overflows += u64::from(packets);
            return;
        }
        enqueue(&mut waiting.empty_at, now, cost);
        if layer <= Layer::BASE {
            enqueue(&mut waiting.fixed_empty_at, now, cost);
        }
    }
}

#[inline(always)]
fn enqueue(empty_at: &mut Time, now: Time, nanos: u64) {
    if *empty_at <= now {
        // CPUs that race here lose one packet's worth, on a queue that was empty.
        *empty_at = Time(now.0 + nanos);
    } else {
        atomic::add(&mut empty_at.0, nanos);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::maps::Load;

    /// A link that drains 1000 bytes a millisecond.
    fn link() -> Link {
        Link { rate: Rate::kbit(8000), buffer: 20_000, guard: 8000, ..Link::default() }
    }

    fn loaded(link: &Link, packets: u32) -> Load {
        let mut load = Load::default();
        (0..packets).for_each(|_| link.send(load.as_mut(), Time::ZERO, 1, 1000, Layer::BASE));
        load
    }

    #[test]
    fn the_virtual_queue_fills_to_its_buffer_and_drains_at_its_rate() {
        let load = loaded(&link(), 25);
        let queue_after = |ms| link().queue(&load.queue, Time::ZERO + Duration::from_millis(ms));
        assert_eq!([queue_after(0), queue_after(5), queue_after(21)], [20_000, 15_000, 0]);
        assert_eq!(load.totals.overflows, 5);
    }

    #[test]
    fn early_drop_sheds_from_the_top_and_never_the_base() {
        let layer =
            |packets| link().early_drop_layer(&loaded(&link(), packets).queue, Time::ZERO).0;
        assert_eq!([0, 1, 4, 7, 8, 20].map(layer), [8, 8, 5, 2, 1, 1]);
    }

    #[test]
    fn a_burst_of_base_packets_is_not_held_against_upper_layers() {
        let link = Link { burst: 10_000, ..link() };
        let layer = |packets| link.early_drop_layer(&loaded(&link, packets).queue, Time::ZERO).0;
        assert_eq!([10, 14, 18].map(layer), [8, 5, 1]);
    }

    #[test]
    fn readings_of_a_dead_controller_expire() {
        let link = Link { backlog: 9000, guard: 8000, fresh_until: Time(10), ..Link::default() };
        assert_eq!(link.early_drop_layer(&Queue::default(), Time(9)), Layer::BASE);
        assert_eq!(link.early_drop_layer(&Queue::default(), Time(10)), Layer::TOP);
    }
}
