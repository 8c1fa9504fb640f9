//! A copy of the unicast routes, and the entries of the reverse-path map that follow from it.

use std::collections::BTreeSet;
use std::net::IpAddr;

use ipnet::{IpNet, Ipv4Net, Ipv6Net};
use router_common::maps::Outputs;

use super::sides::Sides;
use crate::netlink::Hop;

/// The prefixes that hold all addresses of each family.
pub(super) fn families() -> [IpNet; 2] {
    [Ipv4Net::default().into(), Ipv6Net::default().into()]
}

/// The hops of all unicast routes, in the order of their destinations.
#[derive(Debug, Default)]
pub(super) struct Table(pub(super) BTreeSet<Hop>);

/// What holds for the sources in a prefix, apart from those in longer ones.
#[derive(Clone, Copy, Default)]
struct Placement {
    /// The interfaces that the best route leaves by.
    routed: Outputs,
    /// The interfaces that list the sources.
    listed: Outputs,
}

impl Table {
    /// The hops to `net`, the best first, and then those to the prefixes that sort after it.
    fn from(&self, net: IpNet) -> impl Iterator<Item = &Hop> {
        self.0.range(Hop { destination: net, metric: 0, device: 0, gateway: 0 }..)
    }

    /// The hops of the route to exactly `net` that has the lowest metric.
    fn best(&self, net: IpNet) -> impl Iterator<Item = &Hop> {
        let mut hops = self.from(net).take_while(move |hop| hop.destination == net).peekable();
        let metric = hops.peek().map(|hop| hop.metric);
        hops.take_while(move |hop| Some(hop.metric) == metric)
    }

    /// Removes the route to exactly `net` that has this `metric`.
    pub(super) fn remove_route(&mut self, net: IpNet, metric: u32) {
        let hops = self.from(net).take_while(|hop| hop.destination == net);
        for hop in hops.filter(|hop| hop.metric == metric).copied().collect::<Vec<_>>() {
            self.0.remove(&hop);
        }
    }

    /// The devices by which the route to `address` leaves.
    pub(super) fn towards(&self, address: IpAddr) -> Vec<u32> {
        let around = std::iter::successors(Some(address.into()), IpNet::supernet);
        let mut routes = around.map(|net| self.best(net).map(|hop| hop.device).collect::<Vec<_>>());
        routes.find(|devices| !devices.is_empty()).unwrap_or_default()
    }

    /// The entries that the reverse-path map needs for `within` and for the prefixes inside it, in order.
    ///
    /// A prefix gets an entry only if its sources are accepted elsewhere than those around it, so routes
    /// that lead upstream take no room. A whole family always gets one.
    pub(super) fn entries(&self, sides: &Sides, within: IpNet) -> Vec<(IpNet, Outputs)> {
        let supernets: Vec<_> = std::iter::successors(within.supernet(), IpNet::supernet).collect();
        let outside = supernets
            .into_iter()
            .rev()
            .fold(Placement::default(), |outer, net| outer.inside(sides, net, self.best(net)));
        let accepting = |it: Placement| sides.accepting(it.routed, it.listed);
        let mut hops =
            self.from(within).take_while(|hop| within.contains(&hop.destination)).peekable();
        let mut listed = sides.listed_within(within).peekable();
        // The prefixes that hold the present one, the longest last.
        let mut around: Vec<(IpNet, Placement)> = Vec::new();
        let (mut entries, mut next) = (Vec::new(), Some(within));
        while let Some(net) = next {
            while around.pop_if(|(outer, _)| !outer.contains(&net)).is_some() {}
            let outer = around.last().map_or(outside, |&(_, placement)| placement);
            let metric = hops.peek().map(|hop| hop.metric);
            let own = std::iter::from_fn(|| hops.next_if(|hop| hop.destination == net));
            let placement = outer.inside(sides, net, own.filter(|hop| Some(hop.metric) == metric));
            if net.prefix_len() == 0 || accepting(placement) != accepting(outer) {
                entries.push((net, accepting(placement)));
            }
            around.push((net, placement));
            listed.next_if_eq(&net);
            next = hops
                .peek()
                .map(|hop| hop.destination)
                .into_iter()
                .chain(listed.peek().copied())
                .min();
        }
        entries
    }
}

impl Placement {
    /// What holds for `net`, whose best route has these `hops`, if this holds around it.
    fn inside<'a>(self, sides: &Sides, net: IpNet, hops: impl Iterator<Item = &'a Hop>) -> Self {
        let routed = hops.map(|hop| sides.interface(hop.device)).reduce(|a, b| a | b);
        let routed = routed.filter(|_| net.prefix_len() != 0 || sides.follows_default_route());
        Self { routed: routed.unwrap_or(self.routed), listed: self.listed | sides.listing(net) }
    }
}
