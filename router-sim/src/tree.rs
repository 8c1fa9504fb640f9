//! A source, and a tree of routers with receivers at its leaves, all in one PGM group.

use std::marker::PhantomData;
use std::net::{Ipv4Addr, SocketAddrV4};
use std::time::Duration;

use router_common::units::Time;
use router_protocols::Policy;
use router_protocols::link::LinkConfig;
use router_protocols::repair::ElementConfig;

use crate::host::{Host, Program};
use crate::network::{Handle, Link, Network, PortId};
use crate::router::{RELIABLE_PORT, Router};

const GROUP: SocketAddrV4 = SocketAddrV4::new(Ipv4Addr::new(239, 2, 2, 2), RELIABLE_PORT);
/// When the source starts. Receivers have joined by then, however deep the tree.
pub(crate) const START: Duration = Duration::from_millis(500);

/// A router of a tree, below which further routers and receivers can be added.
pub(crate) struct TreeRouter {
    pub(crate) router: Handle<Router>,
    /// Both ends of each link from the source to the router, the upper end first.
    path: Vec<PortId>,
}

impl TreeRouter {
    /// Returns the port by which packets from the source enter the last link before the router.
    pub(crate) fn feed(&self) -> PortId {
        self.path[self.path.len() - 2]
    }
}

/// A multicast tree whose source runs the program `S`, and whose receivers each run an `R`.
pub(crate) struct Tree<S, R> {
    pub(crate) network: Network,
    /// How the routers assist PGM, or none if they are plain multicast routers.
    pub(crate) config: Option<ElementConfig>,
    pub(crate) routers: Vec<Handle<Router>>,
    policy: Policy,
    source: Handle<Host>,
    receivers: Vec<Handle<Host>>,
    programs: PhantomData<(S, R)>,
}

impl<S: Program, R: Program> Tree<S, R> {
    pub(crate) fn with_source(
        seed: u64,
        policy: Policy,
        config: Option<ElementConfig>,
        program: S,
    ) -> Self {
        let (mut network, mut source) = (Network::new(seed), Host::default());
        source.install(Time::ZERO + START, GROUP, program);
        let source = network.add(source);
        Self {
            network,
            config,
            routers: Vec::new(),
            policy,
            source,
            receivers: Vec::new(),
            programs: PhantomData,
        }
    }

    /// Adds a router behind `link`, under `parent` or else under the source. `below` is what the
    /// router is told about each of its downstream links.
    pub(crate) fn add_router(
        &mut self,
        parent: Option<&TreeRouter>,
        link: Link,
        below: &[LinkConfig],
    ) -> TreeRouter {
        let router =
            Router::new(self.policy, below).assisting(self.config, self.routers.len() as u32 + 1);
        let router = self.network.add(router);
        self.routers.push(router.clone());
        let path = match parent {
            Some(parent) => {
                [&parent.path[..], &self.network.connect(&parent.router, &router, link)].concat()
            }
            None => self.network.connect(&self.source, &router, link).into(),
        };
        TreeRouter { router, path }
    }

    /// Adds a receiver behind `link` that starts at `start`. `program` makes its program from both
    /// ends of each link between the source and the receiver.
    pub(crate) fn add_receiver(
        &mut self,
        parent: &TreeRouter,
        link: Link,
        start: Time,
        program: impl FnOnce(Vec<PortId>) -> R,
    ) {
        let host = self.network.add(Host::default());
        let path = [&parent.path[..], &self.network.connect(&parent.router, &host, link)].concat();
        host.node.borrow_mut().install(start, GROUP, program(path));
        self.receivers.push(host);
    }

    /// Returns the `value` of the source's program.
    pub(crate) fn of_source<T>(&self, value: impl Fn(&S) -> Option<T>) -> Option<T> {
        self.source.node.borrow().programs().find_map(value)
    }

    /// Returns the `value` of each receiver's program, in the order in which they were added.
    pub(crate) fn of_receivers<T>(&self, value: impl Fn(&R) -> Option<T>) -> Vec<T> {
        self.receivers
            .iter()
            .filter_map(|host| host.node.borrow().programs().find_map(&value))
            .collect()
    }
}
