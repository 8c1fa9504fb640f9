//! A weir with `forwarding = "xdp"`. Its first port is upstream.

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use bytemuck::Zeroable;
use router_common::layered::{Classifier, Codec};
use router_common::maps::{Interface, Rule, Rules, Slot, State as _};
use router_common::pipeline::egress::{self, Departure};
use router_common::pipeline::{Scratch, Verdict, ingress};
use router_common::quality::DEFAULT_EXTENSION_ID;
use router_common::units::Time;
use router_common::wire::Address;
use router_protocols::controller::{Controller, ControllerConfig, Effect, Port};
use router_protocols::frame::UDP_OVERHEAD;
use router_protocols::link::LinkConfig;
use router_protocols::quality::Steps;
use router_protocols::repair::ElementConfig;
use router_protocols::repair::packet::Packet;
use router_protocols::{Policy, frame};

use crate::network::{Node, World};
use crate::tables::Tables;

/// The UDP port of layered streams. Their layers are read from the frame marking extension.
pub const LAYERED_PORT: u16 = 5004;
/// The UDP port of PGM sessions.
pub const RELIABLE_PORT: u16 = 5555;
/// The UDP port of flows whose quality is shared.
pub const QUALITY_PORT: u16 = 6000;
const UPSTREAM: Slot = Slot(0);
/// The Ethernet address of every node. Each link has only two ends, so no address is ever looked at.
pub(crate) const MAC: [u8; 6] = [2, 0, 0, 0, 0, 1];

/// A simulated router: the kernel programs' verdicts and the daemon's controller, on maps in memory.
pub struct Router {
    /// The control plane.
    pub controller: Controller,
    /// Whether each copy of a file's packet gets a random priority, as a baseline for comparison.
    pub drops_at_random: bool,
    config: ControllerConfig,
    tables: Tables,
    scratch: Box<Scratch>,
}

impl Router {
    /// A router that thins layered streams. `downstream` describes its downstream links, in the order
    /// of their ports.
    pub fn new(policy: Policy, downstream: &[LinkConfig]) -> Self {
        let config = config(policy, &[&[LinkConfig::default()], downstream].concat());
        let classifier =
            Classifier::new(Codec::FrameMarking, true, Classifier::DEFAULT_EXTENSION_ID);
        Self::start(config).with_rules(&[Rule { classifier, port: LAYERED_PORT, ..Rule::zeroed() }])
    }

    /// A router with these links that advises video servers instead of thinning.
    pub fn advising(policy: Policy, links: &[LinkConfig], steps: Steps, id: u32) -> Self {
        let mut config = config(policy, links);
        (config.steps, config.id, config.is_proxy) = (steps, id, false);
        Self::start(config).with_rules(&[Rule {
            port: QUALITY_PORT,
            quality: DEFAULT_EXTENSION_ID,
            share: 100,
            ..Rule::zeroed()
        }])
    }

    /// Makes the router assist PGM instead of thinning. Without `repair`, it does neither.
    #[must_use]
    pub fn assisting(self, repair: Option<ElementConfig>, id: u32) -> Self {
        let rule = |repair: ElementConfig| Rule {
            port: RELIABLE_PORT,
            reliable: 1,
            cached: (repair.cache_bytes > 0).into(),
            ..Rule::zeroed()
        };
        let mut config = self.config;
        (config.repair, config.id) = (repair.unwrap_or_default(), id);
        let mut router = Self { drops_at_random: self.drops_at_random, ..Self::start(config) };
        router.tables.settings.rules = repair.and_then(|repair| Rules::new(&[rule(repair)]));
        router
    }

    /// Gives every downstream link admission control.
    #[cfg(test)]
    pub(crate) fn admitting(mut self) -> Self {
        self.config.admitting = self.config.memberships.downstream;
        self.controller.reconfigure(Time::ZERO, self.config.clone());
        self
    }

    /// Gives every group these rules.
    #[must_use]
    pub fn with_rules(mut self, rules: &[Rule]) -> Self {
        self.tables.settings.rules = Rules::new(rules);
        self
    }

