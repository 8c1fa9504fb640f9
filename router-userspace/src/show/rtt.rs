//! `weir show rtt`.

use std::net::IpAddr;

use anyhow::Result;
use router_common::repair::{self, Session, Tsi};
use serde::{Deserialize, Serialize};

use super::repair::{Name, branches, sessions};
use super::{Entry, or_dash};
use crate::daemon::Router;

/// A round trip is null until it has been measured.
#[derive(Serialize, Deserialize)]
pub struct Rtt {
    #[serde(flatten)]
    name: Name,
    input: Option<String>,
    /// Where NAKs go.
    path: IpAddr,
    up_rtt_ms: Option<f64>,
    source_rtt_ms: Option<f64>,
    /// The longest to the node above, from this router or a sibling.
    sibling_rtt_ms: Option<f64>,
    samples: u64,
    probes: u64,
    outputs: Vec<Output>,
}

#[derive(Serialize, Deserialize)]
struct Output {
    interface: String,
    /// The longest to the nodes next below. Stock receivers do not report theirs.
    longest_rtt_ms: Option<f64>,
}

pub fn millis(rtt: repair::Rtt) -> Option<f64> {
    rtt.get().map(|rtt| rtt.as_micros() as f64 / 1e3)
}

impl Entry for Rtt {
    const HEADINGS: &[&str] =
        &["SOURCE", "GROUP", "PATH", "TO PATH", "TO SOURCE", "SAMPLES", "OUTPUT", "LONGEST BELOW"];
    const IF_EMPTY: &str = super::repair::Repair::IF_EMPTY;

    fn collect(router: &Router) -> Result<Vec<Self>> {
        let session = |(tsi, session): (Tsi, Session)| {
            let upstream = router.controller.status().repair.sessions().get(&tsi);
            let up_rtt = router.plane.maps.up_rtts.get(tsi).unwrap_or(repair::Rtt::UNKNOWN);
            let output = |(interface, branch): (String, repair::Branch)| Output {
                interface,
                longest_rtt_ms: millis(branch.longest_rtt.get()),
            };
            Self {
                name: Name::new(tsi, &session),
                input: router.config.name(session.arrival).map(Into::into),
                path: session.path.into(),
                up_rtt_ms: millis(up_rtt),
                source_rtt_ms: millis(session.source_rtt(up_rtt)),
                sibling_rtt_ms: millis(session.sibling_rtt),
                samples: upstream.map_or(0, |it| it.samples()),
                probes: upstream.map_or(0, |it| it.probes()),
                outputs: branches(router, tsi).map(output).collect(),
            }
        };
        Ok(sessions(router).into_iter().map(session).collect())
    }

    fn rows(&self) -> Vec<Vec<String>> {
        let time = |millis: Option<f64>| or_dash(millis.map(|millis| format!("{millis:.1}ms")));
        let above = vec![
            self.path.to_string(),
            time(self.up_rtt_ms),
            time(self.source_rtt_ms),
            self.samples.to_string(),
        ];
        let row = |output: Option<&Output>| {
            let below = vec![
                or_dash(output.map(|it| &it.interface)),
                time(output.and_then(|it| it.longest_rtt_ms)),
            ];
            [self.name.cells(), above.clone(), below].concat()
        };
        (0..self.outputs.len().max(1)).map(|index| row(self.outputs.get(index))).collect()
    }
}
