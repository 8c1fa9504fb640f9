//! Turns the tables that name traffic into the rules that the data plane looks up by destination.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use ipnet::IpNet;
use router_common::address::Address;
use router_common::layered::Classifier;
use router_common::rule::{Rule, Rules};
use router_common::tables::MAX_PREFIXES;

use super::{Role, Stream};
use crate::dataplane::prefix_bits;

/// A lookup finds only the longest prefix, so each holds the rules of the shorter ones around it
/// too. The error is the index of a stream that does not fit in, and why.
pub fn compile(
    streams: &[Stream],
    has_cache: bool,
) -> Result<BTreeMap<IpNet, Rules>, (usize, String)> {
    let mut by_group = BTreeMap::<IpNet, Vec<usize>>::new();
    for (index, stream) in streams.iter().enumerate() {
        if stream.source.is_some_and(|it| it.addr().is_ipv6() != stream.group.addr().is_ipv6()) {
            return Err((index, "this and its `source` mix IPv4 and IPv6; use one family".into()));
        }
        let same_group = by_group.entry(stream.group).or_default();
        let has_layers = |stream: &Stream| stream.classifier != Classifier::NONE;
        let repeats = |other: &Stream| (other.source, other.port) == (stream.source, stream.port);
        let mut others = same_group.iter().map(|&other| &streams[other]);
        if has_layers(stream) && others.any(|other| has_layers(other) && repeats(other)) {
            return Err((
                index,
                "an earlier stream has the same group, source and port; merge the two".into(),
            ));
        }
        same_group.push(index);
        if by_group.len() > MAX_PREFIXES as usize {
            return Err((
                index,
                format!("more than {MAX_PREFIXES} groups; cover them with a prefix"),
            ));
        }
    }
    let rules_of = |(&group, own): (&IpNet, &Vec<usize>)| {
        let around = std::iter::successors(Some(group), IpNet::supernet);
        let mut covering: Vec<&Stream> = around
            .filter_map(|net| by_group.get(&net))
            .flatten()
            .map(|&index| &streams[index])
            .collect();
        covering.sort_by_key(|it| {
            Reverse((
                it.group.prefix_len(),
                it.source.map(|net| net.prefix_len()),
                it.port.is_some(),
            ))
        });
        let rules: Vec<Rule> = covering.into_iter().map(|it| rule(it, has_cache)).collect();
        let Some(rules) = Rules::new(&rules) else {
            let cure = "leave out `port` or `source` to cover several with one";
            let problem = format!("more than {} streams cover {group}; {cure}", Rules::CAPACITY);
            return Err((own[own.len() - 1], problem));
        };
        Ok((group, rules))
    };
    by_group.iter().map(rules_of).collect()
}

fn rule(stream: &Stream, has_cache: bool) -> Rule {
    let is_reliable = stream.role == Role::Reliable;
    let (quality, share) = match stream.role {
        Role::Quality { extension_id, share } => (extension_id, share),
        Role::Stream | Role::Reliable => (0, 0),
    };
    Rule {
        source: stream.source.map_or(Address::ANY, |net| net.network().into()),
        source_mask: Address::mask(stream.source.map_or(0, prefix_bits)),
        outputs: stream.outputs,
        classifier: stream.classifier,
        port: stream.port.unwrap_or(0),
        reliable: is_reliable.into(),
        cached: (is_reliable && has_cache).into(),
        quality,
        share,
        padding: [0; 6],
    }
}

/// The value of the longest of `prefixes` that holds `address`.
pub fn longest_match<V>(prefixes: &BTreeMap<IpNet, V>, address: Address) -> Option<&V> {
    std::iter::successors(Some(std::net::IpAddr::from(address).into()), IpNet::supernet)
        .find_map(|net| prefixes.get(&net))
}