    fn start(config: ControllerConfig) -> Self {
        let mut tables = Tables::default();
        tables.settings.interfaces =
            (0..config.links.len() as u8).map(Slot).map(entry).map(Into::into).collect();
        let controller = Controller::new(Time::ZERO, config.clone(), &mut tables);
        Self {
            controller,
            drops_at_random: false,
            config,
            tables,
            scratch: Box::new(Scratch::zeroed()),
        }
    }

    /// Hands the controller its notices, and sends what it wants sent.
    fn run_controller(&mut self, world: &mut World<'_>) {
        while self.controller.handle_next_notice(world.now(), &mut self.tables) {}
        while let Some(effect) = self.controller.poll_effect(&mut self.tables) {
            match effect {
                Effect::Frame(slot, frame) => self.send_own(world, slot, frame),
                Effect::Datagram(to, payload) => {
                    if let IpAddr::V4(address) = to.ip()
                        && let Some(port) = world.route(address)
                        && let Some(frame) = unicast(world, port, to, &payload)
                    {
                        self.send_own(world, Slot(port as u8), frame);
                    }
                }
                // The other effects are lines for a log, and the simulator keeps none.
                _ => {}
            }
        }
    }

    /// Sends a frame that the controller has made or the kernel routes. As on a real router, the frame
    /// passes the TC egress program.
    fn send_own(&mut self, world: &mut World<'_>, slot: Slot, mut frame: Vec<u8>) {
        let Tables { settings, state } = &mut self.tables;
        let departure =
            Departure { slot, arrival: Slot::NONE, segments: 1, wire_bytes: frame.len() as u32 };
        if egress::tc(&mut frame[..], settings, state, departure, world.now(), &mut self.scratch)
            .is_ok()
        {
            world.send(slot.index(), frame);
        }
    }
}

/// The config of an IGMP proxy with these links, of which the first is upstream.
fn config(policy: Policy, links: &[LinkConfig]) -> ControllerConfig {
    let mut config = ControllerConfig::default();
    (config.policy, config.links, config.is_proxy) = (policy, links.into(), true);
    // The routers in the papers' experiments watch their links from the first packet on.
    config.never_idles = true;
    config.memberships.upstream = UPSTREAM.into();
    config.memberships.downstream = (1..links.len() as u8).map(Slot).collect();
    // A simulated link passes frames from its first moment.
    for slot in (0..links.len() as u8).map(Slot) {
        config.memberships.settings.entry(slot).or_default().timers.startup_time = Duration::ZERO;
    }
    config
}

/// What the data plane knows about the interface in `slot` before that has an address.
fn entry(slot: Slot) -> Interface {
    Interface {
        mtu: 1500,
        smallest_mtu: 1500,
        mac: MAC,
        upstream: (slot == UPSTREAM).into(),
        ..Interface::zeroed()
    }
}

/// A frame for the neighbour on `port`.
pub(crate) fn unicast(
    world: &World<'_>,
    port: usize,
    to: SocketAddr,
    payload: &[u8],
) -> Option<Vec<u8>> {
    frame::udp(MAC, (world.address(port), to.port()).into(), to, payload)
}

/// Gives a file's packet a random priority among those that have come this far.
fn draw_priority(frame: &mut Vec<u8>, random: &mut fastrand::Rng) {
    let pgm = frame.split_off(UDP_OVERHEAD.min(frame.len()));
    let redrawn = Packet::parse(&pgm).ok().and_then(|mut packet| {
        let mark = packet.options.mark.as_mut()?;
        mark.priority = random.u32(..mark.limit.max(1));
        Some(packet.encode())
    });
    frame.extend(redrawn.unwrap_or(pgm));
}

