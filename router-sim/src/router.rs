//! A weir with `forwarding = "xdp"`. Its first port is upstream.

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};

use bytemuck::Zeroable;
use router_common::egress::{self, Departure};
use router_common::ingress::{self, Memo, Verdict};
use router_common::interface::{Interface, Outputs, Slot};
use router_common::layered::{Classifier, Codec};
use router_common::quality::DEFAULT_EXTENSION_ID;
use router_common::repair::{BranchKey, Rtt};
use router_common::rule::{Rule, Rules};
use router_common::tables::State as _;
use router_common::units::Time;
use router_protocols::frame::UDP_OVERHEAD;
use router_protocols::link::{LinkConfig, TICK};
use router_protocols::membership::Proxies;
use router_protocols::quality::Steps;
use router_protocols::repair::packet::Packet;
use router_protocols::repair::{Element, ElementConfig};
use router_protocols::router::{self, Action, Listeners, Port};
use router_protocols::{Policy, frame};

use crate::network::{Node, World};
use crate::tables::{Settings, State};

/// The port on which streams have layers, found by frame marking.
pub const LAYERED_PORT: u16 = 5004;
/// The port of PGM.
pub const RELIABLE_PORT: u16 = 5555;
/// The port of flows whose quality is shared.
pub const QUALITY_PORT: u16 = 6000;
const UPSTREAM: Slot = Slot(0);
/// Links have two ends, so addresses on them do not matter.
pub(crate) const MAC: [u8; 6] = [2, 0, 0, 0, 0, 1];

/// A router.
pub struct Router {
    /// Its state machines.
    pub control: router::Router,
    /// Whether each copy of a file's packet gets a priority by lot, for comparison.
    pub drops_at_random: bool,
    settings: Settings,
    state: State,
    next_sample: Time,
}

impl Router {
    /// A router that is told this about its downstream links, in the order of their ports.
    pub fn new(policy: Policy, downstream: &[LinkConfig]) -> Self {
        Self::with_links(policy, &[&[LinkConfig::default()], downstream].concat(), 0)
    }

    /// A router with these links, that advises video servers instead of thinning.
    pub fn advising(policy: Policy, links: &[LinkConfig], steps: Steps, id: u32) -> Self {
        let mut router = Self::with_links(policy, links, id);
        let rule = Rule {
            port: QUALITY_PORT,
            quality: DEFAULT_EXTENSION_ID,
            share: 100,
            ..Rule::zeroed()
        };
        (router.settings.rules, router.control.quality.steps) = (Rules::new(&[rule]), steps);
        router.control.proxies = None;
        router
    }

    fn with_links(policy: Policy, links: &[LinkConfig], id: u32) -> Self {
        let below: Outputs = (1..links.len() as u8).map(Slot).collect();
        let mut proxies = Proxies::default();
        proxies.configure(Time::ZERO, Some(UPSTREAM), below, BTreeMap::new());
        let interface = |slot: usize| Interface {
            mtu: 1500,
            smallest_mtu: 1500,
            mac: MAC,
            upstream: (slot == UPSTREAM.index()).into(),
            ..Interface::zeroed()
        };
        let classifier =
            Classifier::new(Codec::FrameMarking, true, Classifier::DEFAULT_EXTENSION_ID);
        let settings = Settings {
            interfaces: (0..links.len()).map(interface).collect(),
            rules: Rules::new(&[Rule { classifier, port: LAYERED_PORT, ..Rule::zeroed() }]),
            ..Settings::default()
        };
        let control = router::Router::new(
            policy,
            links,
            Some(proxies),
            Element::new(ElementConfig::default(), id),
        );
        Self {
            control,
            drops_at_random: false,
            settings,
            state: State::default(),
            next_sample: Time::ZERO,
        }
    }

    /// Makes it assist PGM instead of thinning; without `config`, it does neither.
    #[must_use]
    pub fn assisting(mut self, config: Option<ElementConfig>, id: u32) -> Self {
        let rule = |config: ElementConfig| Rule {
            port: RELIABLE_PORT,
            reliable: 1,
            cached: (config.cache_bytes > 0).into(),
            ..Rule::zeroed()
        };
        self.settings.rules = config.and_then(|config| Rules::new(&[rule(config)]));
        self.control.repair = Element::new(config.unwrap_or_default(), id);
        self
    }

    /// Gives every group these rules.
    #[must_use]
    pub fn with_rules(mut self, rules: &[Rule]) -> Self {
        self.settings.rules = Rules::new(rules);
        self
    }

