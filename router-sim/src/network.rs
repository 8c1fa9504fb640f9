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
    /// The bit rate that the link carries.
    pub rate: Rate,
    /// The propagation delay: the time from the end of sending a frame to its arrival.
    pub delay: Duration,
    /// The most frames that the link queues, counting the one being sent. Further ones are dropped.
    pub queue: usize,
    /// Gives the probability that the link loses a frame, from the bytes of that frame.
    pub loss: fn(&[u8]) -> f64,
}

impl Link {
    /// A link so fast and short that it never limits an experiment.
    pub const UNCONGESTED: Self = Self {
        rate: Rate::kbit(10_000_000),
        delay: Duration::from_micros(100),
        queue: 10_000,
        loss: |_| 0.0,
    };
}

/// A host, router or switch of the simulated network.
pub trait Node {
    /// Handles a frame that has arrived at the node's port with the index `port`.
    fn handle_frame(&mut self, world: &mut World<'_>, port: usize, frame: Vec<u8>);
    /// Handles a timer, with the token given to [`World::wake_at`]. Every node is called once with
    /// the token 0 when it starts.
    fn handle_timeout(&mut self, world: &mut World<'_>, token: usize);
}

/// A node that was added to a network.
pub struct Handle<T> {
    index: usize,
    /// The node, to be looked at and changed between runs.
    pub node: Rc<RefCell<T>>,
}

impl<T> Handle<T> {
    /// Names the node's port with this index. Ports are numbered in the order of their connection.
    pub fn port(&self, port: usize) -> PortId {
        PortId { node: self.index, port }
    }
}

impl<T> Clone for Handle<T> {
    fn clone(&self) -> Self {
        Self { index: self.index, node: self.node.clone() }
    }
}

/// Names one port of one node, and so the direction of a link that starts there.
#[derive(Clone, Copy, Debug)]
pub struct PortId {
    node: usize,
    port: usize,
}

impl PortId {
    /// Returns the port's index among the ports of its node.
    pub fn index(self) -> usize {
        self.port
    }
}

/// The bytes that a node has tried to send by one port since the start.
#[derive(Clone, Copy, Debug)]
pub struct Offered {
    /// All bytes that were offered to the link, whether or not it took them.
    pub bytes: u64,
    /// The bytes that found the link's queue full.
    pub dropped: u64,
}

/// Returns the time that is `second` seconds after the start of a run.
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
    /// The port at the other end of the link.
    peer: PortId,
    /// When each queued frame will have been sent.
    departures: VecDeque<Time>,
    /// The frames that are in flight to this port. A link keeps their order, so events need not
    /// carry them.
    arriving: VecDeque<Vec<u8>>,
    bytes_sent: u64,
    bytes_dropped: u64,
}

/// The clock, links and pending events of a network: everything except its nodes.
struct Wiring {
    now: Time,
    ports: Vec<Vec<Port>>,
    events: BinaryHeap<Reverse<(Time, u64, Event)>>,
    /// The number of events so far, which keeps events of one time in the order of their making.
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

/// A node's view of the network while it handles an event: the clock, its ports and its timers.
pub struct World<'a> {
    wiring: &'a mut Wiring,
    node: usize,
}

impl World<'_> {
    /// Returns the present virtual time.
    pub fn now(&self) -> Time {
        self.wiring.now
    }

    /// Returns the network's seeded generator of random numbers.
    pub fn random(&mut self) -> &mut fastrand::Rng {
        &mut self.wiring.random
    }

    /// Returns the node's address on `port`.
    pub fn address(&self, port: usize) -> Ipv4Addr {
        self.wiring.ports[self.node][port].address
    }

    /// Returns the number of the node's ports.
    pub fn ports(&self) -> usize {
        self.wiring.ports[self.node].len()
    }

    /// Returns the port on the shortest path to `address`. There is none for an address of the node
    /// itself, or for one that no node has.
    pub fn route(&mut self, address: Ipv4Addr) -> Option<usize> {
        let Wiring { ports, routes, .. } = &mut *self.wiring;
        routes.entry(address).or_insert_with(|| {
            let mut next_ports = vec![None; ports.len()];
            let owner =
                ports.iter().position(|ports| ports.iter().any(|port| port.address == address));
            let mut reached = VecDeque::from_iter(owner);
            while let Some(node) = reached.pop_front() {
                for &Port { peer: PortId { node: peer, port: back }, .. } in &ports[node] {
                    if Some(peer) != owner && next_ports[peer].is_none() {
                        next_ports[peer] = Some(back);
                        reached.push_back(peer);
                    }
                }
            }
            next_ports
        })[self.node]
    }

