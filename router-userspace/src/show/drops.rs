//! `weir show drops`.

use anyhow::Result;
use router_common::maps::{Counter, Reason, Slot};
use router_protocols::link::Monitor;

use super::listing::Listing;
use super::overload;
use crate::control::report::DropEntry;
use crate::status::RouterStatus;

/// What the data plane has counted for each [`Reason`] at the interface `name` in `slot`.
pub(super) fn counters(status: RouterStatus<'_>, slot: Slot, name: &str) -> Result<Vec<DropEntry>> {
    let entry = |&reason: &Reason| {
        let Counter { packets, bytes } = status.maps.counters.get(slot, reason)?;
        let (reason, meaning) = (reason.name().into(), reason.meaning().into());
        Ok(DropEntry { interface: name.into(), reason, packets, bytes, meaning })
    };
    Reason::ALL.iter().map(entry).collect()
}

/// The packets that the link of the interface `name` in `slot` is estimated to have lost. weir has sent
/// them, so they are under no [`Reason`].
fn overflows(status: RouterStatus<'_>, slot: Slot, name: &str) -> Result<DropEntry> {
    let packets = status.controller.link(slot).map_or(0, Monitor::lost);
    let sent = status.maps.load(slot)?.totals;
    let meaning = || "sent to the link while its queue was full, and probably lost there".into();
    Ok(DropEntry {
        interface: name.into(),
        reason: "overflow".into(),
        packets,
        bytes: packets.saturating_mul(sent.bytes / sent.packets.max(1)),
        meaning: overload::describe(status, slot).unwrap_or_else(meaning),
    })
}

impl Listing for DropEntry {
    const HEADINGS: &[&str] = &["INTERFACE", "REASON", "PACKETS", "BYTES", "MEANING"];
    const IF_EMPTY: &str = "nothing has been dropped";

    fn collect(status: RouterStatus<'_>) -> Result<Vec<Self>> {
        let mut drops = Vec::new();
        for (slot, interface) in status.config.slots() {
            drops.extend(counters(status, slot, &interface.name)?);
            drops.push(overflows(status, slot, &interface.name)?);
        }
        Ok(drops)
    }

    /// The JSON lists every counter, but the table leaves out the counters that are zero.
    fn rows(&self) -> Vec<Vec<String>> {
        let Self { interface, reason, packets, bytes, meaning } = self;
        let row = [interface, reason, &packets.to_string(), &bytes.to_string(), meaning]
            .map(String::clone);
        if *packets == 0 { Vec::new() } else { vec![row.into()] }
    }
}
