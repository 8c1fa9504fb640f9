//! Taking over what the maps of layout 1 hold.

use std::fs;
use std::path::Path;

use anyhow::{Context, Result};
use aya::maps::{Map, MapData};
use bytemuck::Pod;
use router_common::layered::layout_1::{OldGate, OldStream};
use router_common::layered::{GateKey, StreamKey};
use router_common::maps::{Counter, Outputs, Reason, Totals, TotalsEntry};
use router_common::repair::layout_1::{self, OldBranch, OldRepair, OldSession};

use super::maps::PerCpu;
use super::{HashTable, Maps};

/// The earlier map layout whose state is taken over.
pub const OLD_LAYOUT: u32 = 1;
/// The maps whose state is kept as it is, because their keys and values are still the same. All
/// others are converted, or are filled anew from the config and the machine.
const UNCHANGED: [&str; 5] = ["ROUTES", "UP_RTTS", "ALLOWANCES", "NEEDS", "ACCOUNTS"];
/// How many drop reasons each interface had a counter for in the old layout. Newer reasons come
/// after those.
const OLD_REASONS: usize = 21;

/// Pins the unchanged maps of the directory `old` in `new` too, so that the programs of both share them.
pub fn share(old: &Path, new: &Path) -> Result<()> {
    fs::create_dir_all(new)?;
    for name in UNCHANGED.into_iter().filter(|name| old.join(name).exists()) {
        fs::hard_link(old.join(name), new.join(name))
            .with_context(|| format!("cannot keep the map {name}"))?;
    }
    Ok(())
}

/// Converts the streams, the gates, the PGM state and the counts that are pinned in the directory `old` into
/// `maps`. Call it just before the programs are swapped, since the old programs go on changing
/// them.
pub fn convert(old: &Path, maps: &mut Maps) -> Result<()> {
    let open = |name: &str| {
        MapData::from_pin(old.join(name))
            .and_then(Map::from_map_data)
            .with_context(|| format!("cannot read the map {name}"))
    };
    let counters = PerCpu::<Counter>::new(open("COUNTERS")?)?;
    let totals = PerCpu::<Totals>::new(open("TOTALS")?)?;
    for slot in Outputs::ALL.iter() {
        for (index, reason) in (slot.index() * OLD_REASONS..).zip(&Reason::ALL[..OLD_REASONS]) {
            maps.counters.set(reason.counter(slot), counters.sum(index as u32)?)?;
        }
        // The old programs did not tell QUIC from other UDP.
        let totals = totals.sum(slot.0.into())?;
        maps.totals.set(slot.0.into(), TotalsEntry::new(totals, totals.tcp_bytes))?;
    }
    for (key, stream) in HashTable::<StreamKey, OldStream>::try_from(open("STREAMS")?)?.entries() {
        stream.upgraded().map_or(Ok(()), |stream| maps.streams.set(key, stream))?;
    }
    for (key, gate) in HashTable::<GateKey, OldGate>::try_from(open("GATES")?)?.entries() {
        maps.gates.set(key, gate.upgraded())?;
    }
    extend::<_, OldSession, _>(open("SESSIONS")?, &mut maps.sessions)?;
    extend::<_, OldBranch, _>(open("BRANCHES")?, &mut maps.branches)?;
    extend::<_, OldRepair, _>(open("REPAIRS")?, &mut maps.repairs)
}

/// Copies the entries of one of `repair`'s maps, whose values have gained fields since.
fn extend<K: Pod, Old: Pod, New: Pod>(old: Map, new: &mut HashTable<K, New>) -> Result<()> {
    for (key, value) in HashTable::<K, Old>::try_from(old)?.entries() {
        new.set(key, layout_1::upgraded(&value))?;
    }
    Ok(())
}
