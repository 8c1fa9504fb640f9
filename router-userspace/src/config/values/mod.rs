//! Single values as people type them, in the config and on the command line.

mod addresses;
mod quantities;

use std::fmt;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use ipnet::IpNet;
use router_common::layered::{Classifier, Codec, Layer};
use router_common::repair::Protocol;
use router_common::units::Rate;
use router_protocols::link::Buffer;
use router_protocols::{Policy, membership};
use serde::de::{self, Deserialize, Deserializer};

pub use self::addresses::*;
pub use self::quantities::*;
use super::Forwarding;

const CONFIG_VERSION: &str = "1";

/// Takes a string or a number as its text, so that one parser can name the cure for either.
struct Text;

impl de::Visitor<'_> for Text {
    type Value = String;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("one value in quotes")
    }

    fn visit_str<E>(self, text: &str) -> Result<String, E> {
        Ok(text.trim().into())
    }

    fn visit_i64<E>(self, number: i64) -> Result<String, E> {
        Ok(number.to_string())
    }

    fn visit_f64<E>(self, number: f64) -> Result<String, E> {
        Ok(number.to_string())
    }
}

/// Defines a newtype for each kind of value, which serde reads with the parser named after `by`.
macro_rules! parsed {
    ($($(#[$attribute:meta])* $name:ident($value:ty) by $parse:ident;)*) => {$(
        $(#[$attribute])*
        #[derive(Clone)]
        pub struct $name(pub $value);

        impl<'de> Deserialize<'de> for $name {
            fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                $parse(&deserializer.deserialize_any(Text)?).map(Self).map_err(de::Error::custom)
            }
        }
    )*};
}

parsed! {
    Version(()) by version;
    DeviceName(String) by device_name;
    ForwardingChoice(Option<Forwarding>) by forwarding;
    PolicyName(Policy) by policy;
    #[derive(Copy)] ProtocolName(Protocol) by protocol;
    #[derive(Copy)] LayersChoice(Layers) by layers;
    #[derive(Copy)] LinkRate(Rate) by rate;
    #[derive(Copy)] BufferSize(Buffer) by buffer;
    #[derive(Copy)] TableSize(u32) by table_size;
    #[derive(Copy)] RepairsSize(u32) by repairs_size;
    #[derive(Copy)] RingSize(u32) by ring_size;
    #[derive(Copy)] Groups(IpNet) by groups;
    #[derive(Copy)] Sources(IpNet) by sources;
    #[derive(Copy)] Destinations(IpNet) by destinations;
    #[derive(Copy)] Port(u16) by port;
    #[derive(Copy)] GroupAndPort(SocketAddr) by endpoint;
    #[derive(Copy)] HostAndPort((IpAddr, Option<u16>)) by host_and_port;
    #[derive(Copy)] Listener(SocketAddr) by listener;
    #[derive(Copy)] SourceChoice(SourceRange) by source_range;
    #[derive(Copy)] IgmpVersion(membership::Version) by igmp_version;
    #[derive(Copy)] MldVersion(membership::Version) by mld_version;
    #[derive(Copy)] TtlThreshold(u8) by ttl_threshold;
    Name(String) by name;
    #[derive(Copy)] Percent(u8) by percent;
    #[derive(Copy)] ExtensionId(u8) by extension_id;
    #[derive(Copy)] Size(usize) by size;
    #[derive(Copy)] Interval(Duration) by duration;
}

/// The cure for a word that is none of `known`: the known word that is most like it, or the
/// list of all known words if none is close.
pub fn choices<'a>(word: &str, known: impl Iterator<Item = &'a str>) -> String {
    let known: Vec<&str> = known.collect();
    let likeness = |other: &str| strsim::jaro_winkler(&word.to_lowercase(), other);
    match known.iter().max_by(|a, b| likeness(a).total_cmp(&likeness(b))) {
        Some(nearest) if likeness(nearest) > 0.85 => format!("did you mean `{nearest}`?"),
        _ => format!("use one of: {}", known.join(", ")),
    }
}

/// The value named by `text`, whatever its case and punctuation.
fn named<T: Copy>(what: &str, text: &str, values: &[(&str, T)]) -> Result<T, String> {
    let plain = |name: &str| name.to_lowercase().replace(['.', '-', '_', ' '], "");
    let found = values.iter().find(|(name, _)| plain(name) == plain(text));
    found.map(|&(_, value)| value).ok_or_else(|| {
        format!("unknown {what} {text:?}; {}", choices(text, values.iter().map(|&(name, _)| name)))
    })
}

