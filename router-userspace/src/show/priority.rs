//! `weir show priority`.

use anyhow::Result;
use router_common::interface::Slot;
use router_common::repair::{BranchKey, Session, Tsi};
use router_protocols::priority::Branch;
use serde::{Deserialize, Serialize};

use super::repair::{Name, sessions};
use super::{Entry, or_dash, rate};
use crate::daemon::Router;

#[derive(Serialize, Deserialize)]
pub struct Transfer {
    #[serde(flatten)]
    name: Name,
    input: Option<String>,
    /// L.
    table_size: u32,
    /// The sender's rate at a limit of L.
    nominal_rate_bits: u64,
    /// Zero in the first pass.
    round: u32,
    arriving_limit: u32,
    /// What the node above has been asked for.
    requested_limit: Option<u32>,
    outputs: Vec<Output>,
}

#[derive(Serialize, Deserialize)]
struct Output {
    interface: String,
    limit: u32,
    rate_bits: u64,
    /// "link" or "demand"; none if everything may pass.
    limited_by: Option<String>,
    requesters: usize,
    congestion_reports: u64,
    passed_packets: u64,
    dropped_packets: u64,
    spared_packets: u64,
}

impl Output {
    /// None for an interface that has never had to do with the transfer.
    fn new(
        router: &Router,
        tsi: Tsi,
        session: &Session,
        slot: Slot,
        branch: &Branch,
    ) -> Option<Self> {
        let counts = router.plane.maps.branches.get(BranchKey::new(tsi, slot));
        (counts.is_some() || branch.requesters() > 0).then_some(())?;
        let limit = branch.allowance?.limit;
        Some(Self {
            interface: router.config.name(slot)?.into(),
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
}

impl Entry for Transfer {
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

    fn collect(router: &Router) -> Result<Vec<Self>> {
        let transfer = |(tsi, session): (Tsi, Session)| {
            let (transfer, mark) =
                (router.controller.status().priority.transfers().get(&tsi)?, session.mark);
            let outputs = transfer
                .branches
                .iter()
                .filter_map(|(&slot, it)| Output::new(router, tsi, &session, slot, it));
            Some(Self {
                name: Name::new(tsi, &session),
                input: router.config.name(session.arrival).map(Into::into),
                table_size: mark.table,
                nominal_rate_bits: mark.rate_at(mark.table).0,
                round: mark.round,
                arriving_limit: mark.limit,
                requested_limit: transfer.wanted.map(|(limit, _)| limit),
                outputs: outputs.collect(),
            })
        };
        Ok(sessions(router).into_iter().filter_map(transfer).collect())
    }

    fn rows(&self) -> Vec<Vec<String>> {
        let row = |it: &Output| {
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
            [self.name.cells(), state, counts.into()].concat()
        };
        self.outputs.iter().map(row).collect()
    }
}
