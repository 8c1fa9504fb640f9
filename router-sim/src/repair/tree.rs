//! A tree that carries a PGM stream.

use std::ops::Range;

use router_common::units::Time;
use router_protocols::Policy;
use router_protocols::link::LinkConfig;
use router_protocols::repair::{ElementConfig, Pace, ReceiverStats, SenderStats};

use super::programs::{Receiving, Sending};
use crate::network::{Handle, Link};
use crate::router::Router;
use crate::tree::{Tree, TreeRouter};

/// A tree with a PGM sender at its root and a PGM receiver at each leaf.
pub(super) type StreamTree = Tree<Sending, Receiving>;

impl StreamTree {
    /// Makes a tree with only a source, which sends data at `pace` in the time `during`.
    pub(super) fn new(
        seed: u64,
        config: Option<ElementConfig>,
        pace: Pace,
        during: Range<Time>,
    ) -> Self {
        Self::with_source(seed, Policy::Direct, config, Sending::new(pace, during))
    }

    /// Adds a router with `links_below` downstream ports, under `parent` or else under the source.
    pub(super) fn router(
        &mut self,
        parent: Option<&TreeRouter>,
        link: Link,
        links_below: usize,
    ) -> TreeRouter {
        self.add_router(parent, link, &vec![LinkConfig::default(); links_below])
    }

    pub(super) fn receiver(&mut self, parent: &TreeRouter, link: Link) {
        let probe_interval = self.config.and_then(|config| config.probe_interval);
        self.add_receiver(parent, link, Time::ZERO, |path| Receiving::new(probe_interval, path));
    }

    pub(super) fn sent(&self) -> SenderStats {
        self.of_source(|it| Some(it.sender.as_ref()?.stats())).unwrap_or_default()
    }

    /// Returns the `value` of each receiver that has started, from its program and its counters.
    pub(super) fn each<T>(&self, value: impl Fn(&Receiving, ReceiverStats) -> T) -> Vec<T> {
        self.of_receivers(|it| Some(value(it, it.receiver.as_ref()?.stats())))
    }

    /// Returns the number of round-trip probes that all routers and receivers have sent.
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
