//! A source, and a tree of routers with receivers at its leaves, all in one PGM group.

use std::marker::PhantomData;
use std::net::{Ipv4Addr, SocketAddrV4};
use std::time::Duration;

use router_common::units::Time;
use router_protocols::Policy;
use router_protocols::link::LinkConfig;
use router_protocols::repair::ElementConfig;

use crate::host::{Host, Program};
use crate::network::{Exit, Handle, Link, Network};
use crate::router::{RELIABLE_PORT, Router};

const GROUP: SocketAddrV4 = SocketAddrV4::new(Ipv4Addr::new(239, 2, 2, 2), RELIABLE_PORT);
/// When the source starts. Receivers have joined by then, however deep the tree.
pub(crate) const START: Duration = Duration::from_millis(500);

/// A router, and the links from the source to it in both directions.
pub(crate) struct Fork {
    pub(crate) router: Handle<Router>,
    way: Vec<Exit>,
}

impl Fork {
    /// Where packets from the source enter the last link before it.
    pub(crate) fn feed(&self) -> Exit {
        self.way[self.way.len() - 2]
    }
}

/// `S` runs on the source, and `R` on each receiver.
pub(crate) struct Tree<S, R> {
    pub(crate) network: Network,
    /// None for plain routers.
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

    /// Adds a router that is told this about the links below it, under `parent` or else the source.
    pub(crate) fn add_router(
        &mut self,
        parent: Option<&Fork>,
        link: Link,
        below: &[LinkConfig],
    ) -> Fork {
        let router =
            Router::new(self.policy, below).assisting(self.config, self.routers.len() as u32 + 1);
        let router = self.network.add(router);
        self.routers.push(router.clone());
        let way = match parent {
            Some(parent) => {
                [&parent.way[..], &self.network.connect(&parent.router, &router, link)].concat()
            }
            None => self.network.connect(&self.source, &router, link).into(),
        };
        Fork { router, way }
    }

    /// Adds a receiver. Its program is told the links from the source to it, in both directions.
    pub(crate) fn add_receiver(
        &mut self,
        parent: &Fork,
        link: Link,
        start: Time,
        program: impl FnOnce(Vec<Exit>) -> R,
    ) {
        let host = self.network.add(Host::default());
        let way = [&parent.way[..], &self.network.connect(&parent.router, &host, link)].concat();
        host.node.borrow_mut().install(start, GROUP, program(way));
        self.receivers.push(host);
    }

    pub(crate) fn of_source<T>(&self, value: impl Fn(&S) -> Option<T>) -> Option<T> {
        self.source.node.borrow().programs().find_map(value)
    }

    /// Something of each receiver, in the order of their adding.
    pub(crate) fn of_receivers<T>(&self, value: impl Fn(&R) -> Option<T>) -> Vec<T> {
        self.receivers
            .iter()
            .filter_map(|host| host.node.borrow().programs().find_map(&value))
            .collect()
    }
}
