//! Single values as people type them, in the config and on the command line.

use std::fmt;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::time::Duration;

use ipnet::IpNet;
use router_common::address::is_routed_group;
use router_common::layered::{Codec, Layer};
use router_common::units::Rate;
use router_protocols::Policy;
use router_protocols::link::Buffer;
use serde::de::{self, Deserialize, Deserializer};

use super::Forwarding;

/// Where metrics are served, unless the config says otherwise.
pub const METRICS_ADDRESS: SocketAddr = SocketAddr::new(IpAddr::V4(Ipv4Addr::LOCALHOST), 9547);
const CONFIG_VERSION: &str = "1";
const MAX_BUFFER_BYTES: f64 = 1e9;
const MAX_BUFFER_TIME: Duration = Duration::from_secs(60);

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
    #[derive(Copy)] CodecName(Codec) by codec;
    #[derive(Copy)] LinkRate(Rate) by rate;
    #[derive(Copy)] BufferSize(Buffer) by buffer;
    #[derive(Copy)] Groups(IpNet) by groups;
    #[derive(Copy)] Sources(IpNet) by sources;
    #[derive(Copy)] Destinations(IpNet) by destinations;
    #[derive(Copy)] Port(u16) by port;
    #[derive(Copy)] GroupAndPort(SocketAddr) by endpoint;
    #[derive(Copy)] HostAndPort((IpAddr, Option<u16>)) by host_and_port;
    #[derive(Copy)] Listener(SocketAddr) by listener;
    Name(String) by name;
    #[derive(Copy)] Percent(u8) by percent;
    #[derive(Copy)] ExtensionId(u8) by extension_id;
    #[derive(Copy)] Size(usize) by size;
    #[derive(Copy)] Interval(Duration) by duration;
}

/// The cure for a word that is none of `known`: the nearest, or else the list.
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

fn version(text: &str) -> Result<(), String> {
    if text == CONFIG_VERSION {
        return Ok(());
    }
    Err(format!("this weir reads config version {CONFIG_VERSION}, not {text:?}; upgrade weir"))
}

