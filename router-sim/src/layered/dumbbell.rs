//! The paper's topology: senders, a router, the bottleneck, a router, receivers.

use std::net::{Ipv4Addr, SocketAddrV4};
use std::time::Duration;

use router_common::layered::Layer;
use router_common::maps::Slot;
use router_common::units::{Rate, Time};
use router_protocols::Policy;
use router_protocols::layered::StreamProfile;
use router_protocols::link::{Buffer, LinkConfig};

use super::programs::{Receiving, Sending};
use super::trace::Trace;
use crate::host::Host;
use crate::network::{Link, Network, at};
use crate::router::{LAYERED_PORT, Router};

/// The packets that the bottleneck's queue holds.
pub const QUEUE_PACKETS: u32 = 20;
/// The size of every data frame. The paper gives none; this is its simulator's default.
pub const PACKET_SIZE: u32 = 1000;

/// The set-up of one run on the dumbbell. Times are seconds from the start of the run.
#[derive(Clone, Debug)]
pub struct Scenario {
    /// The policy of both routers.
    pub policy: Policy,
    /// The bottleneck's rate, which the paper calls B.
    pub rate: Rate,
    /// The bottleneck's delay, which the paper calls D.
    pub delay: Duration,
    /// When each stream's sender starts, and what it sends. Receivers join at once.
    pub streams: Vec<(f64, StreamProfile)>,
    /// When traffic without layers starts, and its rate.
    pub cross_traffic: Option<(f64, Rate)>,
    /// When the run ends.
    pub end: f64,
}

impl Scenario {
    /// Makes a scenario in which one of the paper's streams starts at each of `starts`, across a
    /// bottleneck of `kilobits` per second and 10 ms.
    pub fn new(policy: Policy, kilobits: u64, starts: &[f64], end: f64) -> Self {
        let streams = starts.iter().map(|&start| (start, StreamProfile::default())).collect();
        let (rate, delay) = (Rate::kbit(kilobits), Duration::from_millis(10));
        Self { policy, rate, delay, streams, cross_traffic: None, end }
    }

    /// Returns the group of the stream with the index `number`.
    pub fn group(number: usize) -> SocketAddrV4 {
        SocketAddrV4::new(Ipv4Addr::from_bits(0xef01_0101 + number as u32), LAYERED_PORT)
    }

    /// The group of the cross traffic.
    pub const CROSS_GROUP: SocketAddrV4 = SocketAddrV4::new(Ipv4Addr::new(239, 2, 2, 2), 4000);
}

/// Returns a bottleneck with the paper's queue, and the config that tells a router about it.
pub(super) fn bottleneck(rate: Rate, delay: Duration) -> (Link, LinkConfig) {
    let link = Link { rate, delay, queue: QUEUE_PACKETS as usize, ..Link::UNCONGESTED };
    (
        link,
        LinkConfig { rate: Some(rate), buffer: Some(Buffer::Packets(QUEUE_PACKETS)), overhead: 0 },
    )
}

/// What a simulated run of a [`Scenario`] has produced.
pub struct Simulated {
    /// The reports of each stream's receiver.
    pub traces: Vec<Trace>,
    /// Each value that the bottleneck's add interval has taken, in order. The add interval is the
    /// time that `stepwise` waits before it tries a further layer.
    pub add_intervals: Vec<Duration>,
}

/// Runs `scenario` in the simulator.
pub fn simulate(scenario: &Scenario, seed: u64) -> Simulated {
    let (mut senders, mut receivers) = (Host::default(), Host::default());
    for (number, (start, profile)) in scenario.streams.iter().enumerate() {
        senders.install(at(*start), Scenario::group(number), Sending::new(profile.clone()));
        receivers.install(Time::ZERO, Scenario::group(number), Receiving::new(Layer::TOP));
    }
    if let Some((start, rate)) = scenario.cross_traffic
        && let Ok(profile) = StreamProfile::new(vec![rate], PACKET_SIZE)
    {
        senders.install(at(start), Scenario::CROSS_GROUP, Sending::new(profile));
        receivers.install(Time::ZERO, Scenario::CROSS_GROUP, Receiving::new(Layer::TOP));
    }
    let (link, config) = bottleneck(scenario.rate, scenario.delay);
    let mut network = Network::new(seed);
    let (senders, receivers) = (network.add(senders), network.add(receivers));
    let first = network.add(Router::new(scenario.policy, &[config]));
    let second = network.add(Router::new(scenario.policy, &[LinkConfig::default()]));
    network.connect(&first, &senders, Link::UNCONGESTED);
    network.connect(&first, &second, link);
    network.connect(&second, &receivers, Link::UNCONGESTED);
    let mut add_intervals = Vec::new();
    for _ in 0..scenario.end.ceil() as u32 {
        add_intervals.extend(first.node.borrow().controller.status().layered.add_interval(Slot(1)));
        network.run_for(Duration::from_secs(1));
    }
    add_intervals.dedup();
    let receivers = receivers.node.borrow();
    let traces = receivers.programs::<Receiving>().take(scenario.streams.len());
    Simulated { traces: traces.map(|receiver| receiver.trace.clone()).collect(), add_intervals }
}
