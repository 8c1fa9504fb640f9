//! A tree that carries a PGM stream.

use std::ops::Range;

use router_common::units::Time;
use router_protocols::Policy;
use router_protocols::link::LinkConfig;
use router_protocols::repair::{ElementConfig, Pace, ReceiverStats, SenderStats};

use super::programs::{Receiving, Sending};
use crate::network::{Handle, Link};
use crate::router::Router;
use crate::tree::Fork;

pub(super) type Tree = crate::tree::Tree<Sending, Receiving>;

impl Tree {
    /// A source that sends data `during` that time.
    pub(super) fn new(
        seed: u64,
        config: Option<ElementConfig>,
        pace: Pace,
        during: Range<Time>,
    ) -> Self {
        Self::with_source(seed, Policy::Direct, config, Sending::new(pace, during))
    }

    /// Adds a router with room for so many links below, under `parent` or else the source.
    pub(super) fn router(&mut self, parent: Option<&Fork>, link: Link, links_below: usize) -> Fork {
        self.add_router(parent, link, &vec![LinkConfig::default(); links_below])
    }

    pub(super) fn receiver(&mut self, parent: &Fork, link: Link) {
        let probe_interval = self.config.and_then(|config| config.probe_interval);
        self.add_receiver(parent, link, Time::ZERO, |way| Receiving::new(probe_interval, way));
    }

    pub(super) fn sent(&self) -> SenderStats {
        self.of_source(|it| Some(it.sender.as_ref()?.stats())).unwrap_or_default()
    }

    pub(super) fn each<T>(&self, value: impl Fn(&Receiving, ReceiverStats) -> T) -> Vec<T> {
        self.of_receivers(|it| Some(value(it, it.receiver.as_ref()?.stats())))
    }

    /// The probes of all routers and receivers.
    pub(super) fn probes(&self) -> u64 {
        let of_router = |router: &Handle<Router>| -> u64 {
            router
                .node
                .borrow()
                .controller
                .status()
                .repair
                .sessions()
                .values()
                .map(|it| it.probes())
                .sum()
        };
        self.routers.iter().map(of_router).chain(self.each(|_, stats| stats.probes)).sum()
    }

    /// Whether every receiver has read all that was sent, and seen its end.
    pub(super) fn is_complete(&self) -> bool {
        let packets = self.sent().packets;
        packets > 0
            && self.each(|it, _| it.read == packets && it.end == Some(Ok(()))).iter().all(|&it| it)
    }
}
