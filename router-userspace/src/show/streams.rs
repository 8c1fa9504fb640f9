//! `weir show streams`.

use std::net::{IpAddr, SocketAddr};

use anyhow::Result;
use router_common::layered::{Codec, GateKey, Limit, StreamKey};
use router_protocols::layered::{Branch, Cause, Flow, Override};
use serde::{Deserialize, Serialize};

use super::{Entry, or_dash, rate};
use crate::daemon::Router;

#[derive(Serialize, Deserialize)]
pub struct Stream {
    source: IpAddr,
    group: IpAddr,
    port: u16,
    codec: String,
    /// What keeps its GOPs from being cut; none if they can be.
    never_cut: Option<String>,
    input: Option<String>,
    layers: u8,
    layer_rates_bits: Vec<u64>,
    available_layer: u8,
    previous_hop: Option<IpAddr>,
    requested_layer: Option<u8>,
    outputs: Vec<Output>,
}

#[derive(Serialize, Deserialize)]
struct Output {
    interface: String,
    forwarded_layer: u8,
    /// The part of the next layer that is forwarded too, from 0 to 1.
    next_layer_share: f64,
    /// Whether the tails of its GOPs are being left out.
    #[serde(default)]
    cut: bool,
    rate_bits: u64,
    /// "link", "demand", "operator" or "upstream"; none if everything is forwarded.
    limited_by: Option<String>,
    wanted_layer: u8,
    pin: Option<u8>,
    cap: Option<u8>,
    passed_packets: u64,
    thinned_packets: u64,
    /// The part of those that was in the tails of GOPs.
    #[serde(default)]
    cut_packets: u64,
}

impl Output {
    fn new(router: &Router, key: GateKey, flow: &Flow, branch: &Branch) -> Self {
        let limit = flow.forwarded(branch);
        let gate = router.plane.maps.gates.get(key);
        let limited_by = match limit.layer {
            _ if branch.is_cut() => Some(Cause::of(branch).name()),
            layer if layer >= flow.top => None,
            _ if limit == Limit::whole(flow.available()) => Some("upstream"),
            _ => Some(Cause::of(branch).name()),
        };
        let (pin, cap) = match branch.setting {
            Some(Override::Pin(layer)) => (Some(layer.0), None),
            Some(Override::Cap(layer)) => (None, Some(layer.0)),
            None => (None, None),
        };
        Self {
            interface: router.config.name(key.slot).unwrap_or_default().into(),
            forwarded_layer: limit.layer.0,
            next_layer_share: limit.layers().fract(),
            cut: branch.is_cut(),
            rate_bits: flow.rate_on(branch).0,
            limited_by: limited_by.map(Into::into),
            wanted_layer: branch.demand.min(flow.top).0,
            pin,
            cap,
            passed_packets: gate.map_or(0, |gate| gate.passed.packets),
            thinned_packets: gate.map_or(0, |gate| gate.thinned.packets),
            cut_packets: gate.map_or(0, |gate| gate.cut.packets),
        }
    }
}

impl Entry for Stream {
    const HEADINGS: &[&str] = &[
        "SOURCE",
        "GROUP",
        "CODEC",
        "OUTPUT",
        "LAYERS",
        "RATE",
        "LIMITED BY",
        "PASSED",
        "THINNED",
    ];
    const IF_EMPTY: &str = "no video that a [[stream]] with `layers` covers is being forwarded";

    fn collect(router: &Router) -> Result<Vec<Self>> {
        let stream = |(&key, flow): (&StreamKey, &Flow)| Self {
            source: key.source.into(),
            group: key.group.into(),
            port: key.port,
            codec: or_dash(flow.codec.map(Codec::name)),
            never_cut: flow.obstacle.map(|it| it.name().into()),
            input: router.config.name(flow.arrival).map(Into::into),
            layers: flow.top.0,
            layer_rates_bits: flow
                .top
                .and_below()
                .map(|layer| flow.rates[layer.index()].0)
                .collect(),
            available_layer: flow.available().0,
            previous_hop: flow.previous_hop(),
            requested_layer: flow.requested().map(|layer| layer.0),
            outputs: (flow.branches.iter())
                .map(|(&slot, branch)| Output::new(router, GateKey::new(key, slot), flow, branch))
                .collect(),
        };
        Ok(router.controller.status().layered.videos().map(stream).collect())
    }

    fn rows(&self) -> Vec<Vec<String>> {
        let row = |output: &Output| {
            let layers = f64::from(output.forwarded_layer) + output.next_layer_share;
            vec![
                self.source.to_string(),
                SocketAddr::new(self.group, self.port).to_string(),
                self.codec.clone(),
                output.interface.clone(),
                super::layers(layers, self.layers, output.cut),
                rate(output.rate_bits),
                or_dash(output.limited_by.as_ref()),
                output.passed_packets.to_string(),
                output.thinned_packets.to_string(),
            ]
        };
        self.outputs.iter().map(row).collect()
    }
}
