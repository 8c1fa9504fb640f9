//! The link beyond an interface: how full its queue is, and which layers still fit in it.

use core::time::Duration;

use bytemuck::{Pod, Zeroable};

use crate::atomic::add;
use crate::layered::Layer;
use crate::units::{Rate, Time};

/// Each packet has this small a part in the average queue: the paper's qweight of 0.05.
const AVERAGED_PACKETS: u64 = 20;
/// A queue that has not been empty for this long is no burst, but an overload.
const STANDING: Duration = Duration::from_secs(1);

/// What the controller knows about a link. Sizes are in bytes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct Link {
    /// What drains the virtual queue; zero for a link that has none.
    pub rate: Rate,
    /// What it carries, as configured or as measured; zero if that is unknown.
    pub capacity: Rate,
    /// What is left of that for base layers, beside the traffic that makes way for nothing.
    pub base_capacity: Rate,
    /// The controller's heartbeat: when `backlog` goes out of date, and NAKs are no longer merged.
    pub fresh_until: Time,
    /// What the link queues before it drops.
    pub buffer: u32,
    /// What the link adds to each frame.
    pub overhead: u32,
    /// How much of the queue upper layers may take; zero turns the guard off.
    pub guard: u32,
    /// How much more the queue may hold while a burst of traffic that cannot be thinned passes.
    pub burst: u32,
    /// The real qdisc's backlog at the last tick, for a link without `rate`.
    pub backlog: u32,
    /// The average queue at which the link counts as congested (the paper's qmax).
    pub congested_at: u32,
    /// How much of the queue base layers may take before their GOPs are cut; zero turns cutting off.
    pub base_room: u32,
    /// The part of `backlog` that there would be without TCP and QUIC.
    pub steady_backlog: u32,
    /// Non-zero if the config or the qdisc has told `buffer`, so that it is no guess.
    pub is_buffer_known: u32,
    /// Non-zero if all that is offered has long fitted the link's rate, and has not overflowed its queue.
    pub is_sufficient: u32,
}

/// What the data plane has sent to a link.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Load {
    /// What is still waiting.
    pub queue: Queue,
    /// How much it has been.
    pub totals: Totals,
}

/// The same, as one CPU changes it.
pub struct Loading<'a> {
    /// All CPUs share this.
    pub queue: &'a mut Queue,
    /// Each has its own.
    pub totals: &'a mut Totals,
}

impl Load {
    /// For a host, which has one of each.
    pub fn loading(&mut self) -> Loading<'_> {
        Loading { queue: &mut self.queue, totals: &mut self.totals }
    }
}

/// A link's queue.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct Queue {
    /// When the virtual queue will have drained.
    pub empty_at: Time,
    /// When it would have, had it held no upper layers.
    pub fixed_empty_at: Time,
    /// The moving average of the queue that packets have found (the paper's qlen).
    pub average: u64,
    /// When it would have drained, had it held no TCP or QUIC. Those fill any queue, and would take all
    /// that video left them if it made way.
    steady_empty_at: Time,
    /// When that queue was last empty. Without a `rate`: the `fresh_until` of the reading that it starts from.
    steady_since: Time,
    /// Until when upper layers stay off the link, because a base layer has been cut.
    pub(crate) cutting_until: Time,
    pub(crate) reservation: Reservation,
}

/// Room in a queue that other streams leave for one stream's next key frame.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub(crate) struct Reservation {
    /// When the key frame is due.
    pub(crate) at: Time,
    pub(crate) bytes: u32,
    /// Non-zero if its stream wants more than its fair share of the link.
    pub(crate) is_budgeted: u32,
}

// Each link has a cache line of its own.
const _: () = assert!(size_of::<Queue>() == 64);

impl Queue {
    /// Takes over what a gate has noted in a `copy` of it.
    #[inline(always)]
    pub(crate) fn take_verdicts(&mut self, copy: &Self) {
        (self.cutting_until, self.reservation) = (copy.cutting_until, copy.reservation);
    }
}

/// Running totals for a link.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct Totals {
    /// Packets of all kinds.
    pub packets: u64,
    /// Their size on the link.
    pub bytes: u64,
    /// The part of `bytes` in base layers.
    pub base_bytes: u64,
    /// The part of `bytes` in layers above the base.
    pub upper_bytes: u64,
    /// The part of `bytes` in file transfers with priorities.
    pub file_bytes: u64,
    /// The part of `bytes` in flows whose quality is shared.
    pub flow_bytes: u64,
    /// The part of `bytes` in TCP.
    pub tcp_bytes: u64,
    /// The part of `bytes` in TCP and QUIC.
    pub elastic_bytes: u64,
    /// What the guard kept off the link, and what was cut.
    pub shed_bytes: u64,
    /// Packets that found the virtual queue full: the link has probably dropped them.
    pub overflows: u64,
    /// Packets that found the link congested. A count, so that no peak hides between two ticks.
    pub congested: u64,
}

impl Link {
    /// Whether a controller is running.
    #[inline(always)]
    pub fn is_fresh(&self, now: Time) -> bool {
        now < self.fresh_until
    }

    /// The bytes waiting in the queue.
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

    /// Whether the data plane can tell how full the queue is.
    #[inline(always)]
    pub(crate) fn has_queue(&self, now: Time) -> bool {
        self.rate != Rate::ZERO || self.is_fresh(now)
    }

