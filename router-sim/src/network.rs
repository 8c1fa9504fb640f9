//! Nodes, the links between them, and the order of events.

use std::cell::RefCell;
use std::cmp::Reverse;
use std::collections::{BTreeMap, BinaryHeap, VecDeque};
use std::net::Ipv4Addr;
use std::rc::Rc;
use std::time::Duration;

use router_common::units::{Rate, Time};

/// One direction of a link.
#[derive(Clone, Copy, Debug)]
pub struct Link {
    /// What it carries.
    pub rate: Rate,
    /// How long a frame takes after it has been sent.
    pub delay: Duration,
    /// How many frames it holds, the one being sent included. Later ones are dropped.
    pub queue: usize,
    /// The chance that it loses a frame.
    pub loss: fn(&[u8]) -> f64,
}

impl Link {
    /// A link that is never in the way.
    pub const ROOMY: Self = Self {
        rate: Rate::kbit(10_000_000),
        delay: Duration::from_micros(100),
        queue: 10_000,
        loss: |_| 0.0,
    };
}

/// Something on the network.
pub trait Node {
    /// Takes a frame that came by `port`.
    fn handle_frame(&mut self, world: &mut World<'_>, port: usize, frame: Vec<u8>);
    /// Wakes up, with the token given to [`World::wake_at`]. Each node starts with token 0.
    fn handle_timeout(&mut self, world: &mut World<'_>, token: usize);
}

/// A node that was added to a network.
pub struct Handle<T> {
    index: usize,
    /// The node, to be looked at and changed between runs.
    pub node: Rc<RefCell<T>>,
}

impl<T> Clone for Handle<T> {
    fn clone(&self) -> Self {
        Self { index: self.index, node: self.node.clone() }
    }
}

/// Where a node's frames enter a link.
#[derive(Clone, Copy, Debug)]
pub struct Exit {
    node: usize,
    port: usize,
}

impl Exit {
    /// Its place among its node's ports.
    pub fn port(self) -> usize {
        self.port
    }
}

/// So many seconds after the start.
pub fn at(second: f64) -> Time {
    Time::ZERO + Duration::from_secs_f64(second)
}

#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum Event {
    Frame { node: usize, port: usize },
    Timeout { node: usize, token: usize },
}

/// A node's end of a link.
struct Port {
    link: Link,
    address: Ipv4Addr,
    /// The node and port at the other end.
    peer: (usize, usize),
    /// When each queued frame will have been sent.
    departures: VecDeque<Time>,
    /// Frames on their way here. A link keeps their order, so events need not carry them.
    arriving: VecDeque<Vec<u8>>,
    bytes_sent: u64,
    bytes_dropped: u64,
}

/// All of a network but its nodes.
struct Wiring {
    now: Time,
    ports: Vec<Vec<Port>>,
    events: BinaryHeap<Reverse<(Time, u64, Event)>>,
    scheduled: u64,
    random: fastrand::Rng,
    /// For each address that has been asked for, the port by which each node reaches it.
    routes: BTreeMap<Ipv4Addr, Vec<Option<usize>>>,
}

impl Wiring {
    fn schedule(&mut self, at: Time, event: Event) {
        self.scheduled += 1;
        self.events.push(Reverse((at.max(self.now), self.scheduled, event)));
    }
}

/// What a node can see and do.
pub struct World<'a> {
    wiring: &'a mut Wiring,
    node: usize,
}

