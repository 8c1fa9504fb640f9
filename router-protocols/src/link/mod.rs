//! One view of a link's load, for every mechanism: its capacity, queue and cross traffic.

mod capacity;

use std::time::Duration;

use router_common::link::{Link, Load, Totals};
use router_common::units::{Rate, Time};

use self::capacity::Capacity;
use crate::meter::{Meter, Peak};

/// How often a busy link is read.
pub const TICK: Duration = Duration::from_millis(10);
const DEFAULT_BUFFER: Buffer = Buffer::Time(Duration::from_millis(200));
const FULL_FRAME: f64 = 1514.0;
/// How long the data plane trusts a reading.
const FRESH_FOR: Duration = Duration::from_millis(250);
/// The paper's qmax and qmin, as parts of its queue of 20 packets.
const CONGESTED: f64 = 15.0 / 20.0;
const UNLOADED: f64 = 3.0 / 20.0;
/// The weight of each packet in the average size.
const SIZE_WEIGHT: f64 = 0.02;
const RATE_WINDOW: Duration = Duration::from_secs(1);
const OTHERS_WINDOW: Duration = Duration::from_millis(300);
/// Cross traffic has changed if this last stretch differs from the window.
const CHANGE_WINDOW: Duration = Duration::from_millis(100);
/// Longer than the distance between key frames.
const BURST_MEMORY: Duration = Duration::from_secs(15);
/// No frame of an upper layer starts in a queue that is fuller than this, whatever filled it.
const MOST_FILL: f64 = 0.6;
/// Above this load a queue tends to stay, so upper layers get a smaller share of the buffer.
const BUSY_LOAD: f64 = 0.85;
const BUSY_SHARE: f64 = 0.25;
const BACKLOG_SMOOTHING: Duration = Duration::from_millis(300);
/// How quickly a standing queue is steered to its target.
const STEERING: Duration = Duration::from_millis(500);

/// How much a link queues before it drops.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Buffer {
    /// What it sends in this time.
    Time(Duration),
    /// This many packets of its average size.
    Packets(u32),
    /// This many bytes.
    Bytes(u32),
}

/// What the operator says about a link.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct LinkConfig {
    /// What it carries. With this the queue is virtual; without, it is the qdisc's.
    pub rate: Option<Rate>,
    /// What it queues.
    pub buffer: Option<Buffer>,
    /// The bytes it adds to each frame.
    pub overhead: u32,
}

/// A reading of an interface's root qdisc.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Qdisc {
    /// The bytes waiting.
    pub backlog: u32,
    /// The bytes that have left.
    pub sent: u64,
    /// What it holds, if its kind tells.
    pub limit: Option<Buffer>,
}

