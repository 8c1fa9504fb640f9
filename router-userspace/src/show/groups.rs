//! `weir show groups`.

use anyhow::Result;
use ipnet::IpNet;
use router_protocols::membership::Filter;

use super::cells::{joined, or_dash};
use super::listing::Listing;
use crate::control::report::GroupEntry;
use crate::status::RouterStatus;

/// The protocol version by which a group is known: the older one as soon as one member needs it.
fn protocol(is_ipv6: bool, has_legacy_hosts: bool) -> &'static str {
    match (is_ipv6, has_legacy_hosts) {
        (false, false) => "igmpv3",
        (false, true) => "igmpv2",
        (true, false) => "mldv2",
        (true, true) => "mldv1",
    }
}

/// Writes a prefix, and leaves out its length if it is a single address.
fn spell(net: IpNet) -> String {
    if net == net.addr().into() { net.addr().to_string() } else { net.to_string() }
}

impl Listing for GroupEntry {
    const HEADINGS: &[&str] = &["INTERFACE", "GROUP", "SOURCES", "LEARNED", "MEMBERS", "EXPIRES"];
    const IF_EMPTY: &str =
        "no memberships (where the kernel forwards, see `bridge mdb` or `ip mroute`)";

    fn collect(status: RouterStatus<'_>) -> Result<Vec<Self>> {
        let Some(proxies) = status.controller.memberships else { return Ok(Vec::new()) };
        let mode = |includes: bool| if includes { "include" } else { "exclude" }.to_string();
        let mut groups = Vec::new();
        for (slot, interface) in status.config.slots() {
            for (address, group) in proxies.queriers(slot).flat_map(|it| it.groups()) {
                let filter = group.filter();
                groups.push(Self {
                    interface: interface.name.clone(),
                    group: address.to_string(),
                    mode: mode(matches!(filter, Filter::Include(_))),
                    sources: filter.sources().iter().map(ToString::to_string).collect(),
                    learned: protocol(address.is_ipv6(), group.has_legacy_hosts()).into(),
                    members: group.hosts().collect(),
                    expires_seconds: group.expires().map(|at| (at - status.now).as_secs()),
                });
            }
            let fixed = status.config.streams.iter().filter(|stream| stream.outputs.contains(slot));
            groups.extend(fixed.map(|stream| Self {
                interface: interface.name.clone(),
                group: spell(stream.group),
                mode: mode(stream.source.is_some()),
                sources: stream.source.map(spell).into_iter().collect(),
                learned: "static".into(),
                members: Vec::new(),
                expires_seconds: None,
            }));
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
        ]]
    }
}
