//! `weir show groups`.

use std::net::IpAddr;

use anyhow::Result;
use ipnet::IpNet;
use router_common::maps::{RouteKey, Slot};
use router_common::wire::Address;
use router_protocols::channel::{Standing, Traffic};
use router_protocols::membership::{Filter, Version};

use super::cells::{joined, or_dash, rate};
use super::listing::Listing;
use crate::config::values::spell_prefix;
use crate::control::report::GroupEntry;
use crate::status::RouterStatus;

/// The name of the oldest `version` that a member of `group` speaks.
fn protocol(group: IpAddr, version: Version) -> String {
    let is_mld = group.is_ipv6();
    format!("{}v{}", if is_mld { "mld" } else { "igmp" }, version.number(is_mld))
}

/// The bits per second that arrive for `groups` and are routed to `slot`, and whether any of them are held
/// back there.
fn traffic(status: RouterStatus<'_>, slot: Slot, groups: IpNet) -> (u64, bool) {
    let channels = status.controller.channels;
    let first = RouteKey { group: groups.network().into(), source: Address::ANY };
    let is_within = |key: &RouteKey| groups.contains(&IpAddr::from(key.group));
    let routed = |key: &RouteKey, it: &Traffic| is_within(key) && it.outputs().contains(slot);
    // Keys are not in the order of the addresses, but the sources of one group stand together.
    let all: Box<dyn Iterator<Item = _>> = if groups.prefix_len() == groups.max_prefix_len() {
        Box::new(channels.all().range(first..).take_while(|(key, _)| is_within(key)))
    } else {
        Box::new(channels.all().iter())
    };
    all.filter(|(key, it)| routed(key, it)).fold((0, false), |(bits, held), (key, it)| {
        (bits + it.rate().0, held || channels.standing(slot, key) == Some(Standing::Held))
    })
}

impl Listing for GroupEntry {
    const HEADINGS: &[&str] =
        &["INTERFACE", "GROUP", "SOURCES", "LEARNED", "MEMBERS", "EXPIRES", "RATE"];
    const IF_EMPTY: &str = "no memberships (where the kernel forwards, see `weir show channels`, `bridge mdb` or `ip mroute`)";

    fn collect(status: RouterStatus<'_>) -> Result<Vec<Self>> {
        let Some(proxies) = status.controller.memberships else { return Ok(Vec::new()) };
        let mode = |includes: bool| if includes { "include" } else { "exclude" }.to_string();
        let mut groups = Vec::new();
        for (slot, interface) in status.config.slots() {
            for (address, group) in proxies.queriers(slot).flat_map(|it| it.groups()) {
                let filter = group.filter();
                let (rate_bits, held) = traffic(status, slot, (*address).into());
                groups.push(Self {
                    interface: interface.name.clone(),
                    group: address.to_string(),
                    mode: mode(matches!(filter, Filter::Include(_))),
                    sources: filter.sources().iter().map(ToString::to_string).collect(),
                    learned: protocol(*address, group.version()),
                    members: group.hosts().collect(),
                    expires_seconds: group.expires().map(|at| (at - status.now).as_secs()),
                    rate_bits,
                    held,
                });
            }
            let fixed = status.config.streams.iter().filter(|stream| stream.outputs.contains(slot));
            groups.extend(fixed.map(|it| (it, traffic(status, slot, it.group))).map(
                |(stream, (rate_bits, held))| Self {
                    interface: interface.name.clone(),
                    group: spell_prefix(stream.group),
                    mode: mode(stream.source.is_some()),
                    sources: stream.source.map(spell_prefix).into_iter().collect(),
                    learned: "static".into(),
                    members: Vec::new(),
                    expires_seconds: None,
                    rate_bits,
                    held,
                },
            ));
        }
        Ok(groups)
    }

    fn rows(&self) -> Vec<Vec<String>> {
        let sources = match self.mode.as_str() {
            "include" => joined(&self.sources),
            _ if self.sources.is_empty() => "any".into(),
            _ => format!("all but {}", joined(&self.sources)),
        };
        vec![vec![
            self.interface.clone(),
            self.group.clone(),
            sources,
            self.learned.clone(),
            joined(&self.members),
            or_dash(self.expires_seconds.map(|seconds| format!("{seconds}s"))),
            rate(self.rate_bits) + if self.held { ", held back" } else { "" },
        ]]
    }
}
