//! What the maps say, for verdicts that run on the host.

use std::collections::BTreeMap;

use anyhow::Result;
use ipnet::IpNet;
use router_common::layered::{GateKey, Limit, StreamKey, VideoPids};
use router_common::maps::{
    CutSettings, Interface, InterfaceSettings, Outputs, RouteKey, RoutingSettings, Rules, Settings,
    Slot,
};
use router_common::priority::{Allowance, Need, NeedKey};
use router_common::repair::{BranchKey, Rtt, Tsi};
use router_common::wire::Address;

use super::{Maps, Prefixes};
use crate::config::longest_match;

/// A copy of the maps that routing and thinning read. It has none of the settings for PGM or
/// for admission control.
pub struct Snapshot {
    interfaces: Vec<InterfaceSettings>,
    routes: BTreeMap<RouteKey, Outputs>,
    /// The reverse paths are not copied, because there may be millions.
    paths: Prefixes<Outputs>,
    rules: BTreeMap<IpNet, Rules>,
    limits: BTreeMap<GateKey, Limit>,
    video_pids: BTreeMap<StreamKey, VideoPids>,
}

impl Maps {
    pub fn snapshot(&self) -> Result<Snapshot> {
        Ok(Snapshot {
            interfaces: Outputs::ALL
                .iter()
                .map(|it| self.interfaces.get(it))
                .collect::<Result<_, _>>()?,
            routes: self.routes.entries().into_iter().collect(),
            paths: self.reverse_paths.try_clone()?,
            rules: self.rules.iter().collect(),
            limits: self.limits.entries().into_iter().collect(),
            video_pids: self.video_pids.entries().into_iter().collect(),
        })
    }
}

impl Settings for Snapshot {
    fn epoch(&self) -> u32 {
        0
    }

    fn interface(&self, slot: Slot) -> Option<&Interface> {
        self.interfaces.get(slot.index()).map(|it| &it.interface).filter(|it| it.ifindex != 0)
    }

    fn cut_settings(&self, slot: Slot) -> CutSettings {
        self.interfaces.get(slot.index()).map(|it| it.cutting).unwrap_or_default()
    }

    fn routing_settings(&self, slot: Slot) -> RoutingSettings {
        self.interfaces.get(slot.index()).map(|it| it.routing).unwrap_or_default()
    }

    fn route(&self, key: &RouteKey) -> Option<Outputs> {
        self.routes.get(key).copied()
    }

    fn reverse_path(&self, source: &Address) -> Option<Outputs> {
        self.paths.longest_match(*source)
    }

    fn rules(&self, group: &Address) -> Option<&Rules> {
        longest_match(&self.rules, *group)
    }

    fn limit(&self, key: &GateKey) -> Option<Limit> {
        self.limits.get(key).copied()
    }

    fn video_pids(&self, key: &StreamKey) -> Option<&VideoPids> {
        self.video_pids.get(key)
    }

    fn up_rtt(&self, _: &Tsi) -> Rtt {
        Rtt::UNKNOWN
    }

    fn allowance(&self, _: &BranchKey) -> Option<Allowance> {
        None
    }

    fn need(&self, _: &NeedKey) -> Option<&Need> {
        None
    }
}
