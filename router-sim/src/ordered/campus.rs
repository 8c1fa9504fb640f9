//! A LAN for each domain, joined by a hub, and the ways in which packets go astray there.

use std::cell::RefCell;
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
/// The token of a station's own timer. Higher ones bring packets that were held back.
const TIMER: usize = 0;

/// What happens to packets as they reach a station.
#[derive(Debug, Default)]
pub(super) struct Weather {
    /// Chances.
    pub(super) loss: f64,
    pub(super) duplication: f64,
    pub(super) reordering: f64,
    /// The longest that a packet is held back.
    pub(super) holding: Duration,
    /// The stations that hear only one another.
    pub(super) cut_off: Vec<Ipv4Addr>,
}

/// The program of a station.
pub(super) trait Program: 'static {
    fn handle_packet(&mut self, now: Time, from: SocketAddr, bytes: &[u8]);
    /// Does what is due, passes its packets to `send`, and returns when to run next.
    fn run(&mut self, now: Time, send: &mut dyn FnMut(SocketAddr, Vec<u8>)) -> Time;
}

/// A host with one program, or with none while it is down.
pub(super) struct Station<P> {
    pub(super) program: Option<P>,
    /// Packets that have come and gone.
    pub(super) packets: u64,
    weather: Rc<RefCell<Weather>>,
    due: Option<Time>,
    held: BTreeMap<usize, Vec<u8>>,
    last_token: usize,
}

/// A frame is its destination and its source, padded to the length of real headers, and the payload.
fn addresses(frame: &[u8]) -> [Ipv4Addr; 2] {
    [0, 4].map(|at| std::array::from_fn(|index| frame[at + index]).into())
}

impl<P: Program> Station<P> {
    fn run(&mut self, world: &mut World<'_>) {
        let (now, own) = (world.now(), world.address(0));
        let mut send = |to: SocketAddr, payload: Vec<u8>| {
            let SocketAddr::V4(to) = to else { return };
            let (to, padding) = (to.ip().octets(), [0; UDP_OVERHEAD - 8]);
            world.send(0, [&to[..], &own.octets(), &padding, &payload].concat());
            self.packets += 1;
        };
        // One that is down looks now and then whether it has been started.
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
            (addresses(frame)[1], PORT).into(),
            &frame[UDP_OVERHEAD..],
        );
        self.packets += 1;
        self.run(world);
    }
}

impl<P: Program> Node for Station<P> {
    fn handle_frame(&mut self, world: &mut World<'_>, _: usize, frame: Vec<u8>) {
        let (weather, ends) = (self.weather.clone(), [addresses(&frame)[1], world.address(0)]);
        let weather = weather.borrow();
        let [from, to] = ends.map(|end| weather.cut_off.contains(&end));
        if from != to || world.random().f64() < weather.loss {
            return;
        }
        for _ in 0..1 + u8::from(world.random().f64() < weather.duplication) {
            if world.random().f64() < weather.reordering {
                let delay = weather.holding.mul_f64(world.random().f64());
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

/// Floods the group, and routes the rest.
pub(super) struct Switch;

impl Node for Switch {
    fn handle_frame(&mut self, world: &mut World<'_>, port: usize, frame: Vec<u8>) {
        match addresses(&frame)[0] {
            GROUP => (0..world.ports())
                .filter(|&it| it != port)
                .for_each(|it| world.send(it, frame.clone())),
            to => world.route(to).into_iter().for_each(|port| world.send(port, frame.clone())),
        }
    }

    fn handle_timeout(&mut self, _: &mut World<'_>, _: usize) {}
}

pub(super) struct Campus {
    pub(super) network: Network,
    pub(super) weather: Rc<RefCell<Weather>>,
    /// Its port `n` leads to LAN `n`.
    pub(super) hub: Handle<Switch>,
    lans: Vec<Handle<Switch>>,
}

/// A station, and its address.
pub(super) type Placed<P> = (Handle<Station<P>>, Ipv4Addr);

impl Campus {
    /// Each of the `trunks` leads from the hub to a LAN.
    pub(super) fn new(seed: u64, trunks: impl IntoIterator<Item = Link>) -> Self {
        let mut network = Network::new(seed);
        let hub = network.add(Switch);
        let lan = |trunk| {
            let lan = network.add(Switch);
            network.connect(&hub, &lan, trunk);
            lan
        };
        let lans = trunks.into_iter().map(lan).collect();
        Self { network, weather: Rc::default(), hub, lans }
    }

    /// Adds a station that is down.
    pub(super) fn place<P: Program>(&mut self, lan: usize, access: Link) -> Placed<P> {
        let station = self.network.add(Station {
            program: None,
            packets: 0,
            weather: self.weather.clone(),
            due: Some(Time::ZERO),
            held: BTreeMap::new(),
            last_token: TIMER,
        });
        let [exit, _] = self.network.connect(&station, &self.lans[lan], access);
        (station, self.network.address(exit))
    }
}

/// The group of these servers: each one's address, domain and parent.
pub(super) fn group(servers: impl IntoIterator<Item = (Ipv4Addr, usize, Option<usize>)>) -> Group {
    let site = |(index, (address, domain, parent)): (usize, (_, usize, Option<usize>))| Site {
        name: index.to_string(),
        address: SocketAddrV4::new(address, PORT).into(),
        domain: domain.to_string(),
        parent: parent.map(|parent| parent.to_string()),
    };
    let sites = servers.into_iter().enumerate().map(site).collect();
    Group::new((GROUP, PORT).into(), sites).expect("the experiments make sound groups")
}