impl World<'_> {
    /// The time.
    pub fn now(&self) -> Time {
        self.wiring.now
    }

    /// The network's source of chance.
    pub fn random(&mut self) -> &mut fastrand::Rng {
        &mut self.wiring.random
    }

    /// The node's address on `port`.
    pub fn address(&self, port: usize) -> Ipv4Addr {
        self.wiring.ports[self.node][port].address
    }

    /// How many links the node has.
    pub fn ports(&self) -> usize {
        self.wiring.ports[self.node].len()
    }

    /// The port of the shortest way to `address`; none for the node's own, or an unknown one.
    pub fn route(&mut self, address: Ipv4Addr) -> Option<usize> {
        let Wiring { ports, routes, .. } = &mut *self.wiring;
        routes.entry(address).or_insert_with(|| {
            let mut ways = vec![None; ports.len()];
            let owner =
                ports.iter().position(|ports| ports.iter().any(|port| port.address == address));
            let mut reached = VecDeque::from_iter(owner);
            while let Some(node) = reached.pop_front() {
                for &Port { peer: (peer, back), .. } in &ports[node] {
                    if Some(peer) != owner && ways[peer].is_none() {
                        ways[peer] = Some(back);
                        reached.push_back(peer);
                    }
                }
            }
            ways
        })[self.node]
    }

    /// Asks for a call of [`Node::handle_timeout`].
    pub fn wake_at(&mut self, at: Time, token: usize) {
        self.wiring.schedule(at, Event::Timeout { node: self.node, token });
    }

    /// Sends a frame.
    pub fn send(&mut self, port: usize, frame: Vec<u8>) {
        self.send_by(Exit { node: self.node, port }, frame);
    }

    /// How long a small frame that is sent now takes to cross a link.
    pub fn latency(&self, Exit { node, port }: Exit) -> Duration {
        let Port { link, departures, .. } = &self.wiring.ports[node][port];
        link.delay + departures.back().map_or(Duration::ZERO, |&last| last - self.wiring.now)
    }

    /// Sends a frame by any node's port.
    pub fn send_by(&mut self, Exit { node, port }: Exit, frame: Vec<u8>) {
        let wiring = &mut *self.wiring;
        let (now, from) = (wiring.now, &mut wiring.ports[node][port]);
        while from.departures.pop_front_if(|departure| *departure <= now).is_some() {}
        if from.departures.len() >= from.link.queue {
            from.bytes_dropped += frame.len() as u64;
            return;
        }
        let departure = from.departures.back().copied().unwrap_or(now)
            + from.link.rate.time_for(frame.len() as u32);
        from.departures.push_back(departure);
        from.bytes_sent += frame.len() as u64;
        if wiring.random.f64() >= (from.link.loss)(&frame) {
            let ((node, port), arrival) = (from.peer, departure + from.link.delay);
            wiring.ports[node][port].arriving.push_back(frame);
            wiring.schedule(arrival, Event::Frame { node, port });
        }
    }
}

/// Nodes joined by point-to-point links.
pub struct Network {
    wiring: Wiring,
    nodes: Vec<Rc<RefCell<dyn Node>>>,
    links: u32,
}

impl Network {
    /// A network without nodes.
    pub fn new(seed: u64) -> Self {
        let (events, random) = (BinaryHeap::new(), fastrand::Rng::with_seed(seed));
        let wiring = Wiring {
            now: Time::ZERO,
            ports: Vec::new(),
            events,
            scheduled: 0,
            random,
            routes: BTreeMap::new(),
        };
        Self { wiring, nodes: Vec::new(), links: 0 }
    }

