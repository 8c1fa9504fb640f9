//! `weir show interfaces`.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};

use super::{Entry, or_dash, rate};
use crate::config::Forwarding;
use crate::daemon::Router;

#[derive(Serialize, Deserialize)]
pub struct Interface {
    name: String,
    upstream: bool,
    /// Whether its device is there, and has weir's programs.
    present: bool,
    up: bool,
    forwarding: Forwarding,
    policy: String,
    address: Option<Ipv4Addr>,
    ipv6_address: Option<Ipv6Addr>,
    /// "virtual", "qdisc" or "none".
    queue_kind: String,
    rate_bits: Option<u64>,
    load_bits: u64,
    buffer_bytes: Option<u64>,
    queue_bytes: u64,
    average_queue_bytes: u64,
    packets: u64,
    bytes: u64,
    overflows: u64,
    add_interval_seconds: Option<f64>,
    other_querier: Option<IpAddr>,
    other_mld_querier: Option<IpAddr>,
    refused_joins: u64,
}

impl Entry for Interface {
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
    ];
    const IF_EMPTY: &str = "no interfaces";

    fn collect(router: &Router) -> Result<Vec<Self>> {
        let mut interfaces = Vec::new();
        for (slot, interface) in router.config.slots() {
            let port = router.plane.devices.get(&slot).map(|device| device.port);
            let link = router.controller.status().link(slot).context("no such link")?;
            let load = router.plane.maps.load(slot)?.totals;
            let other_querier = |family: usize| {
                router.controller.status().memberships?.queriers(slot).nth(family)?.other_querier()
            };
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
                forwarding: router.plane.forwarding(),
                policy: router.config.policy.name().into(),
                address: port.and_then(|port| port.ipv4),
                ipv6_address: port.and_then(|port| port.ipv6),
                queue_kind: queue_kind.into(),
                rate_bits: link.capacity().map(|rate| rate.0),
                load_bits: link.load().0,
                buffer_bytes: link.buffer(),
                queue_bytes: link.queue(),
                average_queue_bytes: link.average_queue(),
                packets: load.packets,
                bytes: load.bytes,
                overflows: load.overflows,
                add_interval_seconds: router
                    .controller
                    .status()
                    .layered
                    .add_interval(slot)
                    .map(|it| it.as_secs_f64()),
                other_querier: other_querier(0),
                other_mld_querier: other_querier(1),
                refused_joins: router.refused_joins(slot),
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
            self.overflows.to_string(),
        ]]
    }
}
