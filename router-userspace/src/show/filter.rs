//! Narrowing a report to one interface, group or source.

use std::net::{IpAddr, SocketAddr};

use anyhow::{Result, ensure};
use clap::Args;
use ipnet::IpNet;

use crate::config::values;
use crate::control::decision::DecisionEntry;
use crate::control::report::{
    ChannelEntry, DropEntry, GroupEntry, InterfaceEntry, MapEntry, QualityEntry, RepairEntry,
    RttEntry, SessionName, StreamEntry, Topic, TransferEntry,
};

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

/// An entry that a [`Filter`] can be applied to.
pub trait Filterable {
    /// Removes the entry's outputs that `filter` refuses, and returns whether the entry itself is kept.
    /// A condition on something that this kind of entry does not have is ignored.
    fn narrow(&mut self, filter: &Filter) -> bool;
}

impl Filter {
    /// Fails if the filter has a condition that would have no effect on `topic`.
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

    /// The entries that the filter keeps, each with only the outputs that the filter keeps.
    pub fn apply<E: Filterable>(&self, mut entries: Vec<E>) -> Vec<E> {
        entries.retain_mut(|entry| entry.narrow(self));
        entries
    }

    fn keeps_interface(&self, name: &str) -> bool {
        self.interface.as_deref().is_none_or(|wanted| wanted == name)
    }

    /// Whether traffic from `source` to `group` is kept. Traffic without a `port` matches no port.
    fn keeps_traffic(&self, source: IpAddr, group: IpAddr, port: Option<u16>) -> bool {
        self.source.is_none_or(|wanted| wanted == source)
            && self.group.is_none_or(|(wanted_group, wanted_port)| {
                wanted_group == group && (wanted_port.is_none() || wanted_port == port)
            })
    }

    fn keeps_session(&self, name: &SessionName) -> bool {
        self.keeps_traffic(name.source, name.group, name.udp_port)
    }

    /// Whether traffic that arrives by `input` concerns the filter's interface. If that interface is the
    /// input, all `outputs` are kept, and otherwise only the output with its name.
    fn narrow_outputs<O>(
        &self,
        input: Option<&str>,
        outputs: &mut Vec<O>,
        name: impl Fn(&O) -> &str,
    ) -> bool {
        if self.interface.is_none() || self.interface.as_deref() == input {
            return true;
        }
        outputs.retain(|output| self.keeps_interface(name(output)));
        !outputs.is_empty()
    }
}

impl Filterable for InterfaceEntry {
    fn narrow(&mut self, filter: &Filter) -> bool {
        filter.keeps_interface(&self.name)
    }
}

impl Filterable for DropEntry {
    fn narrow(&mut self, filter: &Filter) -> bool {
        filter.keeps_interface(&self.interface)
    }
}

impl Filterable for GroupEntry {
    fn narrow(&mut self, filter: &Filter) -> bool {
        filter.keeps_interface(&self.interface)
            && filter.group.is_none_or(|(group, _)| covers(&self.group, group))
    }
}

impl Filterable for ChannelEntry {
    /// A channel has all ports, so any port in the filter matches.
    fn narrow(&mut self, filter: &Filter) -> bool {
        filter.keeps_traffic(self.source, self.group, filter.group.and_then(|(_, port)| port))
            && filter.narrow_outputs(self.input.as_deref(), &mut self.outputs, |it| &it.interface)
    }
}

impl Filterable for StreamEntry {
    fn narrow(&mut self, filter: &Filter) -> bool {
        filter.keeps_traffic(self.source, self.group, Some(self.port))
            && filter.narrow_outputs(self.input.as_deref(), &mut self.outputs, |it| &it.interface)
    }
}

impl Filterable for RepairEntry {
    fn narrow(&mut self, filter: &Filter) -> bool {
        filter.keeps_session(&self.name)
            && filter.narrow_outputs(self.input.as_deref(), &mut self.outputs, |it| &it.interface)
    }
}