fn protocol(text: &str) -> Result<Protocol, String> {
    let protocols: Vec<_> = Protocol::ALL.iter().map(|&it| (it.name(), it)).collect();
    named("protocol", text, &protocols)
}

/// Writes `text` as a string of TOML. JSON escapes all that TOML needs escaped, except for DEL.
pub fn quoted(text: &str) -> String {
    serde_json::Value::from(text).to_string().replace('\x7f', "\\u007f")
}

fn version(text: &str) -> Result<(), String> {
    if text == CONFIG_VERSION {
        return Ok(());
    }
    Err(format!("this weir reads config version {CONFIG_VERSION}, not {text:?}; upgrade weir"))
}

pub fn device_name(text: &str) -> Result<String, String> {
    let is_odd = |c: char| c.is_whitespace() || c.is_control() || c == '/' || c == ':';
    if (1..16).contains(&text.len()) && !text.contains(is_odd) {
        return Ok(text.into());
    }
    Err(format!("{text:?} cannot be an interface's name; `ip -brief link` lists them"))
}

fn forwarding(text: &str) -> Result<Option<Forwarding>, String> {
    let [xdp, tc, kernel] =
        [Forwarding::Xdp, Forwarding::Tc, Forwarding::Kernel].map(|mode| (mode.name(), Some(mode)));
    named("forwarding", text, &[("auto", None), xdp, tc, kernel])
}

fn policy(text: &str) -> Result<Policy, String> {
    named("policy", text, &Policy::ALL.map(|policy| (policy.name(), policy)))
}

fn igmp_version(text: &str) -> Result<membership::Version, String> {
    protocol_version(text, "igmp", false)
        .ok_or_else(|| format!("{text:?} is not a version of IGMP; use 1, 2 or 3"))
}

fn mld_version(text: &str) -> Result<membership::Version, String> {
    protocol_version(text, "mld", true)
        .ok_or_else(|| format!("{text:?} is not a version of MLD; use 1 or 2"))
}

/// Parses a version such as "2", "v2" or "IGMPv2".
fn protocol_version(text: &str, protocol: &str, is_mld: bool) -> Option<membership::Version> {
    let number = text.to_lowercase().trim_start_matches(protocol).trim_start_matches('v').parse();
    membership::Version::numbered(number.ok()?, is_mld)
}

pub fn ttl_threshold(text: &str) -> Result<u8, String> {
    let threshold = text.parse().ok().filter(|&it| it != 0);
    threshold.ok_or_else(|| format!("{text:?} is not a TTL threshold; use a number from 1 to 255"))
}

/// A value of the `layers` key.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Layers {
    /// RTP video of this codec.
    Codec(Codec),
    MpegTs,
    /// Whatever weir recognises.
    Auto,
}

fn layers(text: &str) -> Result<Layers, String> {
    let aliases = [
        ("avc", Layers::Codec(Codec::H264)),
        ("hevc", Layers::Codec(Codec::H265)),
        ("mpegts", Layers::MpegTs),
    ];
    let codecs = Codec::ALL.map(|codec| (codec.name(), Layers::Codec(codec)));
    let others = [(Classifier::MPEG_TS, Layers::MpegTs), (Classifier::AUTO, Layers::Auto)];
    named("layers", text, &aliases)
        .or_else(|_| named("layers", text, &[&codecs[..], &others].concat()))
}

/// Parses the ID of an RTP header extension in the one-byte form of RFC 8285.
pub fn extension_id(text: &str) -> Result<u8, String> {
    let id = text.parse().ok().filter(|id| (1..=14).contains(id));
    id.ok_or_else(|| format!("{text:?} is not an extension ID; use 1 to 14"))
}

pub fn layer(text: &str) -> Result<Layer, String> {
    let layer = text.parse().ok().and_then(Layer::new);
    layer.ok_or_else(|| format!("{text:?} is not a layer; use {} to {}", Layer::BASE, Layer::TOP))
}

/// Parses the name of a server or a domain. Such a name may become part of the name of a file.
fn name(text: &str) -> Result<String, String> {
    if (1..=100).contains(&text.len()) && !text.contains(|c: char| c.is_control() || c == '/') {
        return Ok(text.into());
    }
    Err(format!("{text:?} is not a name; use up to 100 bytes of plain text without a slash"))
}
