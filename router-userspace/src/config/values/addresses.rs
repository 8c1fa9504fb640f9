//! Addresses, prefixes and ports.

use std::fmt;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};

use ipnet::IpNet;
use router_common::wire::is_routed_group;

/// Where metrics are served, unless the config says otherwise.
pub const METRICS_ADDRESS: SocketAddr = SocketAddr::new(IpAddr::V4(Ipv4Addr::LOCALHOST), 9547);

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

pub fn groups(text: &str) -> Result<IpNet, String> {
    let net = prefix(text, "239.1.1.1")?;
    if net.network().is_multicast() && is_routed_group(net.broadcast()) {
        return Ok(net);
    }
    Err(format!(
        "{text} is no group that routers forward; use 224.0.1.0 to 239.255.255.255, or IPv6 of a scope beyond the link, such as ff3e::1234"
    ))
}

pub(super) fn sources(text: &str) -> Result<IpNet, String> {
    let net = prefix(text, "10.0.0.2")?;
    if net.network().is_multicast() {
        return Err(format!("{text} is a group; `source` is the sender's own address"));
    }
    Ok(net)
}

/// An entry of an interface's `sources`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SourceRange {
    /// The subnets of the interface's own addresses, whatever those are at the time.
    Connected,
    Prefix(IpNet),
}

impl SourceRange {
    const CONNECTED: &str = "connected";
}

impl fmt::Display for SourceRange {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::Connected => f.write_str(Self::CONNECTED),
            Self::Prefix(net) => f.write_str(&spell_prefix(net)),
        }
    }
}

pub(super) fn source_range(text: &str) -> Result<SourceRange, String> {
    if text.eq_ignore_ascii_case(SourceRange::CONNECTED) {
        return Ok(SourceRange::Connected);
    }
    sources(text).map(SourceRange::Prefix)
}

/// Writes a prefix, and leaves out its length if it is a single address.
pub fn spell_prefix(net: IpNet) -> String {
    if net == net.addr().into() { net.addr().to_string() } else { net.to_string() }
}

pub(super) fn destinations(text: &str) -> Result<IpNet, String> {
    let net = prefix(text, "10.0.1.0/24")?;
    if net.network().is_multicast() { groups(text) } else { Ok(net) }
}

pub(super) fn port(text: &str) -> Result<u16, String> {
    let port = text.parse().ok().filter(|&port| port != 0);
    port.ok_or_else(|| format!("{text:?} is not a port; use a number from 1 to 65535"))
}

/// Parses a multicast group with a port, such as "239.1.1.1:5004".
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

pub(super) fn host_and_port(text: &str) -> Result<(IpAddr, Option<u16>), String> {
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

/// Parses an address to listen on. A port alone stands for that port on the loopback address.
pub(super) fn listener(text: &str) -> Result<SocketAddr, String> {
    let on_loopback = port(text).ok().map(|port| SocketAddr::new(METRICS_ADDRESS.ip(), port));
    on_loopback.or(text.parse().ok().filter(|it: &SocketAddr| it.port() != 0)).ok_or_else(|| {
        format!("{text:?} is not an address and a port; write it like \"{METRICS_ADDRESS}\"")
    })
}

/// Parses a host or a group with a port for RTP. The next higher port has to exist, for RTCP.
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

/// Parses one multicast group, with or without a port.
pub fn group_and_port(text: &str) -> Result<(IpAddr, Option<u16>), String> {
    let (group, port) = split_port(text)?;
    match groups(group)? {
        net if net.prefix_len() == net.max_prefix_len() => Ok((net.addr(), port)),
        _ => Err(format!("{group} is a prefix; name one group")),
    }
}