    /// The bytes that would be waiting without TCP and QUIC.
    ///
    /// A qdisc is read only every tick, and several key frames can come within one. So from each reading
    /// on, its queue is followed as a virtual one, at the measured capacity.
    #[inline(always)]
    pub(crate) fn steady_queue(&self, waiting: &Queue, now: Time) -> u64 {
        if self.rate != Rate::ZERO {
            self.until(waiting.steady_empty_at, now)
        } else if !self.is_fresh(now) {
            0
        } else if waiting.steady_since == self.fresh_until {
            self.capacity.bytes_in_nanos(waiting.steady_empty_at.0.saturating_sub(now.0))
        } else {
            self.steady_backlog.into()
        }
    }

    /// Whether a frame of this size would find the queue full, even without TCP and QUIC.
    #[inline(always)]
    pub(crate) fn would_overflow(&self, waiting: &Queue, now: Time, bytes: u32) -> bool {
        let (queue, bytes) = (self.steady_queue(waiting, now), bytes.wrapping_add(self.overhead));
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

    /// The highest layer that the guard lets start a frame. It falls by one for each eighth of
    /// the guarded space in use, so the top goes first, and reaches the base as the space runs out.
    #[inline(always)]
    pub(crate) fn guarded_layer(&self, waiting: &Queue, now: Time) -> Layer {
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

    /// How many in 256 of a transfer's packets the guard lets pass: all until half of the guarded
    /// space is in use, and then ever fewer.
    #[inline(always)]
    pub(crate) fn headroom(&self, waiting: &Queue, now: Time) -> u64 {
        let free = u64::from(self.guard).saturating_sub(self.queue(waiting, now));
        (free * 512).checked_div(self.guard.into()).map_or(256, |room| room.min(256))
    }

    /// Accounts for `packets` frames of `bytes` in all that leave now.
    #[inline(always)]
    pub fn send(&self, mut load: Loading<'_>, now: Time, packets: u32, bytes: u32, layer: Layer) {
        let bytes = self.on_the_wire(packets, bytes);
        let mut cost = self.rate.nanos_for(bytes);
        self.enqueue(&mut load, now, (packets, bytes, cost), layer);
        let waiting = load.queue;
        if self.rate != Rate::ZERO {
            if waiting.steady_empty_at <= now {
                waiting.steady_since = now;
            }
        } else if self.capacity != Rate::ZERO {
            cost = self.capacity.nanos_for(bytes);
            if core::mem::replace(&mut waiting.steady_since, self.fresh_until) != self.fresh_until {
                waiting.steady_empty_at =
                    Time(now.0 + self.capacity.nanos_for(self.steady_backlog));
            }
        } else {
            return;
        }
        if !self.overflows(self.steady_queue(waiting, now), bytes) {
            enqueue(&mut waiting.steady_empty_at, now, cost);
        }
    }

    /// The same for TCP or QUIC.
    #[inline(always)]
    pub fn send_elastic(&self, mut load: Loading<'_>, now: Time, packets: u32, bytes: u32) {
        let bytes = self.on_the_wire(packets, bytes);
        load.totals.elastic_bytes += u64::from(bytes);
        self.enqueue(&mut load, now, (packets, bytes, self.rate.nanos_for(bytes)), Layer::NONE);
    }

    #[inline(always)]
    fn on_the_wire(&self, packets: u32, bytes: u32) -> u32 {
        bytes.wrapping_add(self.overhead.wrapping_mul(packets))
    }

    /// `cost` is how many nanoseconds the link takes for the `bytes` of these `packets`.
    #[inline(always)]
    fn enqueue(
        &self,
        load: &mut Loading<'_>,
        now: Time,
        (packets, bytes, cost): (u32, u32, u64),
        layer: Layer,
    ) {
        let Loading { queue: waiting, totals } = load;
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
        add(&mut empty_at.0, nanos);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Drains 1000 bytes a millisecond.
    fn link() -> Link {
        Link { rate: Rate::kbit(8000), buffer: 20_000, guard: 8000, ..Link::default() }
    }

    fn loaded(link: &Link, packets: u32) -> Load {
        let mut load = Load::default();
        (0..packets).for_each(|_| link.send(load.loading(), Time::ZERO, 1, 1000, Layer::BASE));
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
    fn the_guard_sheds_from_the_top_and_never_the_base() {
        let layer = |packets| link().guarded_layer(&loaded(&link(), packets).queue, Time::ZERO).0;
        assert_eq!([0, 1, 4, 7, 8, 20].map(layer), [8, 8, 5, 2, 1, 1]);
    }

    #[test]
    fn a_burst_of_base_packets_is_not_held_against_upper_layers() {
        let link = Link { burst: 10_000, ..link() };
        let layer = |packets| link.guarded_layer(&loaded(&link, packets).queue, Time::ZERO).0;
        assert_eq!([10, 14, 18].map(layer), [8, 5, 1]);
    }

    #[test]
    fn readings_of_a_dead_controller_expire() {
        let link = Link { backlog: 9000, guard: 8000, fresh_until: Time(10), ..Link::default() };
        assert_eq!(link.guarded_layer(&Queue::default(), Time(9)), Layer::BASE);
        assert_eq!(link.guarded_layer(&Queue::default(), Time(10)), Layer::TOP);
    }
}
