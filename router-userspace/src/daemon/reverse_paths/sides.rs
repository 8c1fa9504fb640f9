//! The rule of the reverse-path check: on which interfaces a source is accepted.

use std::collections::BTreeMap;

use ipnet::IpNet;
use router_common::maps::{Outputs, Slot};

use crate::config::Config;
use crate::daemon::topology::{self, Devices};

/// What decides, together with the unicast routes, on which side of the router each source lies.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Sides {
    /// The slot of each interface, by the index of its device.
    slots: BTreeMap<u32, Slot>,
    upstream: Outputs,
    /// The interfaces that have `sources`, and so accept those and no others.
    listing: Outputs,
    /// The interfaces that list each prefix among their `sources`.
    listed: BTreeMap<IpNet, Outputs>,
}

impl Sides {
    pub fn of(config: &Config, devices: &Devices) -> Self {
        let subnets = topology::subnets(devices);
        let mut listed = BTreeMap::<_, Outputs>::new();
        for (slot, interface) in config.slots() {
            for net in interface.source_prefixes(&subnets).into_iter().flatten() {
                *listed.entry(net).or_default() |= slot.into();
            }
        }
        Self {
            slots: devices.iter().map(|(&slot, device)| (device.index, slot)).collect(),
            upstream: config.upstream(),
            listing: config.those(|interface| interface.sources.is_some()),
            listed,
        }
    }

    /// The interface of the device with this `index`, or no interface.
    pub(super) fn interface(&self, index: u32) -> Outputs {
        self.slots.get(&index).copied().into_iter().collect()
    }

    /// Whether a default route says where sources lie, which it does only if no interface is upstream.
    pub(super) fn follows_default_route(&self) -> bool {
        self.upstream.is_empty()
    }

    /// The prefixes in any interface's `sources` that lie `within` another.
    pub(super) fn listed_within(&self, within: IpNet) -> impl Iterator<Item = IpNet> {
        self.listed.range(within..).map(|(&net, _)| net).take_while(move |net| within.contains(net))
    }

    /// The interfaces that have exactly `net` among their `sources`.
    pub(super) fn listing(&self, net: IpNet) -> Outputs {
        self.listed.get(&net).copied().unwrap_or_default()
    }

    /// The interfaces that accept a source whose route leaves by `routed`, and that those in `listed` have
    /// among their `sources`. A source that no route places downstream lies beyond any upstream interface.
    pub(super) fn accepting(&self, routed: Outputs, listed: Outputs) -> Outputs {
        let is_below = !routed.is_empty() && routed.except(self.upstream) == routed;
        let placed = if is_below { routed } else { routed | self.upstream };
        placed.except(self.listing) | listed
    }
}
