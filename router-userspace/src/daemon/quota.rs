//! Keeps one downstream interface from filling a table that all share.

use router_common::interface::{Outputs, Slot};

/// The most streams, and the most sessions, that get state for one such interface.
pub const STREAMS: usize = 1024;
pub const SESSIONS: usize = 256;

/// A table's entries, sorted out.
pub struct Admission<K, V> {
    pub admitted: Vec<(K, V)>,
    pub evicted: Vec<K>,
    /// The interfaces that have all they may.
    pub crowded: Outputs,
}

/// Admits up to `most` entries from each interface but `upstream`, those that are known first.
pub fn admit<K, V>(
    mut entries: Vec<(K, V)>,
    most: usize,
    upstream: Option<Slot>,
    arrival: impl Fn(&V) -> Slot,
    is_known: impl Fn(&K) -> bool,
) -> Admission<K, V> {
    let limited =
        |value: &V| Some(arrival(value)).filter(|&it| Some(it) != upstream && it != Slot::NONE);
    let mut counts = [0; Slot::COUNT];
    entries
        .iter()
        .filter_map(|(_, value)| limited(value))
        .for_each(|slot| counts[slot.index()] += 1);
    let crowded: Outputs =
        Outputs::ALL.iter().filter(|slot| counts[slot.index()] >= most).collect();
    let mut is_over = |key: &K, value: &V| {
        let count = limited(value).map(|slot| &mut counts[slot.index()]);
        count.filter(|count| **count > most && !is_known(key)).map(|count| *count -= 1).is_some()
    };
    let evicted =
        entries.extract_if(.., |(key, value)| is_over(key, value)).map(|(key, _)| key).collect();
    Admission { admitted: entries, evicted, crowded }
}
