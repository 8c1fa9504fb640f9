//! The groups that are joined upstream without a member.

use std::collections::BTreeMap;
use std::net::IpAddr;

use ipnet::{IpAddrRange, IpNet, Ipv4AddrRange, Ipv6AddrRange};
use router_common::maps::Slot;
use router_common::wire::is_routed_group;
use router_protocols::membership::Filter;

use super::stream::{Misfit, Stream};

/// The most pairs of a group and a source that the config may join. Any source counts as one.
pub const MAX_STATIC_JOINS: u128 = 65_536;

/// The joined groups, each with its source filter.
pub type Joins = BTreeMap<IpAddr, Filter>;

/// The joins of `streams`, by the input that they are bound to.
///
/// Static outputs need their group from upstream, so a table that has any joins unless it says otherwise.
/// It does so only for a single group. With `join = true`, every address of a prefix is joined.
pub(super) fn compile(streams: &[Stream]) -> Result<BTreeMap<Option<Slot>, Joins>, Misfit> {
    let (mut filters, mut room) = (BTreeMap::<_, Vec<Filter>>::new(), MAX_STATIC_JOINS);
    for (index, stream) in streams.iter().enumerate() {
        let sources = match stream.join {
            Some(true) => stream.source.filter(|net| net.prefix_len() != 0),
            None if !stream.outputs.is_empty() && size(stream.group) == 1 => {
                stream.source.filter(|&net| size(net) == 1)
            }
            _ => continue,
        };
        let count = size(stream.group).saturating_mul(sources.map_or(1, size));
        room = room.checked_sub(count).ok_or_else(|| Misfit {
            stream: index,
            problem: format!(
                "the config joins more than {MAX_STATIC_JOINS} groups and sources; use longer prefixes"
            ),
        })?;
        let filter =
            sources.map_or(Filter::EVERYTHING, |net| Filter::Include(addresses(net).collect()));
        for group in addresses(stream.group).filter(|&it| is_routed_group(it)) {
            filters.entry((stream.input, group)).or_default().push(filter.clone());
        }
    }
    let mut joins = BTreeMap::<_, Joins>::new();
    for ((input, group), filters) in filters {
        joins.entry(input).or_default().insert(group, filters.into_iter().sum());
    }
    Ok(joins)
}

/// How many addresses `net` holds.
pub fn size(net: IpNet) -> u128 {
    1_u128.checked_shl((net.max_prefix_len() - net.prefix_len()).into()).unwrap_or(u128::MAX)
}

fn addresses(net: IpNet) -> IpAddrRange {
    match net {
        IpNet::V4(net) => Ipv4AddrRange::new(net.network(), net.broadcast()).into(),
        IpNet::V6(net) => Ipv6AddrRange::new(net.network(), net.broadcast()).into(),
    }
}
