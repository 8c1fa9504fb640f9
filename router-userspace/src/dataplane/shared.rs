//! The memory that the daemon shares with the programs: the epoch, and the front tables.

use std::marker::PhantomData;
use std::os::fd::{AsFd, AsRawFd};
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;

use anyhow::{Result, bail, ensure};
use aya::maps::{Map, MapData};
use bytemuck::{Pod, bytes_of};
use memmap2::{MmapOptions, MmapRaw};
use router_common::maps::{FrontKey, FrontTable, Outputs, Place, SharedMemory, Tag};

/// The map `SHARED`, mapped into this process. Its clones can be used by any thread.
#[derive(Clone)]
pub struct Shared {
    mapping: Arc<MmapRaw>,
    /// Programs are loaded when they are first needed, and name the map by this descriptor.
    _map: Arc<MapData>,
}

impl Shared {
    pub(super) fn new(map: Map) -> Result<Self> {
        let Map::Array(map) = map else { bail!("the map SHARED is no array") };
        let length = size_of::<SharedMemory>();
        ensure!(map.info()?.value_size() as usize == length, "the map SHARED has another layout");
        let mapping = MmapOptions::new().len(length).map_raw(map.fd().as_fd().as_raw_fd())?;
        Ok(Self { mapping: mapping.into(), _map: map.into() })
    }

    fn memory(&self) -> *mut SharedMemory {
        self.mapping.as_mut_ptr().cast()
    }

    /// Starts a new epoch, which empties the flow caches. That puts changes of routes, reverse paths, rules
    /// and devices in force for flows that are under way.
    pub fn advance_epoch(&self) {
        // SAFETY: the word lies in the mapping, and is only ever changed atomically.
        unsafe { AtomicU64::from_ptr(&raw mut (*self.memory()).epoch) }.fetch_add(1, SeqCst);
    }

    /// Tells TC that nothing on the router wants the packets that it forwards from these `interfaces`.
    pub fn set_unheard(&self, interfaces: Outputs) {
        // SAFETY: the word lies in the mapping, and is only ever changed atomically.
        let word = unsafe { AtomicU64::from_ptr(&raw mut (*self.memory()).unheard.0) };
        word.store(interfaces.0, SeqCst);
    }

    /// The front table at this `offset`. `_field` only tells the table's type.
    ///
    /// # Safety
    ///
    /// `offset` has to be that of the field which `_field` returns.
    pub(super) unsafe fn front<K: FrontKey, V, const N: usize>(
        &self,
        offset: usize,
        _field: fn(&SharedMemory) -> &FrontTable<K, V, N>,
    ) -> Front<K, V> {
        Front { shared: self.clone(), offset, places: N, digest: K::digest, value: PhantomData }
    }
}

/// A front table, which the programs change while it is read.
pub(super) struct Front<K, V> {
    shared: Shared,
    /// Where in the shared memory the table starts.
    offset: usize,
    places: usize,
    digest: fn(&K) -> u32,
    value: PhantomData<V>,
}

/// One place of a [`Front`].
struct Cell<'a, K, V> {
    tag: &'a AtomicU64,
    key: *mut K,
    value: *mut V,
}

impl<K: Pod, V: Pod> Front<K, V> {
    fn cell(&self, index: usize) -> Cell<'_, K, V> {
        // SAFETY: the table lies within the mapping, which `self` keeps, and a tag is only ever changed
        // atomically.
        unsafe {
            let table = self.shared.memory().byte_add(self.offset).cast::<Place<K, V>>();
            let place = table.add(index % self.places);
            Cell {
                tag: AtomicU64::from_ptr(&raw mut (*place).tag.0),
                key: &raw mut (*place).key,
                value: &raw mut (*place).value,
            }
        }
    }

    /// The place of `key`, if that key has it.
    fn held_by(&self, key: &K) -> Option<Cell<'_, K, V>> {
        let digest = (self.digest)(key);
        let is_own = |it: &Cell<'_, K, V>| {
            it.tag.load(SeqCst) == Tag::holding(digest).0 && bytes_of(&it.key()) == bytes_of(key)
        };
        Some(self.cell(digest as usize)).filter(is_own)
    }

    pub(super) fn get(&self, key: &K) -> Option<V> {
        self.held_by(key).map(|it| it.value())
    }

    /// Overwrites the entry for `key`. Returns whether there was one.
    pub(super) fn replace(&mut self, key: &K, value: V) -> bool {
        self.held_by(key).map(|it| it.write(*key, value)).is_some()
    }

    /// Makes an entry for `key`. Returns whether its place was free.
    pub(super) fn insert(&mut self, key: &K, value: V) -> bool {
        let digest = (self.digest)(key);
        let cell = self.cell(digest as usize);
        let is_free = cell.tag.compare_exchange(Tag::FREE.0, Tag::BUSY.0, SeqCst, SeqCst).is_ok();
        if is_free {
            cell.write(*key, value);
            cell.tag.store(Tag::holding(digest).0, SeqCst);
        }
        is_free
    }

    pub(super) fn remove(&mut self, key: &K) {
        if let Some(cell) = self.held_by(key) {
            cell.tag.store(Tag::BUSY.0, SeqCst);
            cell.write(K::zeroed(), V::zeroed());
            cell.tag.store(Tag::FREE.0, SeqCst);
        }
    }

    pub(super) fn entries(&self) -> impl Iterator<Item = (K, V)> {
        let cells = (0..self.places).map(|index| self.cell(index));
        let keys = cells.filter(|it| it.tag.load(SeqCst) != Tag::FREE.0).map(|it| it.key());
        keys.filter_map(|key| Some((key, self.get(&key)?)))
    }
}

impl<K: Pod, V: Pod> Cell<'_, K, V> {
    fn key(&self) -> K {
        // SAFETY: the pointer is valid, and a key is plain data whatever a program writes meanwhile.
        unsafe { self.key.read_volatile() }
    }

    fn value(&self) -> V {
        // SAFETY: as for the key.
        unsafe { self.value.read_volatile() }
    }

    fn write(&self, key: K, value: V) {
        // SAFETY: the pointers are valid, and the programs take any bytes there for plain data.
        unsafe {
            self.key.write_volatile(key);
            self.value.write_volatile(value);
        }
    }
}
