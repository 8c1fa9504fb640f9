//! Unicast videos across a tree of links, and what becomes of them.

use std::net::{Ipv4Addr, SocketAddrV4};
use std::time::Duration;

use router_common::maps::Slot;
use router_common::units::{Rate, Time};
use router_protocols::link::{Buffer, LinkConfig};
use router_protocols::quality::FlowState;

use super::programs::{Client, RateChange, Server, Settings};
use super::topology::{Bottleneck, Topology};
use crate::host::Host;
use crate::network::{Link, Network, at};
use crate::router::{QUALITY_PORT, Router};

const QUEUE_PACKETS: u32 = 1000;
/// The time between two samples of the states that routers have for their flows.
const STEP: Duration = Duration::from_millis(50);

/// What one run has produced.
pub(super) struct History {
    /// The rates of each video, in order.
    pub(super) rates: Vec<Vec<RateChange>>,
    /// The packets that all videos together have lost.
    pub(super) lost: u64,
    /// Samples for each bottleneck: the second, and the state that its router had for each flow.
    pub(super) states: Vec<Vec<(f64, Vec<FlowState>)>>,
}

impl History {
    /// Returns the rate in bit/s of the video with the index `video` at `second`.
    pub(super) fn rate(&self, video: usize, second: f64) -> f64 {
        let rates = &self.rates[video];
        rates[rates.partition_point(|it| it.second <= second).saturating_sub(1)].rate
    }
}

/// Runs `topology` to its end.
pub(super) fn simulate(topology: &Topology, settings: Settings, seed: u64) -> History {
    let Settings { policy, steps, .. } = settings;
    let mut network = Network::new(seed);
    let count = topology.links.iter().map(|link| link.from.max(link.to)).max().unwrap_or(0) + 1;
    let mut routers = Vec::new();
    for index in 0..count {
        // A router's first ports lead to its bottlenecks, and the others to hosts.
        let config = |link: &Bottleneck| LinkConfig {
            rate: Some(link.rate()),
            buffer: Some(Buffer::Packets(QUEUE_PACKETS)),
            overhead: 0,
        };
        let mut ports: Vec<_> = topology
            .links
            .iter()
            .filter(|it| it.from == index || it.to == index)
            .map(config)
            .collect();
        ports.resize(ports.len() + topology.videos.len(), LinkConfig::default());
        routers.push(network.add(Router::advising(policy, &ports, steps, index as u32)));
    }
    let mut slots = Vec::new();
    for link in &topology.links {
        let wire = Link {
            rate: link.rate(),
            delay: Duration::from_millis(10),
            queue: QUEUE_PACKETS as usize,
            ..Link::UNCONGESTED
        };
        let [port, _] = network.connect(&routers[link.from], &routers[link.to], wire);
        slots.push(Slot(port.index() as u8));
    }
    let (mut hosts, place) = (Vec::new(), SocketAddrV4::new(Ipv4Addr::UNSPECIFIED, QUALITY_PORT));
    for (token, video) in (1..).zip(&topology.videos) {
        let [server, client] = [(); 2].map(|()| network.add(Host::default()));
        network.connect(&routers[topology.links[video.links[0]].from], &server, Link::UNCONGESTED);
        let last = topology.links[video.links[video.links.len() - 1]].to;
        let [_, port] = network.connect(&routers[last], &client, Link::UNCONGESTED);
        let program = Server::new(
            video.clone(),
            (network.address(port), QUALITY_PORT).into(),
            settings,
            token,
        );
        server.node.borrow_mut().install(at(video.during.start), place, program);
        client.node.borrow_mut().install(Time::ZERO, place, Client::default());
        hosts.push((server, client));
    }
    let mut states = vec![Vec::new(); slots.len()];
    for step in 1..=(topology.end / STEP.as_secs_f64()) as u32 {
        network.run_for(STEP);
        for ((link, &slot), states) in topology.links.iter().zip(&slots).zip(&mut states) {
            let router = routers[link.from].node.borrow();
            let flows = router
                .controller
                .status()
                .quality
                .flows()
                .filter(|(key, flow)| key.slot == slot && flow.offered() != Rate::ZERO);
            states.push(((STEP * step).as_secs_f64(), flows.map(|(_, flow)| flow.state).collect()));
        }
    }
    let lost = |client: &Client| client.0.expected - client.0.received;
    History {
        rates: hosts
            .iter()
            .flat_map(|(it, _)| {
                it.node.borrow().programs::<Server>().map(|it| it.rates.clone()).next()
            })
            .collect(),
        lost: hosts.iter().map(|(_, it)| it.node.borrow().programs().map(lost).sum::<u64>()).sum(),
        states,
    }
}
