//! Quotas, which keep one downstream interface from filling a map that all interfaces share.

use router_common::maps::{Outputs, Slot};

/// The most layered streams that get state among those that arrive by one downstream interface.
pub const STREAM_QUOTA: usize = 1024;
/// The most channels that are metered among those that arrive by one downstream interface.
pub const CHANNEL_QUOTA: usize = 1024;
/// The most PGM sessions that get state among those that arrive by one downstream interface.
pub const SESSION_QUOTA: usize = 256;

/// The interfaces that have reached a quota. The data plane makes no new state for their traffic.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct AtQuota {
    /// The interfaces that have reached [`STREAM_QUOTA`].
    pub(super) streams: Outputs,
    /// The interfaces that have reached [`SESSION_QUOTA`].
    pub(super) sessions: Outputs,
    /// The interfaces that have reached [`CHANNEL_QUOTA`].
    pub(super) channels: Outputs,
}

impl AtQuota {
    /// Whether the interface in `slot` has reached its quota of streams or of sessions.
    pub(super) fn contains(self, slot: Slot) -> bool {
        (self.streams | self.sessions).contains(slot)
    }
}

/// The entries of a map, sorted by whether they are within their interface's quota.
pub(super) struct Admission<K, V> {
    /// The entries that may stay.
    pub(super) admitted: Vec<(K, V)>,
    /// The keys of the entries that have to be removed.
    pub(super) evicted: Vec<K>,
    /// The interfaces that have as many entries as the quota allows.
    pub(super) at_quota: Outputs,
}

/// Admits up to `quota` entries from each interface, and any number from `upstream`.
///
/// `arrival` names the interface that an entry counts against. An entry that the controller
/// already knows is never evicted, so a flood cannot displace the traffic that came before it.
pub(super) fn admit<K, V>(
    mut entries: Vec<(K, V)>,
    quota: usize,
    upstream: Outputs,
    arrival: impl Fn(&V) -> Slot,
    is_known: impl Fn(&K) -> bool,
) -> Admission<K, V> {
    let limited = |value: &V| {
        Some(arrival(value)).filter(|&slot| !upstream.contains(slot) && slot.index() < Slot::COUNT)
    };
    let mut counts = [0; Slot::COUNT];
    for slot in entries.iter().filter_map(|(_, value)| limited(value)) {
        counts[slot.index()] += 1;
    }
    let at_quota = Outputs::ALL.iter().filter(|slot| counts[slot.index()] >= quota).collect();
    let mut is_over = |key: &K, value: &V| {
        let count = limited(value).map(|slot| &mut counts[slot.index()]);
        count.filter(|count| **count > quota && !is_known(key)).map(|count| *count -= 1).is_some()
    };
    let evicted =
        entries.extract_if(.., |(key, value)| is_over(key, value)).map(|(key, _)| key).collect();
    Admission { admitted: entries, evicted, at_quota }
}
