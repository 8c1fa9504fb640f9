//! The maps that are looked up by the longest matching prefix.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::os::fd::AsFd;

use anyhow::Result;
use aya::maps::lpm_trie::Key;
use aya::maps::{IterableMap, LpmTrie, Map, MapData, MapError};
use bytemuck::Pod;
use ipnet::IpNet;
use router_common::wire::Address;

use super::plain::Plain;
use crate::config::{MAPPED_BITS, prefix_bits};

pub struct Prefixes<V>(pub(super) LpmTrie<MapData, Plain<Address>, Plain<V>>);

fn key(net: IpNet) -> Key<Plain<Address>> {
    Key::new(prefix_bits(net), Plain(net.network().into()))
}

impl<V: Pod> Prefixes<V> {
    /// Another handle on the same map.
    pub fn try_clone(&self) -> Result<Self> {
        let descriptor = self.0.map().fd().as_fd().try_clone_to_owned()?;
        Ok(Self(Map::from_map_data(MapData::from_fd(descriptor)?)?.try_into()?))
    }

    /// The entries, in any order. Each takes two system calls.
    pub fn iter(&self) -> impl Iterator<Item = (IpNet, V)> {
        let entry = |(key, value): (Key<Plain<Address>>, Plain<V>)| {
            let address = IpAddr::from(key.data().0);
            let bits = key.prefix_len() - if address.is_ipv4() { MAPPED_BITS } else { 0 };
            Some((IpNet::new(address, bits as u8).ok()?, value.0))
        };
        self.0.iter().flatten().filter_map(entry)
    }

    /// The value of the longest prefix that holds `address`.
    pub fn longest_match(&self, address: Address) -> Option<V> {
        self.0.get(&Key::new(u128::BITS, Plain(address)), 0).ok().map(|value| value.0)
    }

    pub fn set(&mut self, net: IpNet, value: V) -> Result<(), MapError> {
        self.0.insert(&key(net), Plain(value), 0)
    }

    /// Removes the entry for exactly `net`. It is no error if that is gone already.
    pub fn remove(&mut self, net: IpNet) {
        let _ = self.0.remove(&key(net));
    }

    /// Makes the map hold `wanted`. An entry that stays is never missing in between.
    pub fn replace(&mut self, wanted: &BTreeMap<IpNet, V>) -> Result<(), MapError> {
        let stale: Vec<_> =
            self.iter().map(|(net, _)| net).filter(|it| !wanted.contains_key(it)).collect();
        stale.into_iter().for_each(|net| self.remove(net));
        wanted.iter().try_for_each(|(&net, &value)| self.set(net, value))
    }
}
