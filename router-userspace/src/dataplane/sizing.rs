//! Giving the maps the sizes that the config asks for.
//!
//! A map cannot change its size. One that is pinned and too small is replaced, and its entries are copied. One
//! that is larger than it has to be stays, since its entries might not fit a smaller one.

use std::fs;
use std::os::fd::AsFd;
use std::path::Path;

use anyhow::{Context, Result};
use aya::EbpfLoader;
use aya::maps::{Map, MapData};

use super::Maps;
use crate::config::Tables;

const RING: &str = "NOTICES";
const FLOW_CACHE: &str = "FLOW_CACHE";

/// Declares the size of each hash map that has no fixed one.
macro_rules! sizes {
    (|$tables:ident| $($field:ident $name:literal $size:expr,)*) => {
        fn sizes($tables: &Tables) -> impl Iterator<Item = (&'static str, u32)> {
            [$(($name, $size),)* (RING, $tables.ring_bytes), (FLOW_CACHE, $tables.flow_cache())].into_iter()
        }

        fn copy(name: &str, old: Map, maps: &mut Maps) -> Result<()> {
            match name {
                $($name => Ok(maps.$field.copy_hashed(&old.try_into()?)?),)*
                _ => Ok(()),
            }
        }
    };
}

sizes! {
    |tables|
    routes "ROUTES" tables.routes,
    streams "STREAMS" tables.streams,
    gates "GATES" tables.gates(),
    limits "LIMITS" tables.limits(),
    accounts "ACCOUNTS" tables.streams,
    multiplex_gates "MULTIPLEX_GATES" tables.multiplex_gates(),
    channels "CHANNELS" tables.channels,
    admissions "ADMISSIONS" tables.admissions(),
    sessions "SESSIONS" tables.sessions,
    up_rtts "UP_RTTS" tables.sessions,
    branches "BRANCHES" tables.branches(),
    allowances "ALLOWANCES" tables.branches(),
    histories "HISTORIES" tables.history_pages(),
    needs "NEEDS" tables.needs(),
    repairs "REPAIRS" tables.repairs,
}

/// Has `loader` make the maps with the sizes in `tables`.
pub(super) fn apply(loader: &mut EbpfLoader<'_>, tables: &Tables) {
    for (name, size) in sizes(tables) {
        loader.map_max_entries(name, size);
    }
}

/// The pinned maps that have been replaced for their size. An earlier run's programs go on using them until
/// they are swapped.
#[derive(Default)]
pub struct Outgrown(Vec<(&'static str, MapData)>);

impl Outgrown {
    /// Unpins the maps in the directory `pins` that are smaller than `tables` asks for.
    pub fn unpin(pins: &Path, tables: &Tables) -> Result<Self> {
        let mut outgrown = Vec::new();
        for (name, size) in sizes(tables) {
            let Ok(map) = MapData::from_pin(pins.join(name)) else { continue };
            if map.info()?.max_entries() < size {
                fs::remove_file(pins.join(name))
                    .with_context(|| format!("cannot replace the map {name}"))?;
                outgrown.push((name, map));
            }
        }
        Ok(Self(outgrown))
    }

    /// Copies the entries into `maps`.
    pub fn copy_to(&self, maps: &mut Maps) -> Result<()> {
        self.0.iter().try_for_each(|(name, map)| {
            let old =
                Map::from_map_data(MapData::from_fd(map.fd().as_fd().try_clone_to_owned()?)?)?;
            copy(name, old, maps)
                .with_context(|| format!("cannot copy the entries of the map {name}"))
        })
    }
}