    /// Adds a node.
    pub fn add<T: Node + 'static>(&mut self, node: T) -> Handle<T> {
        let handle = Handle { index: self.nodes.len(), node: Rc::new(RefCell::new(node)) };
        self.nodes.push(handle.node.clone());
        self.wiring.ports.push(Vec::new());
        self.wiring.schedule(self.wiring.now, Event::Timeout { node: handle.index, token: 0 });
        handle
    }

    /// Joins two nodes by their next free ports, with `link` in each direction. Returns their ends.
    pub fn connect<A, B>(&mut self, a: &Handle<A>, b: &Handle<B>, link: Link) -> [Exit; 2] {
        let ends = [a.index, b.index].map(|node| (node, self.wiring.ports[node].len()));
        for (side, (node, _)) in ends.into_iter().enumerate() {
            self.wiring.ports[node].push(Port {
                link,
                address: Ipv4Addr::from_bits(10 << 24 | self.links << 8 | (side as u32 + 1)),
                peer: ends[1 - side],
                departures: VecDeque::new(),
                arriving: VecDeque::new(),
                bytes_sent: 0,
                bytes_dropped: 0,
            });
        }
        self.links += 1;
        ends.map(|(node, port)| Exit { node, port })
    }

    /// The address at one end of a link.
    pub fn address(&self, Exit { node, port }: Exit) -> Ipv4Addr {
        self.wiring.ports[node][port].address
    }

    /// Changes the rate of what a node sends by `port`.
    pub fn set_rate<T>(&mut self, node: &Handle<T>, port: usize, rate: Rate) {
        self.wiring.ports[node.index][port].link.rate = rate;
    }

    /// All that a node has got onto the link at `port`.
    #[cfg(test)]
    pub fn bytes_sent<T>(&self, node: &Handle<T>, port: usize) -> u64 {
        self.wiring.ports[node.index][port].bytes_sent
    }

    /// All that a node has tried to send by `port`, and the part of it that found the queue full.
    pub fn bytes_offered<T>(&self, node: &Handle<T>, port: usize) -> (u64, u64) {
        let Port { bytes_sent, bytes_dropped, .. } = self.wiring.ports[node.index][port];
        (bytes_sent + bytes_dropped, bytes_dropped)
    }

    /// All that has got onto any link.
    pub fn total_bytes(&self) -> u64 {
        self.wiring.ports.iter().flatten().map(|port| port.bytes_sent).sum()
    }

    /// Lets `period` pass.
    pub fn run_for(&mut self, period: Duration) {
        let wiring = &mut self.wiring;
        let end = wiring.now + period;
        while wiring.events.peek().is_some_and(|Reverse((at, ..))| *at <= end)
            && let Some(Reverse((at, _, event))) = wiring.events.pop()
        {
            wiring.now = at;
            match event {
                Event::Timeout { node, token } => {
                    self.nodes[node]
                        .borrow_mut()
                        .handle_timeout(&mut World { wiring, node }, token);
                }
                Event::Frame { node, port } => {
                    let frame = wiring.ports[node][port].arriving.pop_front().unwrap_or_default();
                    self.nodes[node].borrow_mut().handle_frame(
                        &mut World { wiring, node },
                        port,
                        frame,
                    );
                }
            }
        }
        wiring.now = end;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Sends so many frames of 1000 bytes at once, and notes when any arrive.
    struct Burst(usize, Vec<u64>);

    impl Node for Burst {
        fn handle_frame(&mut self, world: &mut World<'_>, _: usize, _: Vec<u8>) {
            self.1.push(world.now().0 / 1_000_000);
        }

        fn handle_timeout(&mut self, world: &mut World<'_>, _: usize) {
            (0..self.0).for_each(|_| world.send(0, vec![0; 1000]));
        }
    }

    fn arrivals(seed: u64, frames: usize, link: Link) -> Vec<u64> {
        let mut network = Network::new(seed);
        let (from, to) =
            (network.add(Burst(frames, Vec::new())), network.add(Burst(0, Vec::new())));
        network.connect(&from, &to, link);
        network.run_for(Duration::from_secs(100));
        to.node.borrow().1.clone()
    }

    const SLOW: Link =
        Link { rate: Rate::kbit(800), delay: Duration::from_millis(5), ..Link::ROOMY };

    #[test]
    fn a_link_paces_delays_and_drops_from_the_tail() {
        assert_eq!(arrivals(1, 10, Link { queue: 3, ..SLOW }), [15, 25, 35]);
    }

    #[test]
    fn loss_has_its_rate_and_follows_the_seed() {
        let run = |seed| arrivals(seed, 2000, Link { loss: |_| 0.25, ..SLOW });
        assert!((1400..1600).contains(&run(1).len()));
        assert!(run(1) == run(1) && run(1) != run(2));
    }
}
