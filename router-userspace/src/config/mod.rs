//! The config file: reading it, and checking that it makes sense.

mod file;
pub mod group;
mod rules;
mod source;
mod summary;
pub mod values;

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};
use std::path::Path;

use anyhow::Result;
use ipnet::IpNet;
use router_common::address::Address;
use router_common::interface::{Outputs, Slot};
use router_common::layered::{Classifier, Codec, StreamKey};
use router_common::quality::DEFAULT_EXTENSION_ID;
use router_common::repair::Session;
use router_common::rule::Rules;
use router_protocols::Policy;
use router_protocols::link::LinkConfig;
use router_protocols::membership::Filter;
use router_protocols::repair::ElementConfig;
use serde::{Deserialize, Serialize};
use toml::Spanned;

pub use self::rules::longest_match;
use self::source::{Mistake, Source};

/// Who copies packets to their outputs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Forwarding {
    Xdp,
    Tc,
    Kernel,
}

impl Forwarding {
    pub fn name(self) -> &'static str {
        match self {
            Self::Xdp => "xdp",
            Self::Tc => "tc",
            Self::Kernel => "kernel",
        }
    }
}

/// The slot of each interface, by its name.
pub type Placement = BTreeMap<String, u8>;

#[derive(Debug)]
pub struct Config {
    /// None for `auto`.
    pub forwarding: Option<Forwarding>,
    pub policy: Policy,
    pub interfaces: Vec<Interface>,
    /// The `[[stream]]` tables, then the `[[reliable]]` ones, then the `[[quality]]` ones.
    pub streams: Vec<Stream>,
    /// The streams' rules, as the data plane looks them up.
    pub rules: BTreeMap<IpNet, Rules>,
    pub repair: ElementConfig,
    /// Where they are served, if anywhere.
    pub metrics: Option<SocketAddr>,
}

#[derive(Debug)]
pub struct Interface {
    pub name: String,
    pub slot: Slot,
    /// The file and line that name it.
    pub place: String,
    pub upstream: bool,
    /// Whether requests alone say which layers are wanted beyond it.
    pub signalled: bool,
    pub link: LinkConfig,
}

#[derive(Debug)]
pub struct Stream {
    pub group: IpNet,
    pub source: Option<IpNet>,
    pub port: Option<u16>,
    pub classifier: Classifier,
    pub outputs: Outputs,
    pub role: Role,
}

/// The kind of table that a [`Stream`] comes from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    Stream,
    /// Here no port means IP protocol 113.
    Reliable,
    /// Here the group may be unicast addresses. `share` is in percent.
    Quality {
        extension_id: u8,
        share: u8,
    },
}

impl Config {
    /// Interfaces that are `placed` keep their slots, so that what the maps say of them still holds.
    pub fn load(path: &Path, placed: &Placement) -> Result<Self> {
        Self::parse(&Source::read(path)?, placed)
    }

    fn parse(source: &Source, placed: &Placement) -> Result<Self> {
        Self::check(source, placed).map_err(|mistake| source.explain(&mistake))
    }

