//! Turns the tables that name traffic into the rules that the data plane looks up by destination.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use ipnet::IpNet;
use router_common::layered::Classifier;
use router_common::maps::sizes::MAX_PREFIXES;
use router_common::maps::{Rule, Rules, Slot};
use router_common::wire::Address;

use super::boundary::{self, Crossing};
use super::stream::{Misfit, Role, Stream};

/// The length of the prefix `::ffff:0:0/96`, under which an [`Address`] holds an IPv4 address.
pub const MAPPED_BITS: u32 = 96;

/// Makes the rules for each destination prefix. A lookup finds only the longest matching prefix,
/// so each prefix also gets the rules of the shorter prefixes that contain it.
///
/// A prefix at which any of the `crossings` changes gets an entry too, for its boundary.
pub(super) fn compile(
    streams: &[Stream],
    crossings: &BTreeMap<Slot, Crossing>,
    has_cache: bool,
) -> Result<BTreeMap<IpNet, Rules>, Misfit> {
    let mut by_group = BTreeMap::<IpNet, Vec<usize>>::new();
    for (index, stream) in streams.iter().enumerate() {
        let misfit = |problem: &str| Err(Misfit { stream: index, problem: problem.into() });
        if stream.source.is_some_and(|it| it.addr().is_ipv6() != stream.group.addr().is_ipv6()) {
            return misfit("this and its `source` mix IPv4 and IPv6; use one family");
        }
        if !stream.needs_rule() {
            continue;
        }
        let same_group = by_group.entry(stream.group).or_default();
        let has_layers = |stream: &Stream| stream.classifier != Classifier::NONE;
        let repeats = |other: &Stream| (other.source, other.port) == (stream.source, stream.port);
        let mut others = same_group.iter().map(|&other| &streams[other]);
        if has_layers(stream) && others.clone().any(|other| has_layers(other) && repeats(other)) {
            return misfit("an earlier stream has the same group, source and port; merge the two");
        }
        let contradicts = |other: &Stream| matches!((stream.role, other.role), (Role::Reliable(own), Role::Reliable(its)) if own != its);
        if others.any(|other| contradicts(other) && repeats(other)) {
            return misfit(
                "an earlier table gives this group, source and port another `protocol`; remove one",
            );
        }
        let route = |it: &Stream| {
            it.input.filter(|_| !it.outputs.is_empty()).map(|input| (input, it.source))
        };
        if route(stream).is_some()
            && same_group.iter().any(|&it| route(&streams[it]) == route(stream))
        {
            return misfit("an earlier stream has the same group, source and input; merge the two");
        }
        same_group.push(index);
        if by_group.len() > MAX_PREFIXES as usize {
            return misfit(&format!("more than {MAX_PREFIXES} groups; cover them with a prefix"));
        }
    }
    for Crossing { inward, outward } in crossings.values() {
        for groups in inward.prefixes().chain(outward.prefixes()) {
            by_group.entry(groups).or_default();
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
        let rules: Vec<Rule> = covering.iter().map(|it| rule(it, has_cache)).collect();
        let Some(mut rules) = Rules::new(&rules) else {
            let cure = "leave out `port` or `source` to cover several with one";
            let problem = format!("more than {} streams cover {group}; {cure}", Rules::CAPACITY);
            return Err(Misfit { stream: own.last().copied().unwrap_or_default(), problem });
        };
        for (index, stream) in covering.iter().enumerate().filter(|(_, it)| !it.outputs.is_empty())
        {
            stream.input.into_iter().for_each(|input| rules.bind(index, input));
        }
        rules.boundary = boundary::of(group, crossings);
        Ok((group, rules))
    };
    by_group.iter().map(rules_of).collect()
}

fn rule(stream: &Stream, has_cache: bool) -> Rule {
    let reliable = if let Role::Reliable(protocol) = stream.role { protocol as u8 } else { 0 };
    let (quality, share) = match stream.role {
        Role::Quality { extension_id, share } => (extension_id, share),
        Role::Stream | Role::Reliable(_) => (0, 0),
    };
    Rule {
        source: stream.source.map_or(Address::ANY, |net| net.network().into()),
        source_mask: Address::mask(stream.source.map_or(0, prefix_bits)),
        outputs: stream.outputs,
        classifier: stream.classifier,
        port: stream.port.unwrap_or(0),
        reliable,
        cached: (reliable != 0 && has_cache).into(),
        quality,
        share,
        padding: [0; 6],
    }
}

/// The length of `net` as a prefix of the 128 bits of an [`Address`].
pub fn prefix_bits(net: IpNet) -> u32 {
    u32::from(net.prefix_len()) + if net.addr().is_ipv4() { MAPPED_BITS } else { 0 }
}

/// The value of the longest of `prefixes` that holds `address`.
pub fn longest_match<V>(prefixes: &BTreeMap<IpNet, V>, address: Address) -> Option<&V> {
    std::iter::successors(Some(std::net::IpAddr::from(address).into()), IpNet::supernet)
        .find_map(|net| prefixes.get(&net))
}