    fn act(&mut self, world: &mut World<'_>) {
        while let Some(record) = self.state.notices.pop_front() {
            let key = BranchKey::new(record.notice.tsi, record.notice.slot);
            let below =
                self.state.branches.get(&key).map_or(Rtt::UNKNOWN, |it| it.longest_rtt.get());
            if let Some(session) = self.state.sessions.get(&key.tsi) {
                // As in the daemon, a malformed message is ignored.
                let _ = self.control.handle_notice(world.now(), &record, session, below);
            }
        }
        while let Some(action) = self.control.poll_action() {
            match action {
                Action::Transmit(slot, frame) => self.send_own(world, slot, frame),
                Action::Unicast(to, payload) => {
                    if let IpAddr::V4(address) = to.ip()
                        && let Some(port) = world.route(address)
                        && let Some(frame) = unicast(world, port, to, &payload)
                    {
                        self.send_own(world, Slot(port as u8), frame);
                    }
                }
                Action::SetRoutes(group, routes) => {
                    self.settings.routes.insert(group, routes);
                    self.settings.epoch += 1;
                }
                Action::SetLink(slot, link) => self.settings.interfaces[slot.index()].link = link,
                Action::SetLimit(gate, limit) => _ = self.settings.limits.insert(gate, limit),
                Action::RemoveGate(gate) => {
                    _ = (self.state.gates.remove(&gate), self.settings.limits.remove(&gate));
                }
                Action::RemoveStream(stream) => _ = self.state.streams.remove(&stream),
                Action::SetUpRtt(tsi, rtt) => _ = self.settings.up_rtts.insert(tsi, rtt),
                Action::SetAllowance(key, allowance) => {
                    _ = self.settings.allowances.insert(key, allowance);
                }
                Action::SetNeed(key, need) => _ = self.settings.needs.insert(key, need),
                Action::RemoveSession(tsi) => _ = self.state.sessions.remove(&tsi),
                Action::RemoveAccount(key) => _ = self.state.accounts.remove(&key),
                Action::Report(_) => {}
            }
        }
    }

    /// Sends what the controller made or the kernel routes, through the TC program as on a real router.
    fn send_own(&mut self, world: &mut World<'_>, slot: Slot, mut frame: Vec<u8>) {
        let departure =
            Departure { slot, arrival: Slot::NONE, segments: 1, wire_bytes: frame.len() as u32 };
        if egress::tc(
            &mut frame[..],
            &self.settings,
            &mut self.state,
            departure,
            world.now(),
            &mut Memo::zeroed(),
        )
        .is_ok()
        {
            world.send(slot.index(), frame);
        }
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
        match ingress::all_stages(&mut frame, &self.settings, &mut self.state, arrival, now) {
            Verdict::Drop | Verdict::Merge | Verdict::Choose => {}
            Verdict::Send(slot) => world.send(slot.index(), frame),
            Verdict::Pass => {
                let onward = frame::parse(&frame).and_then(|received| match received.to {
                    IpAddr::V4(to) if !to.is_multicast() => world.route(to),
                    _ => None,
                });
                match onward {
                    Some(port) => self.send_own(world, Slot(port as u8), frame),
                    None => _ = self.control.handle_frame(now, arrival, &frame),
                }
            }
            Verdict::Forward(outputs) => {
                for slot in outputs.iter() {
                    let mut copy = frame.clone();
                    if self.drops_at_random {
                        draw_priority(&mut copy, world.random());
                    }
                    match egress::all_stages(&mut copy, &self.settings, &mut self.state, slot, now)
                    {
                        Ok(()) => world.send(slot.index(), copy),
                        Err(reason) => self.state.count(slot, reason, copy.len() as u32),
                    }
                }
            }
        }
        self.act(world);
    }

    fn handle_timeout(&mut self, world: &mut World<'_>, _: usize) {
        let now = world.now();
        for slot in (0..world.ports() as u8).map(Slot) {
            let port = Port {
                mac: MAC,
                ipv4: Some(world.address(slot.index())),
                is_up: true,
                ..Port::default()
            };
            self.control.handle_port(now, slot, port);
            self.settings.interfaces[slot.index()].addresses[0] =
                world.address(slot.index()).into();
            let load = self.state.loads.get(&slot).copied().unwrap_or_default();
            self.control.layered.handle_load(now, slot, load, None);
        }
        if now >= self.next_sample {
            self.next_sample = now + self.control.layered.sample_interval();
            let streams = self.state.streams.iter().map(|(key, stream)| (*key, *stream));
            self.control.handle_streams(now, streams, |_, _| Listeners::Members);
            self.control.handle_sessions(now, self.state.sessions.clone());
            self.control.handle_accounts(now, self.state.accounts.clone());
        }
        self.control.handle_timeout(now);
        self.act(world);
        world.wake_at(now + TICK, 0);
    }
}
