//! `weir show priority`.

use anyhow::Result;
use router_common::maps::Slot;
use router_common::repair::{BranchKey, Session, Tsi};
use router_protocols::priority::Branch;

use super::cells::{or_dash, rate};
use super::listing::Listing;
use super::sessions;
use crate::control::report::{TransferEntry, TransferOutput};
use crate::status::RouterStatus;

/// Describes a transfer at one output, unless that output has never had to do with the transfer.
fn output(
    status: RouterStatus<'_>,
    tsi: Tsi,
    session: &Session,
    slot: Slot,
    branch: &Branch,
) -> Option<TransferOutput> {
    let counts = status.maps.branches.get(BranchKey::new(tsi, slot));
    (counts.is_some() || branch.requesters() > 0).then_some(())?;
    let limit = branch.allowance?.limit;
    Some(TransferOutput {
        interface: status.config.name(slot)?.into(),
        limit,
        rate_bits: session.mark.rate_at(limit).0,
        limited_by: (limit < session.mark.table).then(|| branch.cause().name().into()),
        requesters: branch.requesters(),
        congestion_reports: branch.congestion_reports,
        passed_packets: counts.map_or(0, |it| it.kept),
        dropped_packets: counts.map_or(0, |it| it.outranked),
        spared_packets: counts.map_or(0, |it| it.spared),
    })
}

impl Listing for TransferEntry {
    const HEADINGS: &[&str] = &[
        "SOURCE",
        "GROUP",
        "ROUND",
        "OUTPUT",
        "LIMIT",
        "RATE",
        "LIMITED BY",
        "PASSED",
        "DROPPED",
        "SPARED",
    ];
    const IF_EMPTY: &str = "no file is being sent to a [[reliable]] group";

    fn collect(status: RouterStatus<'_>) -> Result<Vec<Self>> {
        let transfer = |(tsi, session): (Tsi, Session)| {
            let (transfer, mark) =
                (status.controller.priority.transfers().get(&tsi)?, session.mark);
            let outputs = transfer
                .branches
                .iter()
                .filter_map(|(&slot, it)| output(status, tsi, &session, slot, it));
            Some(Self {
                name: sessions::name(tsi, &session),
                input: status.config.name(session.arrival).map(Into::into),
                table_size: mark.table,
                nominal_rate_bits: mark.rate_at(mark.table).0,
                round: mark.round,
                arriving_limit: mark.limit,
                requested_limit: transfer.wanted.map(|(limit, _)| limit),
                outputs: outputs.collect(),
            })
        };
        Ok(sessions::sorted(status).into_iter().filter_map(transfer).collect())
    }

    fn rows(&self) -> Vec<Vec<String>> {
        let row = |it: &TransferOutput| {
            let limit = format!("{}/{}", it.limit, self.table_size);
            let state = vec![
                self.round.to_string(),
                it.interface.clone(),
                limit,
                rate(it.rate_bits),
                or_dash(it.limited_by.as_ref()),
            ];
            let counts =
                [it.passed_packets, it.dropped_packets, it.spared_packets].map(|it| it.to_string());
            [sessions::name_cells(&self.name), state, counts.into()].concat()
        };
        self.outputs.iter().map(row).collect()
    }
}
