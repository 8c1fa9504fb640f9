//! Narrowing a report to one interface, group or source.

use std::net::IpAddr;

use anyhow::{Result, ensure};
use clap::Args;
use ipnet::IpNet;
use serde_json::Value;

use super::Topic;
use crate::config::values;

#[derive(Args, Clone, Debug, Default)]
pub struct Filter {
    /// Only what concerns this interface
    #[arg(long, value_name = "NAME")]
    interface: Option<String>,
    /// Only what goes to this group
    #[arg(long, value_name = "GROUP[:PORT]", value_parser = values::group_and_port)]
    group: Option<(IpAddr, Option<u16>)>,
    /// Only what this address sends
    #[arg(long, value_name = "ADDRESS", value_parser = values::host)]
    source: Option<IpAddr>,
}

impl Filter {
    /// Fails if it would have no effect on `topic`.
    pub fn suits(&self, topic: Topic) -> Result<()> {
        let has_group = !matches!(topic, Topic::Interfaces | Topic::Drops);
        ensure!(
            has_group || self.group.is_none(),
            "{} are not kept by group; leave out --group",
            topic.name()
        );
        let has_source = has_group && topic != Topic::Groups;
        ensure!(
            has_source || self.source.is_none(),
            "{} are not kept by source; leave out --source",
            topic.name()
        );
        Ok(())
    }

    /// Whether `entry` passes, less any outputs that do not. What it does not mention is no obstacle.
    pub fn keeps(&self, entry: &mut Value) -> bool {
        if let Some(key) = entry["key"].as_str() {
            return self.keeps_map_entry(&format!("{key} {}", entry["value"]));
        }
        let field = |names: &[&str]| names.iter().find_map(|name| entry.get(name));
        let holds = |names: &[&str], address: IpAddr| {
            field(names).and_then(Value::as_str).is_none_or(|it| covers(it, address))
        };
        let has_port = |port: u16| field(&["port", "udp_port"]).is_none_or(|it| *it == port);
        let is_kept = self.source.is_none_or(|it| holds(&["source"], it))
            && self.group.is_none_or(|(group, port)| {
                holds(&["group", "destination"], group) && port.is_none_or(has_port)
            });
        let Some(name) = self.interface.as_deref() else { return is_kept };
        if field(&["name", "interface", "input"]).is_some_and(|it| it == name) {
            return is_kept;
        }
        let Some(Value::Array(outputs)) = entry.get_mut("outputs") else { return false };
        outputs.retain(|output| output["interface"] == name);
        is_kept && !outputs.is_empty()
    }

    fn keeps_map_entry(&self, text: &str) -> bool {
        let words: Vec<_> = text.split([' ', ',', '"']).collect();
        let names = |address: IpAddr, port: Option<u16>| {
            words.iter().any(|word| match word.parse::<std::net::SocketAddr>() {
                Ok(found) => found.ip() == address && port.is_none_or(|it| it == found.port()),
                Err(_) => covers(word, address),
            })
        };
        self.interface.as_deref().is_none_or(|name| words.contains(&name))
            && self.group.is_none_or(|(group, port)| names(group, port))
            && self.source.is_none_or(|source| names(source, None))
    }
}

/// Whether `text` is `address`, or a prefix that holds it.
fn covers(text: &str, address: IpAddr) -> bool {
    text.parse() == Ok(address) || text.parse().is_ok_and(|net: IpNet| net.contains(&address))
}