/// Follows one link from tick to tick. Sizes are in bytes.
#[derive(Debug)]
pub struct Monitor {
    config: LinkConfig,
    previous: Option<(Time, Load)>,
    measured_capacity: Capacity,
    packet_size: f64,
    buffer: Option<f64>,
    queue: f64,
    average_queue: f64,
    /// The queue that there would be without upper layers.
    fixed_queue: f64,
    /// The rest of the queue, smoothed.
    upper_queue: f64,
    /// The part of the queue that is there because of TCP and QUIC.
    elastic_queue: f64,
    /// The rest of it.
    steady_queue: f64,
    /// How far base layers are ahead of their mean rate.
    base_burst: f64,
    bursts: Peak<u64>,
    /// The guard for when the link is busy.
    guard: f64,
    /// All bytes, and those of base layers.
    sent: Meter<2>,
    /// All but layered streams, and the part of that which makes way for nothing.
    cross: Meter<2>,
    /// TCP, files with upper layers, flows whose quality is shared, and what is none of those nor a
    /// base layer.
    others: Meter<4>,
    has_shed: bool,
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
            guard: 0.0,
            sent: Meter::new(RATE_WINDOW),
            cross: Meter::new(RATE_WINDOW),
            others: Meter::new(OTHERS_WINDOW),
            has_shed: false,
            has_overflowed: false,
            is_congested: false,
        }
    }

    /// The link's settings.
    pub fn config(&self) -> LinkConfig {
        self.config
    }

    /// What the link carries: as configured, or as measured while its qdisc was busy.
    pub fn capacity(&self) -> Option<Rate> {
        self.config.rate.or(self.measured_capacity.estimate())
    }

    /// What is being sent to it.
    pub fn load(&self) -> Rate {
        self.sent.rates()[0]
    }

    /// What it queues before it drops, if that is known.
    pub fn buffer(&self) -> Option<u64> {
        self.buffer.map(|buffer| buffer as u64)
    }

    /// What is waiting in its queue.
    pub fn queue(&self) -> u64 {
        self.queue as u64
    }

    /// The moving average of that (the paper's qlen).
    pub fn average_queue(&self) -> u64 {
        self.average_queue as u64
    }

    /// Whether the average queue reached its upper threshold during the last tick.
    pub(crate) fn is_congested(&self) -> bool {
        self.is_congested
    }

    /// Whether it is at its lower threshold or below.
    pub(crate) fn is_unloaded(&self) -> bool {
        self.buffer.is_none_or(|buffer| self.average_queue <= UNLOADED * buffer)
    }

    /// What cross traffic leaves of the capacity.
    pub(crate) fn spare(&self) -> Option<Rate> {
        Some(self.capacity()? - self.cross.rates()[0])
    }

    /// What base layers can have: the capacity less the cross traffic that does not adapt.
    pub(crate) fn base_capacity(&self) -> Option<Rate> {
        Some(self.capacity()? - self.cross.rates()[1])
    }

    /// The rate of base layers and other traffic that does not adapt, and that of TCP.
    pub(crate) fn fixed_and_tcp(&self) -> (Rate, Rate) {
        let [tcp, _, flows, rest] = self.others.rates();
        (self.sent.rates()[1] + flows + rest, tcp)
    }

    /// Beside the flows whose quality is shared: the rate that does not adapt, and that which does.
    pub(crate) fn beside_flows(&self) -> (Rate, Rate) {
        let [tcp, yielding, _, rest] = self.others.rates();
        (self.sent.rates()[1] + rest, tcp + yielding)
    }

    /// What has been offered to it over the last `period`, of up to a second.
    pub(crate) fn load_over(&self, period: Duration) -> Rate {
        self.sent.rates_over(period)[0]
    }

    /// The rates to add to and to take from [`Self::spare`], one of them zero, that steer the queue
    /// of upper layers to a third of what the guard allows. This makes up for errors in any rate.
    pub(crate) fn steering(&self) -> (Rate, Rate) {
        let short = self.guard / 3.0 - self.upper_queue;
        (Rate::of(short as u64, STEERING), Rate::of(-short as u64, STEERING))
    }

    /// Whether the guard has shed anything since the last call.
    pub(crate) fn take_shed(&mut self) -> bool {
        std::mem::take(&mut self.has_shed)
    }

    /// Whether a packet has found the virtual queue full since the last call.
    pub(crate) fn take_overflow(&mut self) -> bool {
        std::mem::take(&mut self.has_overflowed)
    }

    pub(crate) fn set_rate(&mut self, rate: Option<Rate>) {
        self.config.rate = rate;
    }

    /// Takes a reading, and returns what the data plane should know.
    pub(crate) fn handle_load(&mut self, now: Time, load: Load, qdisc: Option<Qdisc>) -> Link {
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
        self.has_shed |= since(|load| load.shed_bytes) > 0.0;
        self.has_overflowed |= since(|load| load.overflows) > 0.0;
        self.measured_capacity.handle_reading(now, qdisc, self.buffer);
        self.buffer = self.resolve_buffer(qdisc);
        link.capacity = self.capacity().unwrap_or_default();
        self.queue = link.queue(&load.queue, now) as f64;
        // Only packets move the average, so on a silent link it must not outlast the queue.
        let average = load.queue.average as f64;
        self.average_queue = if packets > 0.0 { average } else { average.min(self.queue) };
        self.is_congested = since(|load| load.congested) > 0.0;
        self.meter(now, &load.totals);
        let fixed = since(|load| load.bytes) - since(|load| load.upper_bytes);
        self.follow_bursts(now - then, fixed, since(|load| load.base_bytes));
        self.follow_elastic(now - then, since(|load| load.bytes), since(|load| load.elastic_bytes));
        link.steady_backlog = link.backlog.min(self.steady_queue as u32);
        link.base_capacity = self.base_capacity().unwrap_or_default();
        let largest_burst = self.bursts.record(now, self.base_burst as u64) as f64;
        if let Some(buffer) = self.buffer {
            self.guard = self.guard_for(buffer, largest_burst, BUSY_SHARE);
            let is_busy =
                self.capacity().is_some_and(|capacity| self.load() > capacity.scaled(BUSY_LOAD));
            let guard =
                if is_busy { self.guard } else { self.guard_for(buffer, largest_burst, 0.5) };
            link.congested_at = (CONGESTED * buffer) as u32;
            (link.buffer, link.base_room) = (buffer as u32, buffer as u32);
            link.is_buffer_known =
                self.config.buffer.or(qdisc.and_then(|it| it.limit)).is_some().into();
            link.guard = guard as u32;
            // The data plane knows the fixed part of a virtual queue itself, without a tick's delay.
            let fixed = if qdisc.is_some() { self.fixed_queue } else { f64::INFINITY };
            link.burst = fixed.min(buffer * MOST_FILL - guard) as u32;
        }
        link
    }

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

    fn meter(&mut self, now: Time, load: &Totals) {
        self.sent.record(now, [load.bytes, load.base_bytes]);
        let cross = load.bytes.saturating_sub(load.base_bytes + load.upper_bytes);
        let Totals { tcp_bytes, elastic_bytes, file_bytes, flow_bytes, upper_bytes, .. } = *load;
        self.cross
            .record(now, [cross, cross.saturating_sub(elastic_bytes + file_bytes + flow_bytes)]);
        let rest = cross.saturating_sub(tcp_bytes + file_bytes + flow_bytes);
        self.others.record(now, [tcp_bytes, file_bytes + upper_bytes, flow_bytes, rest]);
        let ([usual, _], [recent, _]) = (self.cross.rates(), self.cross.rates_over(CHANGE_WINDOW));
        let noise = Rate::of(self.packet_size as u64, CHANGE_WINDOW)
            + self.capacity().unwrap_or_default().scaled(0.05);
        if Rate(usual.0.abs_diff(recent.0)) > noise {
            self.cross.shorten(CHANGE_WINDOW);
        }
    }

    fn follow_bursts(&mut self, elapsed: Duration, fixed: f64, base: f64) {
        let drained = self.capacity().map_or(0.0, |rate| rate.bytes_in(elapsed) as f64);
        let usual_base = self.sent.rates()[1].bytes_in(elapsed) as f64;
        self.fixed_queue = (self.fixed_queue + fixed - drained).clamp(0.0, self.queue);
        // Draining the mean too keeps a lasting overload from passing for a key frame.
        self.base_burst = (self.base_burst + base - drained - usual_base).clamp(0.0, self.queue);
        let weight = elapsed.div_duration_f64(BACKLOG_SMOOTHING).min(1.0);
        self.upper_queue += (self.queue - self.fixed_queue - self.upper_queue) * weight;
    }

    /// Takes the `bytes` that have been sent in `elapsed`, of which some were `elastic`.
    fn follow_elastic(&mut self, elapsed: Duration, bytes: f64, elastic: f64) {
        let drained = self.capacity().map_or(0.0, |rate| rate.bytes_in(elapsed) as f64);
        // Errors in the capacity must not put down to them more than they have sent.
        let least = (self.queue - self.elastic_queue - elastic).max(0.0);
        self.steady_queue =
            (self.steady_queue + bytes - elastic - drained).clamp(least, self.queue);
        self.elastic_queue = self.queue - self.steady_queue;
    }

    /// How much of the buffer upper layers may take, and still leave room for the next key frame.
    ///
    /// That may be larger than any so far, so they never get more than `share`, or half of a buffer
    /// so short that they could not keep the link busy with less.
    fn guard_for(&self, buffer: f64, largest_burst: f64, share: f64) -> f64 {
        let most = (buffer * share).max((10.0 * FULL_FRAME).min(buffer / 2.0));
        let least = (buffer / 16.0).max(2.0 * self.packet_size);
        (buffer - 1.25 * largest_burst).max(least).min(most)
    }
}