fn device_name(text: &str) -> Result<String, String> {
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

fn codec(text: &str) -> Result<Codec, String> {
    named("layers", text, &[("avc", Codec::H264), ("hevc", Codec::H265)])
        .or_else(|_| named("layers", text, &Codec::ALL.map(|codec| (codec.name(), codec))))
}

/// Splits "1.5 Mbit" into 1.5 and "mbit".
fn quantity(text: &str) -> Option<(f64, String)> {
    let (number, unit) = text.split_at(text.find(char::is_alphabetic)?);
    let number: f64 = number.trim().parse().ok()?;
    Some((number, unit.trim().to_lowercase()))
}

/// A rate in tc's units.
pub fn rate(text: &str) -> Result<Rate, String> {
    let unknown = || format!("{text:?} is not a rate; write it like \"1100kbit\" or \"2.5mbit\"");
    let (number, unit) = quantity(text).ok_or_else(unknown)?;
    if let Some(prefix) = unit.strip_suffix("bps").or(unit.strip_suffix("b/s")) {
        return Err(format!(
            "{text:?} is bytes to tc and bits to most people; \
             write \"{number}{prefix}bit\" for bits, or \"{}{prefix}bit\" for bytes",
            number * 8.0
        ));
    }
    let factor = match unit.trim_end_matches("/s").trim_end_matches('s') {
        "bit" => 1.0,
        "kbit" => 1e3,
        "mbit" => 1e6,
        "gbit" => 1e9,
        "kibit" => 1024.0,
        "mibit" => 1024_f64.powi(2),
        "gibit" => 1024_f64.powi(3),
        _ => return Err(unknown()),
    };
    match (number * factor).round() {
        bits @ 1e3..=1e12 => Ok(Rate(bits as u64)),
        _ => Err(format!("the rate {text:?} is out of range; use 1kbit to 1000gbit")),
    }
}

fn buffer(text: &str) -> Result<Buffer, String> {
    let unknown = || {
        format!(
            "{text:?} is not a buffer size; write a time up to a minute (\"500ms\"), \
             packets (\"20p\") or bytes (\"64kb\")"
        )
    };
    let (number, unit) = quantity(text).filter(|&(number, _)| number > 0.0).ok_or_else(unknown)?;
    let time = |seconds: f64| {
        Duration::try_from_secs_f64(seconds).ok().filter(|it| *it <= MAX_BUFFER_TIME)
    };
    let size = |size: f64| (1.0..=MAX_BUFFER_BYTES).contains(&size).then_some(size as u32);
    match unit.as_str() {
        "s" | "sec" => time(number).map(Buffer::Time),
        "ms" | "msec" => time(number / 1e3).map(Buffer::Time),
        "us" | "usec" => time(number / 1e6).map(Buffer::Time),
        "p" | "packets" if number.fract() == 0.0 && number <= 1e6 => {
            size(number).map(Buffer::Packets)
        }
        "b" | "bytes" => size(number).map(Buffer::Bytes),
        "k" | "kb" | "kib" => size(number * 1024.0).map(Buffer::Bytes),
        "mb" | "mib" => size(number * 1024.0 * 1024.0).map(Buffer::Bytes),
        _ => None,
    }
    .ok_or_else(unknown)
}

pub fn duration(text: &str) -> Result<Duration, String> {
    let duration =
        humantime::parse_duration(text).ok().filter(|it| *it >= Duration::from_millis(10));
    duration.ok_or_else(|| {
        format!("{text:?} is not a time of 10ms or more; write it like \"500ms\" or \"2min\"")
    })
}

/// An amount of memory.
pub fn size(text: &str) -> Result<usize, String> {
    match buffer(text) {
        Ok(Buffer::Bytes(bytes)) => Ok(bytes as usize),
        _ if text == "0" => Ok(0),
        _ => {
            Err(format!("{text:?} is not a size up to 950mb; write it like \"512kb\" or \"16mb\""))
        }
    }
}

pub fn spell_buffer(buffer: Buffer) -> String {
    match buffer {
        Buffer::Time(time) => format!("{time:?}"),
        Buffer::Packets(packets) => format!("{packets}p"),
        Buffer::Bytes(bytes) => format!("{bytes}b"),
    }
}

fn prefix(text: &str, example: &str) -> Result<IpNet, String> {
    let net = text.parse::<IpNet>().ok().or(text.parse::<IpAddr>().ok().map(IpNet::from));
    match net {
        None => Err(format!("{text:?} is not an address or a prefix; write it like {example:?}")),
        Some(net) if net.addr() != net.addr().to_canonical() => {
            Err(format!("{text} is IPv4 in disguise; write it as IPv4"))
        }
        Some(net) if net != net.trunc() => Err(format!(
            "{text} has bits set beyond its prefix; write {} or {}",
            net.trunc(),
            net.addr()
        )),
        Some(net) => Ok(net),
    }
}

fn groups(text: &str) -> Result<IpNet, String> {
    let net = prefix(text, "239.1.1.1")?;
    if net.network().is_multicast() && is_routed_group(net.broadcast()) {
        return Ok(net);
    }
    Err(format!(
        "{text} is no group that routers forward; use 224.0.1.0 to 239.255.255.255, or IPv6 of a scope beyond the link, such as ff3e::1234"
    ))
}

fn sources(text: &str) -> Result<IpNet, String> {
    let net = prefix(text, "10.0.0.2")?;
    if net.network().is_multicast() {
        return Err(format!("{text} is a group; `source` is the sender's own address"));
    }
    Ok(net)
}

fn destinations(text: &str) -> Result<IpNet, String> {
    let net = prefix(text, "10.0.1.0/24")?;
    if net.network().is_multicast() { groups(text) } else { Ok(net) }
}

fn percent(text: &str) -> Result<u8, String> {
    let number = text.strip_suffix('%').and_then(|number| number.trim().parse().ok());
    number.filter(|number| (1..=100).contains(number)).ok_or_else(|| {
        format!("{text:?} is not a share; write whole percent, from \"1%\" to \"100%\"")
    })
}

/// Of an RTP header extension in its one-byte form.
pub fn extension_id(text: &str) -> Result<u8, String> {
    let id = text.parse().ok().filter(|id| (1..=14).contains(id));
    id.ok_or_else(|| format!("{text:?} is not an extension ID; use 1 to 14"))
}

pub fn layer(text: &str) -> Result<Layer, String> {
    let layer = text.parse().ok().and_then(Layer::new);
    layer.ok_or_else(|| format!("{text:?} is not a layer; use {} to {}", Layer::BASE, Layer::TOP))
}

fn port(text: &str) -> Result<u16, String> {
    let port = text.parse().ok().filter(|&port| port != 0);
    port.ok_or_else(|| format!("{text:?} is not a port; use a number from 1 to 65535"))
}

/// A group and a port.
pub fn endpoint(text: &str) -> Result<SocketAddr, String> {
    match group_and_port(text)? {
        (group, Some(port)) => Ok(SocketAddr::new(group, port)),
        _ => Err(format!(
            "{text} has no port; write it like \"239.1.1.1:5004\" or \"[ff3e::1234]:5004\""
        )),
    }
}

/// Splits "10.0.0.2:7001" or "[fd00::2]:7001". The port may be missing.
fn split_port(text: &str) -> Result<(&str, Option<u16>), String> {
    let split = match text.strip_prefix('[') {
        Some(rest) => rest.split_once("]:").or(rest.strip_suffix(']').map(|address| (address, ""))),
        None => text.split_once(':').filter(|(_, number)| !number.contains(':')),
    };
    match split {
        Some((address, number)) if !number.is_empty() => Ok((address, Some(port(number)?))),
        _ => Ok((split.map_or(text, |(address, _)| address), None)),
    }
}

fn host_and_port(text: &str) -> Result<(IpAddr, Option<u16>), String> {
    let (host, port) = split_port(text)?;
    let host = host.parse().ok().filter(|it: &IpAddr| !it.is_multicast() && !it.is_unspecified());
    let cure = r#"write it like "10.0.0.2", "10.0.0.2:7001" or "[fd00::2]:7001""#;
    Ok((host.ok_or_else(|| format!("{text:?} is not one host's address; {cure}"))?, port))
}

pub fn host(text: &str) -> Result<IpAddr, String> {
    match host_and_port(text) {
        Ok((host, None)) => Ok(host),
        _ => Err(format!("{text:?} is not one host's address; write it like \"10.0.0.2\"")),
    }
}

/// An address and a port, or a port on the loopback address.
fn listener(text: &str) -> Result<SocketAddr, String> {
    let on_loopback = port(text).ok().map(|port| SocketAddr::new(METRICS_ADDRESS.ip(), port));
    on_loopback.or(text.parse().ok().filter(|it: &SocketAddr| it.port() != 0)).ok_or_else(|| {
        format!("{text:?} is not an address and a port; write it like \"{METRICS_ADDRESS}\"")
    })
}

/// It may become part of a file's name.
fn name(text: &str) -> Result<String, String> {
    if (1..=100).contains(&text.len()) && !text.contains(|c: char| c.is_control() || c == '/') {
        return Ok(text.into());
    }
    Err(format!("{text:?} is not a name; use up to 100 bytes of plain text without a slash"))
}

/// A host or a group, and a port that has the next one above it for RTCP.
pub fn rtp_endpoint(text: &str) -> Result<SocketAddr, String> {
    match text.parse::<SocketAddr>() {
        Ok(it) if !(1..u16::MAX).contains(&it.port()) => {
            Err(format!("{text} leaves no port for RTCP; use one from 1 to 65534"))
        }
        Ok(it) if it.ip().is_multicast() => endpoint(text),
        Ok(it) => Ok(it),
        Err(_) => {
            Err(format!("{text:?} is not an address and a port; write it like \"10.0.1.2:5004\""))
        }
    }
}

/// A group with or without a port.
pub fn group_and_port(text: &str) -> Result<(IpAddr, Option<u16>), String> {
    let (group, port) = split_port(text)?;
    match groups(group)? {
        net if net.prefix_len() == net.max_prefix_len() => Ok((net.addr(), port)),
        _ => Err(format!("{group} is a prefix; name one group")),
    }
}
