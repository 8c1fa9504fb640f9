//! The groups that may cross each interface: its `allow` and `deny`, and the defaults behind them.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnet::{IpNet, Ipv4Net, Ipv6Net};
use router_common::maps::{Boundary, Slot};
use router_protocols::membership::GroupList;
use toml::Spanned;

use super::file;
use super::source::Mistake;
use super::values::{Groups, spell_prefix};

/// All IPv4 groups.
pub const IPV4_GROUPS: IpNet = IpNet::V4(Ipv4Net::new_assert(Ipv4Addr::new(224, 0, 0, 0), 4));
/// All IPv6 groups.
pub const IPV6_GROUPS: IpNet =
    IpNet::V6(Ipv6Net::new_assert(Ipv6Addr::new(0xff00, 0, 0, 0, 0, 0, 0, 0), 8));

/// The groups of SSDP, by which devices at home find each other, in every scope that routers forward.
/// Their packets have a TTL above 1, but mean nothing on another link.
pub(super) fn ssdp_groups() -> impl Iterator<Item = IpNet> {
    let ipv6 = (0xff03..=0xff0e).map(|first| IpAddr::from([first, 0, 0, 0, 0, 0, 0, 0xc]));
    [IpAddr::from([239, 255, 255, 250])].into_iter().chain(ipv6).map(IpNet::from)
}

/// The `allow` and `deny` of one interface.
#[derive(Clone, Debug, Default)]
pub struct Lists {
    /// The only groups that are allowed; none if all are.
    pub allow: Option<Vec<IpNet>>,
    pub deny: Vec<IpNet>,
}

impl Lists {
    pub(super) fn check(table: &file::Interface) -> Result<Self, Mistake> {
        let plain =
            |list: &Vec<Spanned<Groups>>| list.iter().map(|it| it.get_ref().0).collect::<Vec<_>>();
        let lists = Self { allow: table.allow.as_ref().map(plain), deny: plain(&table.deny) };
        let allowed: BTreeSet<_> = lists.allow.iter().flatten().collect();
        if let Some(both) = table.deny.iter().find(|it| allowed.contains(&it.get_ref().0)) {
            let group = spell_prefix(both.get_ref().0);
            return Err(Mistake::at(
                both,
                format!("{group} is in `allow` too; keep it in one list"),
            ));
        }
        Ok(lists)
    }

    /// The groups that may cross in one direction. `is_routed` tells whether a static route takes exactly
    /// that group across, which lifts the default for SSDP.
    pub(super) fn resolve(&self, is_routed: impl Fn(IpNet) -> bool) -> GroupList {
        let mut list = GroupList::default();
        let others = self.allow.iter().flat_map(|_| [IPV4_GROUPS, IPV6_GROUPS]);
        for groups in others.chain(ssdp_groups().filter(|&it| !is_routed(it))) {
            list.set(groups, false);
        }
        self.allow.iter().flatten().for_each(|&groups| list.set(groups, true));
        self.deny.iter().for_each(|&groups| list.set(groups, false));
        list
    }
}

/// The groups that may cross one interface.
#[derive(Clone, Debug, Default)]
pub struct Crossing {
    /// The groups that may enter the router by the interface.
    pub inward: GroupList,
    /// The groups that may leave by the interface.
    pub outward: GroupList,
}

/// The interfaces that `groups` may not cross, given what may cross each interface.
pub(super) fn of(groups: IpNet, crossings: &BTreeMap<Slot, Crossing>) -> Boundary {
    let mut boundary = Boundary::default();
    for (&slot, Crossing { inward, outward }) in crossings {
        if !inward.allows(groups) {
            boundary.closed_inputs |= slot.into();
        }
        if !outward.allows(groups) {
            boundary.closed_outputs |= slot.into();
        }
    }
    boundary
}
