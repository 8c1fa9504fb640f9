//! `weir show quality`.

use std::net::IpAddr;

use anyhow::Result;
use router_common::layered::GateKey;
use router_protocols::quality::{Advice, Flow};
use serde::{Deserialize, Serialize};

use super::{Entry, or_dash, rate};
use crate::daemon::Router;

/// One flow at one output.
#[derive(Serialize, Deserialize)]
pub struct VideoFlow {
    source: IpAddr,
    destination: IpAddr,
    port: u16,
    interface: String,
    offered_bits: u64,
    /// Under `direct`, where the link's rate is known.
    granted_bits: Option<u64>,
    /// Of its last GOP, as it says.
    psnr_db: Option<f64>,
    /// What twice the rate would gain.
    slope_db: Option<f64>,
    /// The PSNR that a full link has room for, under `direct`.
    link_level_db: Option<f64>,
    /// Under `stepwise`.
    link_state: Option<String>,
    state: String,
    max_share_percent: u8,
    policed_bytes: u64,
}

impl VideoFlow {
    fn new(router: &Router, key: GateKey, flow: &Flow) -> Option<Self> {
        let control = router.controller.status().quality;
        let hundredths = |decibels: f64| (decibels * 100.0).round() / 100.0;
        let (granted, state) = match flow.advice {
            _ if flow.statement.is_none() => (None, "mute"),
            Some(Advice::Grant(rate)) if flow.is_unruly => (Some(rate), "unruly"),
            Some(Advice::Grant(rate)) => (Some(rate), "granted"),
            _ => (None, flow.state.name()),
        };
        Some(Self {
            source: key.stream.source.into(),
            destination: key.stream.group.into(),
            port: key.stream.port,
            interface: router.config.name(key.slot)?.into(),
            offered_bits: flow.offered().0,
            granted_bits: granted.map(|rate| rate.0),
            psnr_db: flow.statement.and_then(|it| it.last).map(|(_, psnr)| psnr.decibels()),
            slope_db: flow.slope().map(hundredths),
            link_level_db: control.level(key.slot).map(hundredths),
            link_state: control.link_state(key.slot).map(|state| state.name().into()),
            state: state.into(),
            max_share_percent: flow.account.share,
            policed_bytes: flow.account.policed,
        })
    }
}

impl Entry for VideoFlow {
    const HEADINGS: &[&str] = &[
        "OUTPUT",
        "SOURCE",
        "DESTINATION",
        "OFFERED",
        "GRANTED",
        "PSNR",
        "STATE",
        "POLICED BYTES",
    ];
    const IF_EMPTY: &str = "no flow that a [[quality]] table covers is leaving";

    fn collect(router: &Router) -> Result<Vec<Self>> {
        let flows = router.controller.status().quality.flows();
        Ok(flows.filter_map(|(key, flow)| Self::new(router, key, flow)).collect())
    }

    fn rows(&self) -> Vec<Vec<String>> {
        vec![vec![
            self.interface.clone(),
            self.source.to_string(),
            format!("{}:{}", self.destination, self.port),
            rate(self.offered_bits),
            or_dash(self.granted_bits.map(rate)),
            or_dash(self.psnr_db.map(|decibels| format!("{decibels:.1} dB"))),
            self.state.clone(),
            self.policed_bytes.to_string(),
        ]]
    }
}
