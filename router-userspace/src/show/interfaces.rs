//! `weir show interfaces`.

use anyhow::{Context, Result};
use router_common::maps::Reason;
use router_protocols::membership::Querier;

use super::cells::{or_dash, rate};
use super::listing::Listing;
use super::overload;
use crate::control::report::InterfaceEntry;
use crate::status::RouterStatus;

impl Listing for InterfaceEntry {
    const HEADINGS: &[&str] = &[
        "INTERFACE",
        "SIDE",
        "STATE",
        "FORWARDING",
        "RATE",
        "LOAD",
        "QUEUE",
        "PACKETS",
        "OVERFLOWS",
        "ARRIVING",
    ];
    const IF_EMPTY: &str = "no interfaces";

    fn collect(status: RouterStatus<'_>) -> Result<Vec<Self>> {
        let mut interfaces = Vec::new();
        for (slot, interface) in status.config.slots() {
            let port = status.devices.get(&slot).map(|device| device.port);
            let link = status.controller.link(slot).context("no such link")?;
            let load = status.maps.load(slot)?.totals;
            let mut queriers =
                status.controller.memberships.iter().flat_map(|it| it.queriers(slot));
            let (igmp, mld) = (queriers.next(), queriers.next());
            let version = |is_mld: bool| {
                let proxy = &status.controller.memberships?.0[usize::from(is_mld)];
                Some(proxy.version(slot)?.number(is_mld))
            };
            let refused = status.maps.counters.get(slot, Reason::DriverRefused)?;
            let unsent = status.maps.counters.get(slot, Reason::RingFull)?;
            let queue_kind = match (link.config().rate, link.buffer()) {
                (Some(_), _) => "virtual",
                (None, Some(_)) => "qdisc",
                (None, None) => "none",
            };
            interfaces.push(Self {
                name: interface.name.clone(),
                upstream: interface.upstream,
                present: port.is_some(),
                up: port.is_some_and(|port| port.is_up),
                forwarding: status.forwarding,
                policy: status.config.policy.name().into(),
                address: port.and_then(|port| port.ipv4),
                ipv6_address: port.and_then(|port| port.ipv6),
                queue_kind: queue_kind.into(),
                rate_bits: link.capacity().map(|rate| rate.0),
                load_bits: link.load().0,
                buffer_bytes: link.buffer(),
                queue_bytes: link.queue(),
                average_queue_bytes: link.average_queue(),
                packets: load.packets.saturating_sub(refused.packets + unsent.packets),
                bytes: load.bytes.saturating_sub(refused.bytes + unsent.bytes),
                overflows: load.overflows,
                add_interval_seconds: status
                    .controller
                    .layered
                    .add_interval(slot)
                    .map(|it| it.as_secs_f64()),
                other_querier: igmp.and_then(Querier::other_querier),
                other_mld_querier: mld.and_then(Querier::other_querier),
                refused_joins: status.controller.refused_joins(slot),
                arriving_bits: status.controller.channels.arriving(slot).0,
                lost_packets: link.lost(),
                overload: overload::entry(status, slot),
                admission: interface.admission,
                igmp_version: version(false),
                mld_version: version(true),
                denied_joins: status.controller.denied_joins(slot),
                older_queries: status.controller.older_queries(slot),
            });
        }
        Ok(interfaces)
    }

    fn rows(&self) -> Vec<Vec<String>> {
        let queue = |buffer| format!("{}/{buffer}b {}", self.queue_bytes, self.queue_kind);
        vec![vec![
            self.name.clone(),
            if self.upstream { "upstream" } else { "downstream" }.into(),
            if self.up {
                "up"
            } else if self.present {
                "down"
            } else {
                "absent"
            }
            .into(),
            self.forwarding.name().into(),
            or_dash(self.rate_bits.map(rate)),
            rate(self.load_bits),
            or_dash(self.buffer_bytes.map(queue)),
            self.packets.to_string(),
            self.dropped_by_link().to_string(),
            rate(self.arriving_bits),
        ]]
    }
}
