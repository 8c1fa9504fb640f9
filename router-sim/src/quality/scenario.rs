//! Unicast videos across a tree of links, and what becomes of them.

use std::net::{Ipv4Addr, SocketAddrV4};
use std::ops::Range;
use std::time::Duration;

use router_common::interface::Slot;
use router_common::units::{Rate, Time};
use router_protocols::Policy;
use router_protocols::link::{Buffer, LinkConfig};
use router_protocols::quality::{FlowState, Steps};

use super::programs::{Client, Server};
use crate::host::Host;
use crate::network::{Link, Network, at};
use crate::router::{QUALITY_PORT, Router};

const QUEUE_PACKETS: u32 = 1000;
/// How often the routers' view is noted.
const STEP: Duration = Duration::from_millis(50);

/// A link from one router to another.
#[derive(Clone, Copy)]
pub(super) struct Bottleneck {
    pub(super) ends: [usize; 2],
    pub(super) megabits: f64,
}

#[derive(Clone)]
pub(super) struct Video {
    /// The links that it crosses, in order.
    pub(super) links: Vec<usize>,
    /// a and b of PSNR = a + b·rate, in dB and Mbit/s.
    pub(super) curve: [f64; 2],
    pub(super) during: Range<f64>,
}

impl Video {
    pub(super) fn decibels_at(&self, bits: f64) -> f64 {
        self.curve[0] + self.curve[1] * bits / 1e6
    }

    pub(super) fn rate_for(&self, decibels: f64) -> f64 {
        (decibels - self.curve[0]) / self.curve[1] * 1e6
    }
}

pub(super) struct Scenario {
    pub(super) links: Vec<Bottleneck>,
    pub(super) videos: Vec<Video>,
    pub(super) end: f64,
}

pub(super) struct Run {
    /// For each video: the second at which each GOP began, and its rate in bit/s.
    pub(super) gops: Vec<Vec<(f64, f64)>>,
    pub(super) lost: u64,
    /// For each link: the second, and the state of each flow as its router has it.
    pub(super) states: Vec<Vec<(f64, Vec<FlowState>)>>,
}

impl Run {
    /// The rate of a video at `second`.
    pub(super) fn rate(&self, video: usize, second: f64) -> f64 {
        let gops = &self.gops[video];
        gops[gops.partition_point(|&(start, _)| start <= second).saturating_sub(1)].1
    }
}

pub(super) fn simulate(scenario: &Scenario, policy: Policy, steps: Steps, seed: u64) -> Run {
    let mut network = Network::new(seed);
    let count = scenario.links.iter().flat_map(|link| link.ends).max().unwrap_or(0) + 1;
    let rate = |link: &Bottleneck| Rate((link.megabits * 1e6) as u64);
    let mut routers = Vec::new();
    for index in 0..count {
        // Its ports are its links, and then its hosts.
        let config = |link: &Bottleneck| LinkConfig {
            rate: Some(rate(link)),
            buffer: Some(Buffer::Packets(QUEUE_PACKETS)),
            overhead: 0,
        };
        let mut ports: Vec<_> =
            scenario.links.iter().filter(|it| it.ends.contains(&index)).map(config).collect();
        ports.resize(ports.len() + scenario.videos.len(), LinkConfig::default());
        routers.push(network.add(Router::advising(policy, &ports, steps, index as u32)));
    }
    let mut slots = Vec::new();
    for link in &scenario.links {
        let wire = Link {
            rate: rate(link),
            delay: Duration::from_millis(10),
            queue: QUEUE_PACKETS as usize,
            ..Link::ROOMY
        };
        let [exit, _] = network.connect(&routers[link.ends[0]], &routers[link.ends[1]], wire);
        slots.push(Slot(exit.port() as u8));
    }
    let (mut hosts, place) = (Vec::new(), SocketAddrV4::new(Ipv4Addr::UNSPECIFIED, QUALITY_PORT));
    for (token, video) in (1..).zip(&scenario.videos) {
        let [server, client] = [(); 2].map(|()| network.add(Host::default()));
        network.connect(&routers[scenario.links[video.links[0]].ends[0]], &server, Link::ROOMY);
        let last = scenario.links[video.links[video.links.len() - 1]].ends[1];
        let [_, exit] = network.connect(&routers[last], &client, Link::ROOMY);
        let program =
            Server::new(video.clone(), (network.address(exit), QUALITY_PORT).into(), steps, token);
        server.node.borrow_mut().install(at(video.during.start), place, program);
        client.node.borrow_mut().install(Time::ZERO, place, Client::default());
        hosts.push((server, client));
    }
    let mut states = vec![Vec::new(); slots.len()];
    for step in 1..=(scenario.end / STEP.as_secs_f64()) as u32 {
        network.run_for(STEP);
        for ((link, &slot), states) in scenario.links.iter().zip(&slots).zip(&mut states) {
            let router = routers[link.ends[0]].node.borrow();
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
    Run {
        gops: hosts
            .iter()
            .flat_map(|(it, _)| {
                it.node.borrow().programs::<Server>().map(|it| it.gops.clone()).next()
            })
            .collect(),
        lost: hosts.iter().map(|(_, it)| it.node.borrow().programs().map(lost).sum::<u64>()).sum(),
        states,
    }
}
