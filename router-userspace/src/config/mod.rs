//! Reads the config file, and checks that it makes sense.

mod boundary;
mod file;
mod forwarding;
pub mod group;
mod interface;
mod joins;
mod origin;
mod rules;
mod source;
mod stream;
mod summary;
mod tables;
mod timers;
pub mod values;

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::path::Path;

use anyhow::Result;
use ipnet::IpNet;
use router_common::layered::StreamKey;
use router_common::maps::sizes::MAX_PREFIXES;
use router_common::maps::{Outputs, Rules, Slot};
use router_common::wire::Address;
use router_protocols::Policy;
use router_protocols::link::LinkConfig;
use router_protocols::membership::Links;
use router_protocols::repair::ElementConfig;
use toml::Spanned;

use self::boundary::Crossing;
pub use self::boundary::IPV4_GROUPS;
pub use self::forwarding::Forwarding;
pub use self::interface::{DEFAULT_TTL_THRESHOLD, Interface, Placement, Subnets};
use self::joins::Joins;
pub use self::joins::{MAX_STATIC_JOINS, size};
pub use self::origin::{NamedLink, Origin};
pub use self::rules::{MAPPED_BITS, longest_match, prefix_bits};
use self::source::Mistake;
pub use self::source::Source;
use self::stream::Misfit;
pub use self::stream::Stream;
use self::tables::Demand;
pub use self::tables::Tables;

/// A config file that has been read and found sound.
#[derive(Debug)]
pub struct Config {
    /// The forwarding mode. `None` stands for `auto`, with which the daemon chooses the mode.
    pub forwarding: Option<Forwarding>,
    pub policy: Policy,
    pub interfaces: Vec<Interface>,
    /// The `[[stream]]` tables, then the `[[reliable]]` ones, then the `[[quality]]` ones.
    pub streams: Vec<Stream>,
    /// The rules for each destination prefix, in the form in which the data plane looks them up.
    pub rules: BTreeMap<IpNet, Rules>,
    /// The groups that may cross each interface.
    pub crossings: BTreeMap<Slot, Crossing>,
    /// What is joined upstream without a member, by the input that the join is bound to.
    joins: BTreeMap<Option<Slot>, Joins>,
    pub repair: ElementConfig,
    /// The address on which Prometheus metrics are served, if they are served at all.
    pub metrics: Option<SocketAddr>,
    pub tables: Tables,
}

impl Config {
    /// Reads and checks the file at `path`. An interface that is in `placed` keeps its slot, so
    /// that what the BPF maps hold about the interface stays true.
    pub fn load(path: &Path, placed: &Placement) -> Result<Self> {
        Self::parse(&Source::read(path)?, placed)
    }

    /// Reads and checks the config that `origin` stands for, like [`Self::load`].
    pub fn of(origin: &Origin, placed: &Placement) -> Result<Self> {
        Self::parse(&origin.read()?, placed)
    }

    pub fn parse(source: &Source, placed: &Placement) -> Result<Self> {
        Self::check(source, placed).map_err(|mistake| source.explain(&mistake))
    }

    fn check(source: &Source, placed: &Placement) -> Result<Self, Mistake> {
        let file: file::File = toml::from_str(source.text())?;
        let interfaces = interface::check(source, &file.interface, placed)?;
        let streams = file.stream.iter().map(|table| stream::check(table, &interfaces));
        let streams = streams.chain(file.reliable.iter().map(stream::reliable));
        let streams = streams.chain(file.quality.iter().map(stream::quality).map(Ok));
        let streams = streams.collect::<Result<Vec<_>, _>>()?;
        let repair = ElementConfig {
            cache_bytes: file.repair.cache.map_or(0, |size| size.0),
            probe_interval: file.repair.probe_interval.map(|interval| interval.0),
        };
        let spans = file.stream.iter().map(|table| table.get_ref().group.span());
        let spans = spans.chain(file.reliable.iter().map(|table| table.group.span()));
        let spans = spans.chain(file.quality.iter().map(|table| table.destination.span()));
        let groups: Vec<_> = spans.map(|span| Spanned::new(span, ())).collect();
        let blame = |misfit: Misfit| Mistake::at(&groups[misfit.stream], misfit.problem);
        let crossings = interfaces.iter().map(|it| (it.slot, crossing(it, &streams))).collect();
        let rules = rules::compile(&streams, &crossings, repair.cache_bytes > 0).map_err(blame)?;
        if rules.len() > MAX_PREFIXES as usize + boundary::ssdp_groups().count() {
            let problem =
                format!("more than {MAX_PREFIXES} groups are named; cover them with prefixes");
            return Err(Mistake::anywhere(&problem));
        }
        let joins = joins::compile(&streams).map_err(blame)?;
        let forwarding = file.forwarding.and_then(|choice| choice.0);
        let policy = file.policy.map(|policy| policy.0).unwrap_or_default();
        let metrics = file.metrics.map(|it| it.listen.map_or(values::METRICS_ADDRESS, |it| it.0));
        let demand = Demand {
            interfaces: interfaces.len(),
            assists_repair: !file.reliable.is_empty(),
            has_cache: repair.cache_bytes > 0,
        };
        Ok(Self {
            tables: Tables::new(&file.tables, demand),
            forwarding,
            policy,
            interfaces,
            streams,
            rules,
            crossings,
            joins,
            repair,
            metrics,
        })
    }

