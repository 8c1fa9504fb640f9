//! The tables and keys of the config file, as they are written.

use std::num::NonZeroU8;

use serde::Deserialize;
use toml::Spanned;

use super::values::{
    BufferSize, Destinations, DeviceName, ExtensionId, ForwardingChoice, Groups, IgmpVersion,
    Interval, LayersChoice, LinkRate, Listener, MldVersion, Percent, PolicyName, Port,
    ProtocolName, RepairsSize, RingSize, Size, SourceChoice, Sources, TableSize, TtlThreshold,
    Version,
};

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct File {
    #[serde(rename = "version")]
    _version: Option<Version>,
    pub forwarding: Option<ForwardingChoice>,
    pub policy: Option<PolicyName>,
    #[serde(default)]
    pub interface: Vec<Interface>,
    #[serde(default)]
    pub stream: Vec<Spanned<Stream>>,
    #[serde(default)]
    pub reliable: Vec<Reliable>,
    #[serde(default)]
    pub quality: Vec<Quality>,
    #[serde(default)]
    pub repair: Repair,
    pub metrics: Option<Metrics>,
    #[serde(default)]
    pub tables: Tables,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Interface {
    pub name: Spanned<DeviceName>,
    #[serde(default)]
    pub upstream: bool,
    pub rate: Option<LinkRate>,
    pub buffer: Option<BufferSize>,
    #[serde(default)]
    pub overhead: u8,
    #[serde(default)]
    pub signalled: bool,
    #[serde(default)]
    pub admission: bool,
    pub membership: Option<Spanned<bool>>,
    pub igmp_version: Option<IgmpVersion>,
    pub mld_version: Option<MldVersion>,
    pub query_interval: Option<Spanned<Interval>>,
    pub response_time: Option<Spanned<Interval>>,
    pub leave_time: Option<Spanned<Interval>>,
    pub allow: Option<Vec<Spanned<Groups>>>,
    #[serde(default)]
    pub deny: Vec<Spanned<Groups>>,
    pub sources: Option<Vec<SourceChoice>>,
    pub ttl_threshold: Option<TtlThreshold>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Stream {
    pub group: Spanned<Groups>,
    pub source: Option<Sources>,
    pub port: Option<Port>,
    pub layers: Option<LayersChoice>,
    pub rewrite: Option<Spanned<bool>>,
    pub cut: Option<Spanned<bool>>,
    pub extension_id: Option<Spanned<NonZeroU8>>,
    #[serde(default)]
    pub outputs: Vec<Spanned<String>>,
    pub input: Option<Spanned<String>>,
    pub join: Option<Spanned<bool>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Reliable {
    pub group: Spanned<Groups>,
    pub source: Option<Sources>,
    pub port: Option<Spanned<Port>>,
    pub protocol: Option<Spanned<ProtocolName>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Quality {
    #[serde(alias = "group")]
    pub destination: Spanned<Destinations>,
    pub source: Option<Sources>,
    pub port: Option<Port>,
    pub max_share: Option<Percent>,
    pub extension_id: Option<ExtensionId>,
}

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Repair {
    pub cache: Option<Size>,
    pub probe_interval: Option<Interval>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Metrics {
    pub listen: Option<Listener>,
}

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Tables {
    pub routes: Option<TableSize>,
    pub streams: Option<TableSize>,
    pub channels: Option<TableSize>,
    pub sessions: Option<TableSize>,
    pub repairs: Option<RepairsSize>,
    pub ring: Option<RingSize>,
}
