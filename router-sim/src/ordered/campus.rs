//! A LAN for each domain, joined by a hub, and the loss, duplication and reordering there.

use std::cell::{RefCell, RefMut};
use std::collections::BTreeMap;
use std::net::{Ipv4Addr, SocketAddr, SocketAddrV4};
use std::rc::Rc;
use std::time::Duration;

use router_common::units::Time;
use router_protocols::frame::UDP_OVERHEAD;
use router_protocols::ordered::{Group, Site};

use crate::network::{Handle, Link, Network, Node, World};

const GROUP: Ipv4Addr = Ipv4Addr::new(239, 4, 4, 4);
const PORT: u16 = 7000;
/// The token of a station's own timer. Each higher token releases a packet that was held back.
const TIMER: usize = 0;

/// The faults that packets meet as they reach a station.
#[derive(Debug, Default)]
pub(super) struct Impairments {
    /// The probability that a packet is lost.
    pub(super) loss: f64,
    /// The probability that a packet arrives twice.
    pub(super) duplication: f64,
    /// The probability that a packet is held back, so that later ones overtake it.
    pub(super) reordering: f64,
    /// The longest that a packet is held back.
    pub(super) holding: Duration,
    /// The stations on one side of a partition, which hear only one another.
    pub(super) cut_off: Vec<Ipv4Addr>,
}

/// The program of a station.
pub(super) trait StationProgram: 'static {
    /// Handles a datagram that has reached the station.
    fn handle_packet(&mut self, now: Time, from: SocketAddr, bytes: &[u8]);
    /// Does what is due, passes its packets to `send`, and returns when to run next.
    fn run(&mut self, now: Time, send: &mut dyn FnMut(SocketAddr, Vec<u8>)) -> Time;
}

/// A host with one program, or with none while it is down.
pub(super) struct Station<P> {
    pub(super) program: Option<P>,
    /// The number of packets that the station has sent and received.
    pub(super) packets: u64,
    impairments: Rc<RefCell<Impairments>>,
    /// When the program runs next.
    due: Option<Time>,
    /// The packets that are being held back, by the token of the timer that releases each.
    held: BTreeMap<usize, Vec<u8>>,
    last_token: usize,
}

/// The header of a frame on a campus. It is padded to the length of real headers, and the payload follows.
struct Addresses {
    to: Ipv4Addr,
    from: Ipv4Addr,
}

fn addresses(frame: &[u8]) -> Addresses {
    let [to, from] = [0, 4].map(|at| std::array::from_fn(|index| frame[at + index]).into());
    Addresses { to, from }
}

impl<P: StationProgram> Station<P> {
    fn run(&mut self, world: &mut World<'_>) {
        let (now, own) = (world.now(), world.address(0));
        let mut send = |to: SocketAddr, payload: Vec<u8>| {
            let SocketAddr::V4(to) = to else { return };
            let (to, padding) = (to.ip().octets(), [0; UDP_OVERHEAD - 8]);
            world.send(0, [&to[..], &own.octets(), &padding, &payload].concat());
            self.packets += 1;
        };
        // A station that is down looks now and then whether a program has been started on it.
        let next = self
            .program
            .as_mut()
            .map_or(now + Duration::from_millis(20), |it| it.run(now, &mut send));
        assert!(next > now, "a real driver would spin");
        if self.due.is_none_or(|due| next < due) {
            self.due = Some(next);
            world.wake_at(next, TIMER);
        }
    }

    fn receive(&mut self, world: &mut World<'_>, frame: &[u8]) {
        let Some(program) = &mut self.program else { return };
        program.handle_packet(
            world.now(),
            (addresses(frame).from, PORT).into(),
            &frame[UDP_OVERHEAD..],
        );
        self.packets += 1;
        self.run(world);
    }
}