    /// The interfaces with their slots.
    pub fn slots(&self) -> impl Iterator<Item = (Slot, &Interface)> {
        self.interfaces.iter().map(|interface| (interface.slot, interface))
    }

    /// The interfaces for which `test` holds.
    pub fn those(&self, test: impl Fn(&Interface) -> bool) -> Outputs {
        self.slots().filter(|(_, interface)| test(interface)).map(|(slot, _)| slot).collect()
    }

    pub fn upstream(&self) -> Outputs {
        self.those(|interface| interface.upstream)
    }

    pub fn interface(&self, slot: Slot) -> Option<&Interface> {
        self.interfaces.iter().find(|interface| interface.slot == slot)
    }

    pub fn placement(&self) -> Placement {
        self.interfaces.iter().map(|it| (it.name.clone(), it.slot.0)).collect()
    }

    /// The link beyond each slot, indexed by slot. A slot without an interface has the defaults.
    pub fn links(&self) -> Vec<LinkConfig> {
        let slots = 0..=self.slots().map(|(slot, _)| slot.0).max().unwrap_or(0);
        slots.map(|it| self.interface(Slot(it)).map(|it| it.link).unwrap_or_default()).collect()
    }

    /// The name of the interface in `slot`.
    pub fn name(&self, slot: Slot) -> Option<&str> {
        self.interface(slot).map(|interface| interface.name.as_str())
    }

    /// The rules of the longest prefix that holds `group`.
    pub fn rules_of(&self, group: Address) -> Option<&Rules> {
        longest_match(&self.rules, group)
    }

    /// Whether `slot` is a static output of `stream`.
    pub fn is_static(&self, slot: Slot, stream: &StreamKey) -> bool {
        self.rules_of(stream.group)
            .is_some_and(|rules| rules.outputs(&stream.source).contains(slot))
    }

    /// The settings of IGMP and MLD, on interfaces with these `subnets`.
    pub fn memberships(&self, subnets: &Subnets) -> Links {
        let mut links = Links::default();
        links.upstream = self.upstream();
        links.downstream = self.those(|it| !it.upstream && it.has_membership);
        links.static_joins = self.joins.get(&None).cloned().unwrap_or_default();
        for (slot, interface) in self.slots() {
            let (link, crossing) =
                (links.settings.entry(slot).or_default(), &self.crossings[&slot]);
            (link.igmp_version, link.mld_version) = (interface.igmp_version, interface.mld_version);
            link.timers = interface.timers;
            if interface.upstream {
                link.groups = crossing.inward.clone();
                link.sources = interface.source_prefixes(subnets);
                link.static_joins = self.joins.get(&Some(slot)).cloned().unwrap_or_default();
            } else {
                link.groups = crossing.outward.clone();
            }
        }
        links
    }

    /// Whether the config says anything that works only where weir is the router.
    pub fn has_routing_keys(&self) -> bool {
        self.interfaces.iter().any(Interface::has_routing_keys)
            || self.streams.iter().any(|it| !it.outputs.is_empty() || it.join == Some(true))
    }
}

/// The groups that may cross `interface`, given the static routes and joins among `streams`.
fn crossing(interface: &Interface, streams: &[Stream]) -> Crossing {
    let naming = |group: IpNet| streams.iter().filter(move |it| it.group == group);
    let enters = |it: &Stream| {
        (!it.outputs.is_empty() || it.join == Some(true))
            && it.input.is_none_or(|input| input == interface.slot)
    };
    Crossing {
        inward: interface.lists.resolve(|group| naming(group).any(enters)),
        outward: interface
            .lists
            .resolve(|group| naming(group).any(|it| it.outputs.contains(interface.slot))),
    }
}

#[cfg(test)]
impl Config {
    pub fn from_text(text: &str) -> Result<Self> {
        Self::parse(&Source::decode("weir.toml".into(), text.as_bytes())?, &Placement::new())
    }
}

#[cfg(test)]
mod tests;
