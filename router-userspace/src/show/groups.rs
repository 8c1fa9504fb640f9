//! `weir show groups`.

use std::net::IpAddr;

use anyhow::Result;
use ipnet::IpNet;
use router_protocols::membership::Filter;
use serde::{Deserialize, Serialize};

use super::{Entry, joined, or_dash};
use crate::daemon::{Router, now};

const VERSIONS: [[&str; 2]; 2] = [["igmpv3", "igmpv2"], ["mldv2", "mldv1"]];

#[derive(Serialize, Deserialize)]
pub struct Group {
    interface: String,
    group: String,
    /// "include" or "exclude": what `sources` are.
    mode: String,
    sources: Vec<String>,
    /// One of [`VERSIONS`], or "static".
    learned: String,
    members: Vec<IpAddr>,
    expires_seconds: Option<u64>,
}

/// A prefix, without its length if it is one address.
fn spell(net: IpNet) -> String {
    if net == net.addr().into() { net.addr().to_string() } else { net.to_string() }
}

impl Entry for Group {
    const HEADINGS: &[&str] = &["INTERFACE", "GROUP", "SOURCES", "LEARNED", "MEMBERS", "EXPIRES"];
    const IF_EMPTY: &str =
        "no memberships (where the kernel forwards, see `bridge mdb` or `ip mroute`)";

    fn collect(router: &Router) -> Result<Vec<Self>> {
        let Some(proxies) = router.controller.status().memberships else { return Ok(Vec::new()) };
        let mode = |includes: bool| if includes { "include" } else { "exclude" }.to_string();
        let mut groups = Vec::new();
        for (slot, interface) in router.config.slots() {
            for (address, group) in proxies.queriers(slot).flat_map(|it| it.groups()) {
                let filter = group.filter();
                groups.push(Self {
                    interface: interface.name.clone(),
                    group: address.to_string(),
                    mode: mode(matches!(filter, Filter::Include(_))),
                    sources: filter.sources().iter().map(ToString::to_string).collect(),
                    learned: VERSIONS[usize::from(address.is_ipv6())]
                        [usize::from(group.has_legacy_hosts())]
                    .into(),
                    members: group.hosts().collect(),
                    expires_seconds: group.expires().map(|at| (at - now()).as_secs()),
                });
            }
            let fixed = router.config.streams.iter().filter(|stream| stream.outputs.contains(slot));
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
