//! `weir show drops`.

use anyhow::Result;
use router_common::counter::{Counter, Reason};
use serde::{Deserialize, Serialize};

use super::Entry;
use crate::daemon::Router;

#[derive(Serialize, Deserialize)]
pub struct Drop {
    pub interface: String,
    pub reason: String,
    pub packets: u64,
    pub bytes: u64,
    meaning: String,
}

impl Entry for Drop {
    const HEADINGS: &[&str] = &["INTERFACE", "REASON", "PACKETS", "BYTES", "MEANING"];
    const IF_EMPTY: &str = "nothing has been dropped";

    fn collect(router: &Router) -> Result<Vec<Self>> {
        let mut drops = Vec::new();
        for (slot, interface) in router.config.slots() {
            for &reason in Reason::ALL {
                let Counter { packets, bytes } = router.plane.maps.counters.get(slot, reason)?;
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

    /// JSON has every counter; a table has those that have counted.
    fn rows(&self) -> Vec<Vec<String>> {
        let Self { interface, reason, packets, bytes, meaning } = self;
        let row = [interface, reason, &packets.to_string(), &bytes.to_string(), meaning]
            .map(String::clone);
        if *packets == 0 { Vec::new() } else { vec![row.into()] }
    }
}