#[cfg(test)]
mod tests {
    use router_common::layered::Layer;

    use super::*;

    struct Bench {
        monitor: Monitor,
        link: Link,
        load: Load,
        now: Time,
    }

    impl Bench {
        /// A link that drains 1000 bytes a tick, with a buffer of 80 kB.
        fn new() -> Self {
            let (rate, buffer) = (Some(Rate::kbit(800)), Some(Buffer::Time(TICK * 80)));
            let mut monitor = Monitor::new(LinkConfig { rate, buffer, overhead: 0 });
            let link = monitor.handle_load(Time::ZERO, Load::default(), None);
            Self { monitor, link, load: Load::default(), now: Time::ZERO }
        }

        fn run(&mut self, ticks: u32, bytes: u32, layer: Layer) {
            for _ in 0..ticks {
                self.link.send(self.load.loading(), self.now, bytes.div_ceil(1000), bytes, layer);
                self.now += TICK;
                self.link = self.monitor.handle_load(self.now, self.load, None);
            }
        }
    }

    #[test]
    fn the_guard_makes_room_for_the_largest_key_frame_until_it_is_forgotten() {
        let mut bench = Bench::new();
        bench.run(200, 100, Layer::BASE);
        assert_eq!(bench.link.guard, 40_000);
        bench.run(1, 56_000, Layer::BASE);
        bench.run(500, 100, Layer::BASE);
        assert!((10_000..13_000).contains(&bench.link.guard), "{}", bench.link.guard);
        bench.run(3000, 100, Layer::BASE);
        assert_eq!(bench.link.guard, 40_000);
    }

    #[test]
    fn a_step_in_cross_traffic_shows_within_two_tenths_of_a_second() {
        let mut bench = Bench::new();
        bench.run(200, 100, Layer::BASE);
        assert_eq!(bench.monitor.spare(), Some(Rate::kbit(800)));
        bench.run(20, 750, Layer::NONE);
        let spare = bench.monitor.spare().unwrap();
        assert!((Rate::kbit(195)..Rate::kbit(330)).contains(&spare), "{spare}");
    }

    #[test]
    fn a_link_with_neither_rate_nor_qdisc_has_no_guard() {
        let config = LinkConfig { buffer: Some(Buffer::Packets(20)), ..LinkConfig::default() };
        assert_eq!(Monitor::new(config).handle_load(Time::ZERO, Load::default(), None).guard, 0);
    }
}