    /// Asks for a call of [`Node::handle_timeout`] with `token` at the time `at`.
    pub fn wake_at(&mut self, at: Time, token: usize) {
        self.wiring.schedule(at, Event::Timeout { node: self.node, token });
    }

    /// Sends a frame by one of the node's own ports.
    pub fn send(&mut self, port: usize, frame: Vec<u8>) {
        self.send_by(PortId { node: self.node, port }, frame);
    }

    /// Returns how long a small frame that is sent now by the given port takes to cross its link.
    pub fn latency(&self, PortId { node, port }: PortId) -> Duration {
        let Port { link, departures, .. } = &self.wiring.ports[node][port];
        link.delay + departures.back().map_or(Duration::ZERO, |&last| last - self.wiring.now)
    }

    /// Sends a frame by any node's port.
    pub fn send_by(&mut self, PortId { node, port }: PortId, frame: Vec<u8>) {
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
            let (PortId { node, port }, arrival) = (from.peer, departure + from.link.delay);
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
    /// Makes a network without nodes, in which all chance follows from `seed`.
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

    /// Adds a node, which starts as soon as the network runs.
    pub fn add<T: Node + 'static>(&mut self, node: T) -> Handle<T> {
        let handle = Handle { index: self.nodes.len(), node: Rc::new(RefCell::new(node)) };
        self.nodes.push(handle.node.clone());
        self.wiring.ports.push(Vec::new());
        self.wiring.schedule(self.wiring.now, Event::Timeout { node: handle.index, token: 0 });
        handle
    }

    /// Joins two nodes by their next free ports, with `link` in each direction. Returns the
    /// port of `a` and then that of `b`.
    pub fn connect<A, B>(&mut self, a: &Handle<A>, b: &Handle<B>, link: Link) -> [PortId; 2] {
        let ends =
            [a.index, b.index].map(|node| PortId { node, port: self.wiring.ports[node].len() });
        for (side, PortId { node, .. }) in ends.into_iter().enumerate() {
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
        ends
    }

    /// Returns the IP address of a port.
    pub fn address(&self, PortId { node, port }: PortId) -> Ipv4Addr {
        self.wiring.ports[node][port].address
    }

    /// Changes the rate of the link that starts at a port. The opposite direction keeps its rate.
    pub fn set_rate(&mut self, PortId { node, port }: PortId, rate: Rate) {
        self.wiring.ports[node][port].link.rate = rate;
    }

    /// Returns the bytes that the link which starts at a port has taken since the start.
    #[cfg(test)]
    pub fn bytes_sent(&self, PortId { node, port }: PortId) -> u64 {
        self.wiring.ports[node][port].bytes_sent
    }

    /// Returns the bytes that have been offered to the link which starts at a port.
    pub fn offered(&self, PortId { node, port }: PortId) -> Offered {
        let Port { bytes_sent, bytes_dropped, .. } = self.wiring.ports[node][port];
        Offered { bytes: bytes_sent + bytes_dropped, dropped: bytes_dropped }
    }

    /// Returns the bytes that all links together have taken since the start.
    pub fn total_bytes(&self) -> u64 {
        self.wiring.ports.iter().flatten().map(|port| port.bytes_sent).sum()
    }

    /// Handles all events of the next `period` of virtual time.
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

    /// A node that sends `frames` frames of 1000 bytes at once, and notes the millisecond at which
    /// each frame from its neighbour arrives.
    #[derive(Default)]
    struct Burst {
        frames: usize,
        arrivals: Vec<u64>,
    }

    impl Node for Burst {
        fn handle_frame(&mut self, world: &mut World<'_>, _: usize, _: Vec<u8>) {
            self.arrivals.push(world.now().0 / 1_000_000);
        }

        fn handle_timeout(&mut self, world: &mut World<'_>, _: usize) {
            (0..self.frames).for_each(|_| world.send(0, vec![0; 1000]));
        }
    }

    fn arrivals(seed: u64, frames: usize, link: Link) -> Vec<u64> {
        let mut network = Network::new(seed);
        let (from, to) =
            (network.add(Burst { frames, ..Burst::default() }), network.add(Burst::default()));
        network.connect(&from, &to, link);
        network.run_for(Duration::from_secs(100));
        to.node.borrow().arrivals.clone()
    }

    const SLOW: Link =
        Link { rate: Rate::kbit(800), delay: Duration::from_millis(5), ..Link::UNCONGESTED };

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
