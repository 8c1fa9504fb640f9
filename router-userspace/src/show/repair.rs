//! `weir show repair`.

use std::net::IpAddr;

use anyhow::Result;
use router_common::repair::{self, BranchKey, Session, Tsi};
use serde::{Deserialize, Serialize};

use super::Entry;
use crate::daemon::Router;

/// What names a PGM session in a report.
#[derive(Serialize, Deserialize)]
pub struct Name {
    source: IpAddr,
    group: IpAddr,
    /// None for IP protocol 113.
    udp_port: Option<u16>,
    session: String,
}

impl Name {
    pub fn new(tsi: Tsi, session: &Session) -> Self {
        let udp_port = Some(session.udp_port).filter(|&port| port != 0);
        Self {
            source: session.source.into(),
            group: session.group.into(),
            udp_port,
            session: tsi.to_string(),
        }
    }

    /// Its source and its group.
    pub fn cells(&self) -> Vec<String> {
        let port = self.udp_port.map(|port| format!(":{port}")).unwrap_or_default();
        vec![self.source.to_string(), format!("{}{port}", self.group)]
    }
}

/// The sessions in the data plane, in order.
pub fn sessions(router: &Router) -> Vec<(Tsi, Session)> {
    let mut sessions = router.plane.maps.sessions.entries();
    sessions.sort_by_key(|(tsi, session)| (session.group, session.source, *tsi));
    sessions
}

/// The interfaces that have seen a NAK or a repair of a session, with their names.
pub fn branches(router: &Router, tsi: Tsi) -> impl Iterator<Item = (String, repair::Branch)> {
    router.config.slots().filter_map(move |(slot, interface)| {
        Some((interface.name.clone(), router.plane.maps.branches.get(BranchKey::new(tsi, slot))?))
    })
}

#[derive(Serialize, Deserialize)]
pub struct Repair {
    #[serde(flatten)]
    name: Name,
    input: Option<String>,
    packets: u64,
    /// The numbers that this controller has asked for upstream, and how often it had to repeat one.
    upstream_naks: u64,
    upstream_retries: u64,
    outputs: Vec<Output>,
}

/// NAKs are counted by the numbers in them.
#[derive(Serialize, Deserialize)]
struct Output {
    interface: String,
    /// Packets that it came to wait for. One whose repair is lost too counts again.
    losses: u64,
    naks_seen: u64,
    naks_merged: u64,
    naks_forwarded: u64,
    naks_refused: u64,
    repairs_sent: u64,
    repairs_from_cache: u64,
    repairs_spared: u64,
}

impl Entry for Repair {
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
    const IF_EMPTY: &str = "no PGM session of a [[reliable]] group is being forwarded";

    fn collect(router: &Router) -> Result<Vec<Self>> {
        let output = |(interface, branch): (String, repair::Branch)| Output {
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
            let upstream = router.controller.status().repair.sessions().get(&tsi);
            Self {
                name: Name::new(tsi, &session),
                input: router.config.name(session.arrival).map(Into::into),
                packets: session.packets,
                upstream_naks: upstream.map_or(0, |it| it.asked),
                upstream_retries: upstream.map_or(0, |it| it.retries),
                outputs: branches(router, tsi).map(output).collect(),
            }
        };
        Ok(sessions(router).into_iter().map(session).collect())
    }

    fn rows(&self) -> Vec<Vec<String>> {
        let row = |it: &Output| {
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
                self.name.cells(),
                vec![it.interface.clone(), loss],
                counts.map(|it| it.to_string()).into(),
            ]
            .concat()
        };
        if self.outputs.is_empty() {
            return vec![[self.name.cells(), vec!["-".into(), "0.0%".into()]].concat()];
        }
        self.outputs.iter().map(row).collect()
    }
}
