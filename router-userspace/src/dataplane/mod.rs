//! The kernel side: loading the programs, attaching them, and reaching their maps.

mod attach;
mod lineup;
mod maps;
pub mod migration;
mod pins;
mod plain;
mod prefixes;
mod programs;
mod record;
mod replication;
mod shared;
mod sizing;
mod snapshot;
mod syscall;
mod table;

use anyhow::{Result, bail};
use rustix::thread::CapabilitySet;

pub use self::attach::Hooks;
pub use self::maps::Maps;
pub use self::pins::Pins;
pub use self::prefixes::Prefixes;
pub use self::programs::Programs;
pub use self::record::{AttachRecord, Touched};
pub use self::shared::Shared;
pub use self::sizing::Outgrown;
pub use self::snapshot::Snapshot;
pub use self::table::HashTable;

/// Fails unless this process may load programs and attach them.
pub fn require_privileges() -> Result<()> {
    let (mut held, loading) = (
        rustix::thread::capabilities(None)?.effective,
        CapabilitySet::BPF | CapabilitySet::PERFMON,
    );
    if held.contains(CapabilitySet::SYS_ADMIN) {
        held |= loading;
    }
    let missing: Vec<_> = (loading | CapabilitySet::NET_ADMIN | CapabilitySet::NET_RAW)
        .difference(held)
        .iter_names()
        .map(|(name, _)| format!("CAP_{name}"))
        .collect();
    if !missing.is_empty() {
        bail!(
            "this needs privileges that the process lacks ({}); run it as root, with sudo",
            missing.join(", ")
        );
    }
    Ok(())
}

#[cfg(test)]
mod fixtures;
