//! `weir show channels`.

use anyhow::Result;
use router_common::maps::{RouteKey, Slot};
use router_common::units::Rate;
use router_protocols::channel::{Standing, Traffic};

use super::cells::{or_dash, rate};
use super::listing::Listing;
use crate::control::report::{ChannelEntry, ChannelOutput};
use crate::status::RouterStatus;

/// Describes the channel `key`, of which `traffic` arrives, at the output `slot`.
fn output(
    status: RouterStatus<'_>,
    key: RouteKey,
    traffic: &Traffic,
    slot: Slot,
) -> Option<ChannelOutput> {
    let standing = status.controller.channels.standing(slot, &key);
    let leaving = match standing {
        Some(Standing::Held) => Rate::ZERO,
        _ => traffic.rate() - status.controller.layered.withheld_rate(slot, key),
    };
    Some(ChannelOutput {
        interface: status.config.name(slot)?.into(),
        rate_bits: leaving.0,
        admission: standing.map(|it| it.name().into()),
    })
}

impl Listing for ChannelEntry {
    const HEADINGS: &[&str] =
        &["SOURCE", "GROUP", "INPUT", "ARRIVING", "OUTPUT", "LEAVING", "ADMISSION"];
    const IF_EMPTY: &str = "no multicast has lately arrived";

    fn collect(status: RouterStatus<'_>) -> Result<Vec<Self>> {
        let channel = |(&key, traffic): (&RouteKey, &Traffic)| Self {
            source: key.source.into(),
            group: key.group.into(),
            input: status.config.name(traffic.arrival()).map(Into::into),
            rate_bits: traffic.rate().0,
            packets: traffic.arrived().packets,
            bytes: traffic.arrived().bytes,
            outputs: traffic
                .outputs()
                .iter()
                .filter_map(|it| output(status, key, traffic, it))
                .collect(),
        };
        Ok(status.controller.channels.all().iter().map(channel).collect())
    }

    fn rows(&self) -> Vec<Vec<String>> {
        let row = |output: Option<&ChannelOutput>| {
            vec![
                self.source.to_string(),
                self.group.to_string(),
                or_dash(self.input.as_ref()),
                rate(self.rate_bits),
                or_dash(output.map(|it| &it.interface)),
                or_dash(output.map(|it| rate(it.rate_bits))),
                or_dash(output.and_then(|it| it.admission.as_ref())),
            ]
        };
        self.outputs_or_none().map(row).collect()
    }
}
