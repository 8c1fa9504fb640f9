//! Reads the config file, and checks that it makes sense.

mod file;
mod forwarding;
pub mod group;
mod interface;
mod rules;
mod source;
mod stream;
mod summary;
pub mod values;

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};
use std::path::Path;

use anyhow::Result;
use ipnet::IpNet;
use router_common::layered::StreamKey;
use router_common::maps::{Outputs, Rules, Slot};
use router_common::wire::Address;
use router_protocols::Policy;
use router_protocols::link::LinkConfig;
use router_protocols::membership::Filter;
use router_protocols::repair::ElementConfig;
use toml::Spanned;

pub use self::forwarding::Forwarding;
pub use self::interface::{Interface, Placement};
pub use self::rules::{MAPPED_BITS, longest_match, prefix_bits};
use self::source::{Mistake, Source};
pub use self::stream::Stream;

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
    pub repair: ElementConfig,
    /// The address on which Prometheus metrics are served, if they are served at all.
    pub metrics: Option<SocketAddr>,
}

impl Config {
    /// Reads and checks the file at `path`. An interface that is in `placed` keeps its slot, so
    /// that what the BPF maps hold about the interface stays true.
    pub fn load(path: &Path, placed: &Placement) -> Result<Self> {
        Self::parse(&Source::read(path)?, placed)
    }

    fn parse(source: &Source, placed: &Placement) -> Result<Self> {
        Self::check(source, placed).map_err(|mistake| source.explain(&mistake))
    }

    fn check(source: &Source, placed: &Placement) -> Result<Self, Mistake> {
        let file: file::File = toml::from_str(source.text())?;
        let interfaces = interface::check(source, &file.interface, placed)?;
        let streams = file.stream.iter().map(|table| stream::check(table, &interfaces));
        let streams = streams.chain(file.reliable.iter().map(stream::reliable).map(Ok));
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
        let rules = rules::compile(&streams, repair.cache_bytes > 0)
            .map_err(|misfit| Mistake::at(&groups[misfit.stream], misfit.problem))?;
        let forwarding = file.forwarding.and_then(|choice| choice.0);
        let policy = file.policy.map(|policy| policy.0).unwrap_or_default();
        let metrics = file.metrics.map(|it| it.listen.map_or(values::METRICS_ADDRESS, |it| it.0));
        Ok(Self { forwarding, policy, interfaces, streams, rules, repair, metrics })
    }

    /// The interfaces with their slots.
    pub fn slots(&self) -> impl Iterator<Item = (Slot, &Interface)> {
        self.interfaces.iter().map(|interface| (interface.slot, interface))
    }

    pub fn upstream(&self) -> Option<Slot> {
        self.slots().find(|(_, interface)| interface.upstream).map(|(slot, _)| slot)
    }

    pub fn downstream(&self) -> Outputs {
        self.slots().filter(|(_, interface)| !interface.upstream).map(|(slot, _)| slot).collect()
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

    /// The groups that have to be joined upstream for the sake of static outputs, each with its
    /// source filter. A table that names a prefix of groups is left out, as a prefix cannot be joined.
    pub fn static_joins(&self) -> BTreeMap<IpAddr, Filter> {
        let single = |net: IpNet| (net.prefix_len() == net.max_prefix_len()).then(|| net.addr());
        let mut joins = BTreeMap::<_, Vec<_>>::new();
        for stream in self.streams.iter().filter(|stream| !stream.outputs.is_empty()) {
            let Some(group) = single(stream.group) else { continue };
            let source = stream.source.and_then(single);
            let filter =
                source.map_or(Filter::EVERYTHING, |source| Filter::Include([source].into()));
            joins.entry(group).or_default().push(filter);
        }
        joins.into_iter().map(|(group, filters)| (group, filters.into_iter().sum())).collect()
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
