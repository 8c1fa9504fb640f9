//! The group file of `weir ordered`.

use std::net::SocketAddr;
use std::path::Path;

use anyhow::Result;
use router_hosts::ordered::{Group, Site};
use serde::Deserialize;
use toml::Spanned;

use super::source::{Mistake, Source};
use super::values::{GroupAndPort, HostAndPort, Name, Version};

/// The domain of a server that names none. A domain is the part of a group whose messages one
/// sequence server numbers.
const DEFAULT_DOMAIN: &str = "main";
/// The fewest bytes that a shared secret may have.
const SHORTEST_KEY: usize = 16;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct File {
    #[serde(rename = "version")]
    _version: Option<Version>,
    group: GroupAndPort,
    key: Option<String>,
    #[serde(default)]
    server: Vec<Server>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Server {
    address: Spanned<HostAndPort>,
    name: Option<Name>,
    domain: Option<Name>,
    parent: Option<Name>,
}

/// Reads and checks the group file at `path`.
pub fn load(path: &Path) -> Result<Group> {
    parse(&Source::read(path)?)
}

fn parse(source: &Source) -> Result<Group> {
    check(source).map_err(|mistake| source.explain(&mistake))
}

fn check(source: &Source) -> Result<Group, Mistake> {
    let file: File = toml::from_str(source.text())?;
    let group = file.group.0;
    let site = |server: &Server| {
        let (host, port) = server.address.get_ref().0;
        let address = SocketAddr::new(
            host,
            port.unwrap_or(group.port().checked_add(1).unwrap_or(u16::MAX - 1)),
        );
        let unnamed = if port.is_some() { address.to_string() } else { host.to_string() };
        let text = |name: &Option<Name>| name.as_ref().map(|name| name.0.clone());
        Site {
            name: text(&server.name).unwrap_or(unnamed),
            address,
            domain: text(&server.domain).unwrap_or(DEFAULT_DOMAIN.into()),
            parent: text(&server.parent),
        }
    };
    let group =
        Group::new(group, file.server.iter().map(site).collect()).map_err(|bad| {
            match file.server.get(bad.server) {
                Some(server) => Mistake::at(&server.address, bad.to_string()),
                None => Mistake::anywhere("no servers; add a [[server]] table with an `address`"),
            }
        })?;
    let Some(key) = file.key else { return Ok(group) };
    require_strong_key(key.as_bytes()).map_err(|problem| Mistake::anywhere(&problem))?;
    Ok(group.with_key(key.as_bytes()))
}

pub fn require_strong_key(secret: &[u8]) -> Result<(), String> {
    (secret.len() >= SHORTEST_KEY).then_some(()).ok_or(format!(
        "the key is easy to guess; use {SHORTEST_KEY} characters or more, as from `openssl rand -hex 16`"
    ))
}

#[cfg(test)]
mod tests {
    use super::*;

    const SAMPLE: &str = include_str!("../../../docs/group.toml");

    fn read(text: &str) -> Result<Group> {
        parse(&Source::decode("group.toml".into(), text.as_bytes())?)
    }

    #[test]
    fn the_first_server_of_each_domain_issues_its_numbers() {
        let group = read(SAMPLE).unwrap();
        assert_eq!([0, 1, 2].map(|server| group.is_sequencer(server)), [true, true, false]);
        let ports: Vec<_> = group.sites().iter().map(|site| site.address.port()).collect();
        assert_eq!(ports, [7001, 7001, 7002]);
    }

    #[test]
    fn mistakes_name_the_cure() {
        for (right, wrong, cure) in [
            (":7000", "", "has no port"),
            ("10.0.1.2", "239.1.1.1", "one host's address"),
            ("\"west-2\"", "\"east-1\"", "the same name"),
            ("\"west-2\"", "\"../x\"", "without a slash"),
            ("# parent = \"west-1\"", "parent = \"west-2\"", "list a parent before"),
            ("domain =", "domian =", "did you mean `domain`?"),
            ("# key = \"", "key = \"short\" #", "easy to guess"),
        ] {
            let error = read(&SAMPLE.replacen(right, wrong, 1)).unwrap_err().to_string();
            assert!(error.starts_with("group.toml") && error.contains(cure), "{error}");
        }
    }
}