impl<P: StationProgram> Node for Station<P> {
    fn handle_frame(&mut self, world: &mut World<'_>, _: usize, frame: Vec<u8>) {
        let (impairments, ends) =
            (self.impairments.clone(), [addresses(&frame).from, world.address(0)]);
        let impairments = impairments.borrow();
        let [from, to] = ends.map(|end| impairments.cut_off.contains(&end));
        if from != to || world.random().f64() < impairments.loss {
            return;
        }
        for _ in 0..1 + u8::from(world.random().f64() < impairments.duplication) {
            if world.random().f64() < impairments.reordering {
                let delay = impairments.holding.mul_f64(world.random().f64());
                self.last_token += 1;
                self.held.insert(self.last_token, frame.clone());
                world.wake_at(world.now() + delay, self.last_token);
            } else {
                self.receive(world, &frame);
            }
        }
    }

    fn handle_timeout(&mut self, world: &mut World<'_>, token: usize) {
        if let Some(frame) = self.held.remove(&token) {
            self.receive(world, &frame);
        } else if self.due.take_if(|due| *due <= world.now()).is_some() {
            self.run(world);
        }
    }
}

/// A switch that floods the group's packets, and sends unicast along the shortest path.
pub(super) struct Switch;

impl Node for Switch {
    fn handle_frame(&mut self, world: &mut World<'_>, port: usize, frame: Vec<u8>) {
        match addresses(&frame).to {
            GROUP => (0..world.ports())
                .filter(|&it| it != port)
                .for_each(|it| world.send(it, frame.clone())),
            to => world.route(to).into_iter().for_each(|port| world.send(port, frame.clone())),
        }
    }

    fn handle_timeout(&mut self, _: &mut World<'_>, _: usize) {}
}

/// A hub, and a trunk from it to the switch of each LAN.
pub(super) struct Campus {
    pub(super) network: Network,
    pub(super) impairments: Rc<RefCell<Impairments>>,
    /// The switch in the middle, whose port `n` leads to LAN `n`.
    pub(super) hub: Handle<Switch>,
    lans: Vec<Handle<Switch>>,
}

/// A station that has been attached to a LAN.
pub(super) struct Placed<P> {
    pub(super) station: Handle<Station<P>>,
    pub(super) address: Ipv4Addr,
}

impl<P> Placed<P> {
    /// Returns the station's program, which is none while the station is down.
    pub(super) fn program(&self) -> RefMut<'_, Option<P>> {
        RefMut::map(self.station.node.borrow_mut(), |station| &mut station.program)
    }
}

/// The place of a server in its group.
#[derive(Clone, Copy)]
pub(super) struct ServerPlace {
    /// The index of the server's domain, which is also that of its LAN.
    pub(super) domain: usize,
    /// The index of the server above it in the tree of servers, or none for the group's default.
    pub(super) parent: Option<usize>,
}

impl Campus {
    /// Makes a campus without stations, in which each of `trunks` leads from the hub to a LAN.
    pub(super) fn new(seed: u64, trunks: impl IntoIterator<Item = Link>) -> Self {
        let mut network = Network::new(seed);
        let hub = network.add(Switch);
        let lan = |trunk| {
            let lan = network.add(Switch);
            network.connect(&hub, &lan, trunk);
            lan
        };
        let lans = trunks.into_iter().map(lan).collect();
        Self { network, impairments: Rc::default(), hub, lans }
    }

    /// Attaches a station to the LAN with the index `lan` by the link `access`. The station is down.
    pub(super) fn place<P: StationProgram>(&mut self, lan: usize, access: Link) -> Placed<P> {
        let station = self.network.add(Station {
            program: None,
            packets: 0,
            impairments: self.impairments.clone(),
            due: Some(Time::ZERO),
            held: BTreeMap::new(),
            last_token: TIMER,
        });
        let [port, _] = self.network.connect(&station, &self.lans[lan], access);
        Placed { station, address: self.network.address(port) }
    }
}

/// Makes the description of a group from the address and the place of each server.
pub(super) fn group(servers: impl IntoIterator<Item = (Ipv4Addr, ServerPlace)>) -> Group {
    let site = |(index, (address, ServerPlace { domain, parent })): (usize, _)| Site {
        name: index.to_string(),
        address: SocketAddrV4::new(address, PORT).into(),
        domain: domain.to_string(),
        parent: parent.map(|parent| parent.to_string()),
    };
    let sites = servers.into_iter().enumerate().map(site).collect();
    Group::new((GROUP, PORT).into(), sites).expect("the experiments make sound groups")
}