impl Filterable for RttEntry {
    fn narrow(&mut self, filter: &Filter) -> bool {
        filter.keeps_session(&self.name)
            && filter.narrow_outputs(self.input.as_deref(), &mut self.outputs, |it| &it.interface)
    }
}

impl Filterable for TransferEntry {
    fn narrow(&mut self, filter: &Filter) -> bool {
        filter.keeps_session(&self.name)
            && filter.narrow_outputs(self.input.as_deref(), &mut self.outputs, |it| &it.interface)
    }
}

impl Filterable for QualityEntry {
    fn narrow(&mut self, filter: &Filter) -> bool {
        filter.keeps_traffic(self.source, self.destination, Some(self.port))
            && filter.keeps_interface(&self.interface)
    }
}

impl Filterable for DecisionEntry {
    fn narrow(&mut self, filter: &Filter) -> bool {
        filter.keeps_traffic(self.source, self.group, Some(self.port))
            && filter.keeps_interface(&self.interface)
    }
}

impl Filterable for MapEntry {
    /// The entries of maps have no fields in common, so the filter searches the words of their text.
    fn narrow(&mut self, filter: &Filter) -> bool {
        let text = format!("{} {}", self.key, self.value);
        let words: Vec<_> = text.split([' ', ',', '"']).collect();
        let names = |address: IpAddr, port: Option<u16>| {
            words.iter().any(|word| match word.parse::<SocketAddr>() {
                Ok(found) => found.ip() == address && port.is_none_or(|it| it == found.port()),
                Err(_) => covers(word, address),
            })
        };
        filter.interface.as_deref().is_none_or(|name| words.contains(&name))
            && filter.group.is_none_or(|(group, port)| names(group, port))
            && filter.source.is_none_or(|source| names(source, None))
    }
}

/// Whether `text` is `address`, or a prefix that holds `address`.
fn covers(text: &str, address: IpAddr) -> bool {
    text.parse() == Ok(address) || text.parse().is_ok_and(|net: IpNet| net.contains(&address))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::control::report::RttOutput;

    /// The outputs that `filter` leaves of a session from up0 to down0 and down1, if it keeps the session.
    fn outputs_left(filter: &Filter, udp_port: Option<u16>) -> Option<String> {
        let (source, group) = ([10, 0, 0, 2].into(), [239, 1, 1, 1].into());
        let output = |name: &str| RttOutput { interface: name.into(), longest_rtt_ms: None };
        let entry = RttEntry {
            name: SessionName { source, group, udp_port, session: String::new(), protocol: None },
            input: Some("up0".into()),
            path: source,
            up_rtt_ms: None,
            source_rtt_ms: None,
            sibling_rtt_ms: None,
            samples: 0,
            probes: 0,
            outputs: vec![output("down0"), output("down1")],
        };
        Some(filter.apply(vec![entry]).pop()?.outputs.into_iter().map(|it| it.interface).collect())
    }

    #[test]
    fn the_input_keeps_every_output_and_an_output_keeps_only_itself() {
        let left = |name: &str| {
            outputs_left(&Filter { interface: Some(name.into()), ..Filter::default() }, None)
        };
        assert_eq!(left("up0").as_deref(), Some("down0down1"));
        assert_eq!(left("down1").as_deref(), Some("down1"));
        assert_eq!(left("down2"), None);
    }

    #[test]
    fn a_port_in_the_filter_has_to_match_and_no_port_matches_any() {
        let is_kept = |wanted, port| {
            let group = Some(([239, 1, 1, 1].into(), wanted));
            outputs_left(&Filter { group, ..Filter::default() }, port).is_some()
        };
        assert!(is_kept(None, None) && is_kept(None, Some(1)) && is_kept(Some(1), Some(1)));
        assert!(!is_kept(Some(1), None) && !is_kept(Some(1), Some(2)));
    }
}