impl Node for Router {
    fn handle_frame(&mut self, world: &mut World<'_>, port: usize, mut frame: Vec<u8>) {
        let (now, arrival) = (world.now(), Slot(port as u8));
        let Tables { settings, state } = &mut self.tables;
        match ingress::all_stages(&mut frame, settings, state, arrival, now) {
            Verdict::Drop | Verdict::Merge | Verdict::Choose => {}
            Verdict::Send(slot) => world.send(slot.index(), frame),
            Verdict::Pass => {
                let onward = frame::parse(&frame).and_then(|received| match received.to {
                    IpAddr::V4(to) if !to.is_multicast() => world.route(to),
                    _ => None,
                });
                match onward {
                    Some(port) => self.send_own(world, Slot(port as u8), frame),
                    None => _ = self.controller.handle_frame(now, arrival, &frame),
                }
            }
            Verdict::Forward(outputs) => {
                for slot in outputs.iter() {
                    let mut copy = frame.clone();
                    if self.drops_at_random {
                        draw_priority(&mut copy, world.random());
                    }
                    match egress::all_stages(&mut copy, settings, state, slot, now) {
                        Ok(()) => world.send(slot.index(), copy),
                        Err(reason) => state.count(slot, reason, copy.len() as u32),
                    }
                }
            }
        }
        self.run_controller(world);
    }

    fn handle_timeout(&mut self, world: &mut World<'_>, _: usize) {
        let now = world.now();
        for slot in (0..world.ports() as u8).map(Slot) {
            let address = world.address(slot.index());
            let port = Port { mac: MAC, ipv4: Some(address), is_up: true, ..Port::default() };
            let entry = Interface { addresses: [address.into(), Address::ANY], ..entry(slot) };
            self.controller.handle_interface(now, slot, port, entry);
        }
        // Every simulated link has a virtual queue or none, so there are no qdiscs to read.
        let wait = self.controller.handle_tick(now, &mut self.tables, Some(&BTreeMap::new()));
        self.run_controller(world);
        world.wake_at(now + wait, 0);
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use router_common::priority::{Allowance, Need, NeedKey};
    use router_common::repair::{Branch, BranchKey, Rtt, Session, Tsi};
    use router_protocols::controller::SESSION_QUOTA;

    use super::*;
    use crate::network::{Link, Network};
    use crate::tables::Settings;

    #[test]
    fn sessions_keep_to_their_quota_and_leave_nothing_behind() {
        let (below, links) = (Slot(1), [LinkConfig::default()]);
        let mut router =
            Router::new(Policy::Direct, &links).assisting(Some(ElementConfig::default()), 1);
        let Tables { settings, state } = &mut router.tables;
        for port in 0..2 * SESSION_QUOTA as u16 {
            let (tsi, mut session) = (Tsi { id: *b"source", port }, Session::zeroed());
            (session.arrival, session.udp_port) = (below, RELIABLE_PORT);
            (session.last_seen, session.mark.table) = (Time(1), 1024);
            let branch = BranchKey::new(tsi, UPSTREAM);
            state.sessions.insert(tsi, session);
            state.branches.insert(branch, Branch::zeroed());
            settings.up_rtts.insert(tsi, Rtt(1000));
            settings.allowances.insert(branch, Allowance::OPEN);
            settings.needs.insert(NeedKey { branch, chunk: 0 }, Need::zeroed());
        }
        let mut network = Network::new(1);
        let router = network.add(router);
        for _ in [UPSTREAM, below] {
            let neighbour = network.add(Router::new(Policy::Direct, &[]));
            network.connect(&router, &neighbour, Link::UNCONGESTED);
        }
        let mut sizes_after = |seconds| {
            network.run_for(Duration::from_secs(seconds));
            let Tables { settings, state } = &router.node.borrow().tables;
            let Settings { up_rtts, allowances, needs, .. } = settings;
            [
                state.sessions.len(),
                state.branches.len(),
                up_rtts.len(),
                allowances.len(),
                needs.len(),
            ]
        };
        assert_eq!(sizes_after(1), [SESSION_QUOTA; 5]);
        assert_eq!(sizes_after(101), [0; 5]);
    }
}
