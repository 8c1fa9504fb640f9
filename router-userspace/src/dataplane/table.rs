//! A hash map of the data plane, together with its front table if it has one.

use std::os::fd::AsFd;

use aya::maps::{HashMap, IterableMap, Map, MapData, MapError};
use bytemuck::Pod;

use super::plain::Plain;
use super::shared::Front;
use super::syscall;

pub struct HashTable<K, V> {
    map: HashMap<MapData, Plain<K>, Plain<V>>,
    pub(super) front: Option<Front<K, V>>,
}

impl<K: Pod, V: Pod> TryFrom<Map> for HashTable<K, V> {
    type Error = MapError;

    fn try_from(map: Map) -> Result<Self, MapError> {
        Ok(Self { map: map.try_into()?, front: None })
    }
}

impl<K: Pod, V: Pod> HashTable<K, V> {
    pub fn get(&self, key: K) -> Option<V> {
        self.front.as_ref().and_then(|it| it.get(&key)).or_else(|| self.get_hashed(key))
    }

    fn get_hashed(&self, key: K) -> Option<V> {
        self.map.get(&Plain(key), 0).ok().map(|value| value.0)
    }

    pub fn set(&mut self, key: K, value: V) -> Result<(), MapError> {
        if self.front.as_mut().is_some_and(|it| it.replace(&key, value)) {
            return Ok(());
        }
        let is_new = self.front.is_some() && self.get_hashed(key).is_none();
        if is_new && self.front.as_mut().is_some_and(|it| it.insert(&key, value)) {
            return Ok(());
        }
        self.map.insert(Plain(key), Plain(value), 0)
    }

    /// Removes the entry for `key`. It is no error if that is gone already.
    pub fn remove(&mut self, key: K) {
        let _ = self.map.remove(&Plain(key));
        if let Some(front) = &mut self.front {
            front.remove(&key);
        }
    }

    pub fn entries(&self) -> Vec<(K, V)> {
        // SAFETY: aya has checked that `K` and `V` are as long as the map's keys and values.
        let batched = unsafe { syscall::read_all(self.map.map().fd().as_fd()) };
        let mut entries: Vec<(K, V)> = batched
            .unwrap_or_else(|_| self.map.iter().flatten().map(|(key, it)| (key.0, it.0)).collect());
        if let Some(front) = &self.front {
            // Two CPUs make an entry twice if its place is freed between them. The programs use the one in front.
            entries.retain(|(key, _)| front.get(key).is_none());
            entries.extend(front.entries());
        }
        entries
    }

    /// Copies the entries of an `earlier` hash map that has had the same front table.
    pub(super) fn copy_hashed(&mut self, earlier: &Self) -> Result<(), MapError> {
        let mut entries = earlier.entries().into_iter();
        entries.try_for_each(|(key, value)| self.map.insert(Plain(key), Plain(value), 0))
    }

    pub fn clear(&mut self) {
        self.retain(|_| false);
    }

    pub fn retain(&mut self, keep: impl Fn(&K) -> bool) {
        let keys = self.entries().into_iter().map(|(key, _)| key);
        keys.filter(|key| !keep(key)).for_each(|key| self.remove(key));
    }
}
