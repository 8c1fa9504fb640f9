//! The `[[interface]]` tables of the config, checked and given their slots.

use std::collections::BTreeMap;

use ipnet::IpNet;
use router_common::maps::{Outputs, Slot};
use router_protocols::link::LinkConfig;
use router_protocols::membership::{Timers, Version};

use super::boundary::Lists;
use super::source::{Mistake, Source};
use super::values::SourceRange;
use super::{file, timers};

/// The TTL threshold that holds nothing back, as no router forwards a packet with a TTL of 1.
pub const DEFAULT_TTL_THRESHOLD: u8 = 1;

/// The slot of each interface, by the interface's name. A slot is the small number by which the
/// BPF maps know an interface.
pub type Placement = BTreeMap<String, u8>;
/// The subnets of the addresses on each interface.
pub type Subnets = BTreeMap<Slot, Vec<IpNet>>;

/// One network interface that weir attaches to.
#[derive(Debug)]
pub struct Interface {
    pub name: String,
    /// The number by which the BPF maps know the interface.
    pub slot: Slot,
    /// The file and line that name the interface, for error messages.
    pub place: String,
    /// Whether the interface leads towards the sources, so that memberships are reported on it.
    pub upstream: bool,
    /// Whether layer requests alone say which layers are wanted beyond the interface. Otherwise a
    /// member that has sent no request is taken to want every layer.
    pub signalled: bool,
    /// Whether channels that do not fit the link are held back, so that the others stay whole.
    pub admission: bool,
    /// The rate and the buffer of the link beyond the interface.
    pub link: LinkConfig,
    /// Whether weir speaks IGMP and MLD on the interface.
    pub has_membership: bool,
    /// The version of IGMP that is forced.
    pub igmp_version: Option<Version>,
    /// The version of MLD that is forced.
    pub mld_version: Option<Version>,
    pub timers: Timers,
    /// The groups that are allowed and denied.
    pub lists: Lists,
    /// The only sources that are accepted on the interface; none if the unicast routes decide.
    pub sources: Option<Vec<SourceRange>>,
    /// A packet leaves by the interface only if it has arrived with a higher TTL than this.
    pub ttl_threshold: u8,
}

impl Interface {
    fn check(source: &Source, table: &file::Interface, slot: Slot) -> Result<Self, Mistake> {
        let is_silent = table.membership.as_ref().filter(|it| !it.get_ref());
        if let (Some(key), true) = (is_silent, table.upstream) {
            let problem =
                "an upstream interface is where weir joins groups; remove this or `upstream`";
            return Err(Mistake::at(key, problem));
        }
        if let (Some(key), true) = (&table.leave_time, table.upstream) {
            return Err(Mistake::at(
                key,
                "leaves are heard downstream; move this to such an interface",
            ));
        }
        let (rate, buffer) = (table.rate.map(|it| it.0), table.buffer.map(|it| it.0));
        Ok(Self {
            name: table.name.get_ref().0.clone(),
            slot,
            place: source.place(table.name.span().start),
            upstream: table.upstream,
            signalled: table.signalled,
            admission: table.admission,
            link: LinkConfig { rate, buffer, overhead: table.overhead.into() },
            has_membership: is_silent.is_none(),
            igmp_version: table.igmp_version.map(|it| it.0),
            mld_version: table.mld_version.map(|it| it.0),
            timers: timers::check(table)?,
            lists: Lists::check(table)?,
            sources: table.sources.as_ref().map(|all| all.iter().map(|it| it.0).collect()),
            ttl_threshold: table.ttl_threshold.map_or(DEFAULT_TTL_THRESHOLD, |it| it.0),
        })
    }

    /// The prefixes in `sources`, with the interface's `subnets` in place of "connected".
    pub fn source_prefixes(&self, subnets: &Subnets) -> Option<Vec<IpNet>> {
        let prefixes = |range: &SourceRange| match *range {
            SourceRange::Connected => subnets.get(&self.slot).cloned().unwrap_or_default(),
            SourceRange::Prefix(net) => vec![net],
        };
        Some(self.sources.as_ref()?.iter().flat_map(prefixes).collect())
    }

    /// Whether the table has a key that works only where weir is the router.
    pub fn has_routing_keys(&self) -> bool {
        self.lists.allow.is_some()
            || !self.lists.deny.is_empty()
            || self.sources.is_some()
            || self.ttl_threshold != DEFAULT_TTL_THRESHOLD
            || self.igmp_version.or(self.mld_version).is_some()
            || self.timers != Timers::default()
    }
}

/// Checks the `[[interface]]` tables. An interface that is in `placed` keeps the slot it has there.
pub(super) fn check(
    source: &Source,
    tables: &[file::Interface],
    placed: &Placement,
) -> Result<Vec<Interface>, Mistake> {
    let mut interfaces: Vec<Interface> = Vec::new();
    let earlier = |name: &String| placed.get(name).copied().map(Slot);
    let kept: Outputs =
        tables.iter().filter_map(|table| earlier(&table.name.get_ref().0)).collect();
    // A slot that another interface has just left is the last choice.
    let mut free: Vec<Slot> = Outputs(!kept.0).iter().collect();
    free.sort_by_key(|slot| placed.values().any(|&it| it == slot.0));
    let mut free = free.into_iter();
    for table in tables {
        let name = &table.name.get_ref().0;
        let slot = earlier(name).or_else(|| free.next()).unwrap_or(Slot::NONE);
        let problem = if slot.index() >= Slot::COUNT {
            format!("more than {} interfaces; give the rest a weir of their own", Slot::COUNT)
        } else if interfaces.iter().any(|other| other.name == *name) {
            format!("interface {name} is listed twice; merge the two tables")
        } else {
            interfaces.push(Interface::check(source, table, slot)?);
            continue;
        };
        return Err(Mistake::at(&table.name, problem));
    }
    if interfaces.is_empty() {
        return Err(Mistake::anywhere(
            "no interfaces; add an [[interface]] table with a `name` for each",
        ));
    }
    Ok(interfaces)
}
