//! `weir show rtt`.

use anyhow::Result;
use router_common::repair::{self, Session, Tsi};

use super::cells::{or_dash, round_trip};
use super::listing::Listing;
use super::sessions::{self, millis};
use crate::control::report::{RttEntry, RttOutput};
use crate::status::RouterStatus;

impl Listing for RttEntry {
    const HEADINGS: &[&str] =
        &["SOURCE", "GROUP", "PATH", "TO PATH", "TO SOURCE", "SAMPLES", "OUTPUT", "LONGEST BELOW"];
    const IF_EMPTY: &str = sessions::NO_SESSIONS;

    fn collect(status: RouterStatus<'_>) -> Result<Vec<Self>> {
        let session = |(tsi, session): (Tsi, Session)| {
            let upstream = status.controller.repair.sessions().get(&tsi);
            let up_rtt = status.maps.up_rtts.get(tsi).unwrap_or(repair::Rtt::UNKNOWN);
            let output = |(interface, branch): (String, repair::Branch)| RttOutput {
                interface,
                longest_rtt_ms: millis(branch.longest_rtt.get()),
            };
            Self {
                name: sessions::name(tsi, &session),
                input: status.config.name(session.arrival).map(Into::into),
                path: session.path.into(),
                up_rtt_ms: millis(up_rtt),
                source_rtt_ms: millis(session.source_rtt(up_rtt)),
                sibling_rtt_ms: millis(session.sibling_rtt),
                samples: upstream.map_or(0, |it| it.samples()),
                probes: upstream.map_or(0, |it| it.probes()),
                outputs: sessions::branches(status, tsi).map(output).collect(),
            }
        };
        Ok(sessions::sorted(status).into_iter().map(session).collect())
    }

    fn rows(&self) -> Vec<Vec<String>> {
        let above = vec![
            self.path.to_string(),
            round_trip(self.up_rtt_ms),
            round_trip(self.source_rtt_ms),
            self.samples.to_string(),
        ];
        let row = |output: Option<&RttOutput>| {
            let below = vec![
                or_dash(output.map(|it| &it.interface)),
                round_trip(output.and_then(|it| it.longest_rtt_ms)),
            ];
            [sessions::name_cells(&self.name), above.clone(), below].concat()
        };
        (0..self.outputs.len().max(1)).map(|index| row(self.outputs.get(index))).collect()
    }
}