    fn check(source: &Source, placed: &Placement) -> Result<Self, Mistake> {
        let file: file::File = toml::from_str(source.text())?;
        let interfaces = interfaces(source, &file.interface, placed)?;
        let streams = file.stream.iter().map(|table| stream(table, &interfaces));
        let streams = streams.chain(file.reliable.iter().map(reliable).map(Ok));
        let streams = streams.chain(file.quality.iter().map(quality).map(Ok));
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
            .map_err(|(index, problem)| Mistake::at(&groups[index], problem))?;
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

    /// For each slot up to the last that is used.
    pub fn links(&self) -> Vec<LinkConfig> {
        let slots = 0..=self.slots().map(|(slot, _)| slot.0).max().unwrap_or(0);
        slots.map(|it| self.interface(Slot(it)).map(|it| it.link).unwrap_or_default()).collect()
    }

    /// The name of the interface in `slot`.
    pub fn name(&self, slot: Slot) -> Option<&str> {
        self.interface(slot).map(|interface| interface.name.as_str())
    }

    fn rules_of(&self, group: Address) -> Option<&Rules> {
        longest_match(&self.rules, group)
    }

    /// Whether `slot` is a static output of `stream`.
    pub fn is_static(&self, slot: Slot, stream: &StreamKey) -> bool {
        self.rules_of(stream.group)
            .is_some_and(|rules| rules.outputs(&stream.source).contains(slot))
    }

    /// Whether a `[[reliable]]` table covers `session`.
    pub fn is_reliable(&self, session: &Session) -> bool {
        let rules = self.rules_of(session.group);
        rules.is_some_and(|rules| rules.reliable(&session.source, session.udp_port).is_some())
    }

    /// What static outputs need from upstream. A prefix of groups cannot be joined.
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

fn interfaces(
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
        } else if table.upstream && interfaces.iter().any(|other| other.upstream) {
            format!("{name} is a second upstream interface; keep `upstream = true` on one only")
        } else {
            let (rate, buffer) = (table.rate.map(|it| it.0), table.buffer.map(|it| it.0));
            interfaces.push(Interface {
                name: name.clone(),
                slot,
                place: source.place(table.name.span().start),
                upstream: table.upstream,
                signalled: table.signalled,
                link: LinkConfig { rate, buffer, overhead: table.overhead.into() },
            });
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

fn stream(spanned: &Spanned<file::Stream>, interfaces: &[Interface]) -> Result<Stream, Mistake> {
    let table = spanned.get_ref();
    let slot = |name: &Spanned<String>| {
        let names = interfaces.iter().map(|interface| interface.name.as_str());
        let index = names.clone().position(|known| known == name.get_ref()).ok_or_else(|| {
            let cure = values::choices(name.get_ref(), names);
            Mistake::at(name, format!("no [[interface]] is named {:?}; {cure}", name.get_ref()))
        })?;
        Ok(interfaces[index].slot)
    };
    let outputs = table.outputs.iter().map(slot).collect::<Result<Outputs, Mistake>>()?;
    let codec = table.layers.map(|codec| codec.0);
    if codec.is_none() && outputs.is_empty() {
        return Err(Mistake::at(
            spanned,
            "this stream has no effect; give it `layers` or `outputs`",
        ));
    }
    if let Some(id) = &table.extension_id
        && codec != Some(Some(Codec::FrameMarking))
    {
        return Err(Mistake::at(
            id,
            "`extension_id` goes with `layers = \"frame-marking\"`; remove it",
        ));
    }
    if let (Some(cut), None) = (&table.cut, codec) {
        return Err(Mistake::at(cut, "`cut` goes with `layers`; add that, or remove this"));
    }
    let id = table
        .extension_id
        .as_ref()
        .map_or(Classifier::DEFAULT_EXTENSION_ID, |id| id.get_ref().get());
    let rewrites = table.rewrite.unwrap_or(true);
    let classifier = |codec: Option<Codec>| {
        let classifier =
            codec.map_or(Classifier::auto(rewrites), |it| Classifier::new(it, rewrites, id));
        classifier.cutting(table.cut.as_ref().is_none_or(|cut| *cut.get_ref()))
    };
    Ok(Stream {
        group: table.group.get_ref().0,
        source: table.source.map(|source| source.0),
        port: table.port.map(|port| port.0),
        classifier: codec.map_or(Classifier::NONE, classifier),
        outputs,
        role: Role::Stream,
    })
}

fn reliable(table: &file::Reliable) -> Stream {
    Stream {
        group: table.group.get_ref().0,
        source: table.source.map(|source| source.0),
        port: table.port.map(|port| port.0),
        classifier: Classifier::NONE,
        outputs: Outputs::NONE,
        role: Role::Reliable,
    }
}

fn quality(table: &file::Quality) -> Stream {
    Stream {
        group: table.destination.get_ref().0,
        source: table.source.map(|source| source.0),
        port: table.port.map(|port| port.0),
        classifier: Classifier::NONE,
        outputs: Outputs::NONE,
        role: Role::Quality {
            extension_id: table.extension_id.map_or(DEFAULT_EXTENSION_ID, |id| id.0),
            share: table.max_share.map_or(100, |share| share.0),
        },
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
