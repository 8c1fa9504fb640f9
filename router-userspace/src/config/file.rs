//! The tables and keys of the config file, as they are written.

use std::num::NonZeroU8;

use serde::Deserialize;
use toml::Spanned;

use super::values::{
    BufferSize, Destinations, DeviceName, ExtensionId, ForwardingChoice, Groups, Interval,
    LayersChoice, LinkRate, Listener, Percent, PolicyName, Port, Size, Sources, Version,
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
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Reliable {
    pub group: Spanned<Groups>,
    pub source: Option<Sources>,
    pub port: Option<Port>,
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
