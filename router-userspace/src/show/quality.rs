//! `weir show quality`.

use anyhow::Result;
use router_common::layered::GateKey;
use router_protocols::quality::{Advice, Flow};

use super::cells::{or_dash, rate};
use super::listing::Listing;
use crate::control::report::QualityEntry;
use crate::status::RouterStatus;

/// Describes a flow at the output that `key` names, unless that output is no longer configured.
fn entry(status: RouterStatus<'_>, key: GateKey, flow: &Flow) -> Option<QualityEntry> {
    let advisor = status.controller.quality;
    let hundredths = |decibels: f64| (decibels * 100.0).round() / 100.0;
    let (granted, state) = match flow.advice {
        _ if flow.statement.is_none() => (None, "mute"),
        Some(Advice::Grant(rate)) if flow.is_unruly => (Some(rate), "unruly"),
        Some(Advice::Grant(rate)) => (Some(rate), "granted"),
        _ => (None, flow.state.name()),
    };
    Some(QualityEntry {
        source: key.stream.source.into(),
        destination: key.stream.group.into(),
        port: key.stream.port,
        interface: status.config.name(key.slot)?.into(),
        offered_bits: flow.offered().0,
        granted_bits: granted.map(|rate| rate.0),
        psnr_db: flow.statement.and_then(|it| it.last).map(|(_, psnr)| psnr.decibels()),
        slope_db: flow.slope().map(hundredths),
        link_level_db: advisor.level(key.slot).map(hundredths),
        link_state: advisor.link_state(key.slot).map(|state| state.name().into()),
        state: state.into(),
        max_share_percent: flow.account.share,
        policed_bytes: flow.account.policed,
    })
}

impl Listing for QualityEntry {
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

    fn collect(status: RouterStatus<'_>) -> Result<Vec<Self>> {
        let flows = status.controller.quality.flows();
        Ok(flows.filter_map(|(key, flow)| entry(status, key, flow)).collect())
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
