//! The paper's topology: senders, a router, the bottleneck, a router, receivers.

use std::net::{Ipv4Addr, SocketAddrV4};
use std::time::Duration;

use router_common::interface::Slot;
use router_common::layered::Layer;
use router_common::units::{Rate, Time};
use router_protocols::Policy;
use router_protocols::layered::StreamProfile;
use router_protocols::link::{Buffer, LinkConfig};

use super::programs::{Receiving, Sending};
use super::trace::Trace;
use crate::host::Host;
use crate::network::{Link, Network, at};
use crate::router::{LAYERED_PORT, Router};

/// The bottleneck's queue.
pub const QUEUE_PACKETS: u32 = 20;
/// The size of every data frame. The paper gives none; this is its simulator's default.
pub const PACKET_SIZE: u32 = 1000;

/// One run. Times are seconds from its start.
#[derive(Clone, Debug)]
pub struct Scenario {
    /// Of both routers.
    pub policy: Policy,
    /// The bottleneck's rate (B).
    pub rate: Rate,
    /// Its delay (D).
    pub delay: Duration,
    /// When each stream's sender starts, and what it sends. Receivers join at once.
    pub streams: Vec<(f64, StreamProfile)>,
    /// When traffic without layers starts, and its rate.
    pub cross_traffic: Option<(f64, Rate)>,
    /// When the run ends.
    pub end: f64,
}

impl Scenario {
    /// The paper's streams, starting at `starts`, across a link of 10 ms.
    pub fn new(policy: Policy, kilobits: u64, starts: &[f64], end: f64) -> Self {
        let streams = starts.iter().map(|&start| (start, StreamProfile::default())).collect();
        let (rate, delay) = (Rate::kbit(kilobits), Duration::from_millis(10));
        Self { policy, rate, delay, streams, cross_traffic: None, end }
    }

    /// Where stream `number` goes.
    pub fn group(number: usize) -> SocketAddrV4 {
        SocketAddrV4::new(Ipv4Addr::from_bits(0xef01_0101 + number as u32), LAYERED_PORT)
    }

    /// Where the cross traffic goes.
    pub const CROSS_GROUP: SocketAddrV4 = SocketAddrV4::new(Ipv4Addr::new(239, 2, 2, 2), 4000);
}

/// A bottleneck, and what its router is told about it.
pub(super) fn bottleneck(rate: Rate, delay: Duration) -> (Link, LinkConfig) {
    let link = Link { rate, delay, queue: QUEUE_PACKETS as usize, ..Link::ROOMY };
    (
        link,
        LinkConfig { rate: Some(rate), buffer: Some(Buffer::Packets(QUEUE_PACKETS)), overhead: 0 },
    )
}

/// Runs `scenario`. Returns each stream's trace, and each value that the add interval took.
pub fn simulate(scenario: &Scenario, seed: u64) -> (Vec<Trace>, Vec<Duration>) {
    let (mut senders, mut receivers) = (Host::default(), Host::default());
    for (number, (start, plan)) in scenario.streams.iter().enumerate() {
        senders.install(at(*start), Scenario::group(number), Sending::new(plan.clone()));
        receivers.install(Time::ZERO, Scenario::group(number), Receiving::new(Layer::TOP));
    }
    if let Some((start, rate)) = scenario.cross_traffic
        && let Ok(plan) = StreamProfile::new(vec![rate], PACKET_SIZE)
    {
        senders.install(at(start), Scenario::CROSS_GROUP, Sending::new(plan));
        receivers.install(Time::ZERO, Scenario::CROSS_GROUP, Receiving::new(Layer::TOP));
    }
    let (link, config) = bottleneck(scenario.rate, scenario.delay);
    let mut network = Network::new(seed);
    let (senders, receivers) = (network.add(senders), network.add(receivers));
    let first = network.add(Router::new(scenario.policy, &[config]));
    let second = network.add(Router::new(scenario.policy, &[LinkConfig::default()]));
    network.connect(&first, &senders, Link::ROOMY);
    network.connect(&first, &second, link);
    network.connect(&second, &receivers, Link::ROOMY);
    let mut add_intervals = Vec::new();
    for _ in 0..scenario.end.ceil() as u32 {
        add_intervals.extend(first.node.borrow().controller.status().layered.add_interval(Slot(1)));
        network.run_for(Duration::from_secs(1));
    }
    add_intervals.dedup();
    let receivers = receivers.node.borrow();
    let traces = receivers.programs::<Receiving>().take(scenario.streams.len());
    (traces.map(|receiver| receiver.trace.clone()).collect(), add_intervals)
}
