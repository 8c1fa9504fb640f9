//! `weir show drops`.

use anyhow::Result;
use router_common::maps::{Counter, Reason};

use super::listing::Listing;
use crate::control::report::DropEntry;
use crate::status::RouterStatus;

impl Listing for DropEntry {
    const HEADINGS: &[&str] = &["INTERFACE", "REASON", "PACKETS", "BYTES", "MEANING"];
    const IF_EMPTY: &str = "nothing has been dropped";

    fn collect(status: RouterStatus<'_>) -> Result<Vec<Self>> {
        let mut drops = Vec::new();
        for (slot, interface) in status.config.slots() {
            for &reason in Reason::ALL {
                let Counter { packets, bytes } = status.maps.counters.get(slot, reason)?;
                let (interface, meaning) = (interface.name.clone(), reason.meaning().into());
                drops.push(Self {
                    interface,
                    reason: reason.name().into(),
                    packets,
                    bytes,
                    meaning,
                });
            }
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
