//! `weir show repair`.

use anyhow::Result;
use router_common::repair::{self, Session, Tsi};

use super::listing::Listing;
use super::sessions;
use crate::control::report::{RepairEntry, RepairOutput};
use crate::status::RouterStatus;

impl Listing for RepairEntry {
    const HEADINGS: &[&str] = &[
        "SOURCE",
        "GROUP",
        "OUTPUT",
        "LOSS",
        "NAKS",
        "MERGED",
        "FORWARDED",
        "REFUSED",
        "REPAIRS",
        "SPARED",
    ];
    const IF_EMPTY: &str = sessions::NO_SESSIONS;

    fn collect(status: RouterStatus<'_>) -> Result<Vec<Self>> {
        let output = |(interface, branch): (String, repair::Branch)| RepairOutput {
            interface,
            losses: branch.losses,
            naks_seen: branch.naks,
            naks_merged: branch.naks.saturating_sub(branch.passed + branch.refused),
            naks_forwarded: branch.passed.saturating_sub(branch.local_repairs),
            naks_refused: branch.refused,
            repairs_sent: branch.repairs,
            repairs_from_cache: branch.local_repairs,
            repairs_spared: branch.spared,
        };
        let session = |(tsi, session): (Tsi, Session)| {
            let upstream = status.controller.repair.sessions().get(&tsi);
            Self {
                name: sessions::name(tsi, &session),
                input: status.config.name(session.arrival).map(Into::into),
                packets: session.packets,
                upstream_naks: upstream.map_or(0, |it| it.asked),
                upstream_retries: upstream.map_or(0, |it| it.retries),
                outputs: sessions::branches(status, tsi).map(output).collect(),
            }
        };
        Ok(sessions::sorted(status).into_iter().map(session).collect())
    }

    fn rows(&self) -> Vec<Vec<String>> {
        let row = |it: &RepairOutput| {
            let loss = format!("{:.1}%", 100.0 * it.losses as f64 / self.packets.max(1) as f64);
            let counts = [
                it.naks_seen,
                it.naks_merged,
                it.naks_forwarded,
                it.naks_refused,
                it.repairs_sent,
                it.repairs_spared,
            ];
            [
                sessions::name_cells(&self.name),
                vec![it.interface.clone(), loss],
                counts.map(|it| it.to_string()).into(),
            ]
            .concat()
        };
        if self.outputs.is_empty() {
            return vec![
                [sessions::name_cells(&self.name), vec!["-".into(), "0.0%".into()]].concat(),
            ];
        }
        self.outputs.iter().map(row).collect()
    }
}
