use router_common::layered::Layer;
use router_common::maps::{Load, TotalsEntry};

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
        let link = monitor.handle_load(Time::ZERO, LinkReading::default(), None).link;
        Self { monitor, link, load: Load::default(), now: Time::ZERO }
    }

    fn run(&mut self, ticks: u32, bytes: u32, layer: Layer) {
        for _ in 0..ticks {
            self.link.send(self.load.as_mut(), self.now, bytes.div_ceil(1000), bytes, layer);
            self.now += TICK;
            let reading = LinkReading::new(self.load.queue, TotalsEntry::new(self.load.totals, 0));
            self.link = self.monitor.handle_load(self.now, reading, None).link;
        }
    }
}

#[test]
fn early_drop_leaves_room_for_the_largest_key_frame_until_it_is_forgotten() {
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
fn a_link_with_neither_rate_nor_qdisc_has_no_early_drop() {
    let config = LinkConfig { buffer: Some(Buffer::Packets(20)), ..LinkConfig::default() };
    assert_eq!(
        Monitor::new(config).handle_load(Time::ZERO, LinkReading::default(), None).link.guard,
        0
    );
}
