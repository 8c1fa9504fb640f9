//! `weir show streams`.

use std::net::SocketAddr;

use anyhow::Result;
use router_common::layered::{GateKey, Limit, StreamKey};
use router_common::maps::RouteKey;
use router_common::units::Rate;
use router_protocols::channel::Traffic;
use router_protocols::layered::{Branch, Cause, Flow, Override};
use router_protocols::programs::{Guide, ProgramVideo};

use super::cells::{self, or_dash, rate};
use super::listing::Listing;
use crate::control::report::{ProgramEntry, StreamEntry, StreamOutput};
use crate::status::RouterStatus;

/// Describes a stream at the output that `key` names.
fn output(status: RouterStatus<'_>, key: GateKey, flow: &Flow, branch: &Branch) -> StreamOutput {
    let limit = flow.forwarded(branch);
    let gate = status.maps.gates.get(key);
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
    // MPEG-TS that cannot be read has no layers to measure, and leaves at the rate of its channel.
    let channel = RouteKey { group: key.stream.group, source: key.stream.source };
    let is_unread = flow.is_mpeg_ts && flow.base_rate() == Rate::ZERO;
    let traffic = status.controller.channels.all().get(&channel).filter(|_| is_unread);
    StreamOutput {
        interface: status.config.name(key.slot).unwrap_or_default().into(),
        forwarded_layer: limit.layer.0,
        next_layer_share: limit.layers().fract(),
        cut: branch.is_cut(),
        rate_bits: traffic.map_or(flow.rate_on(branch), Traffic::rate).0,
        limited_by: limited_by.map(Into::into),
        wanted_layer: branch.demand.min(flow.top).0,
        pin,
        cap,
        passed_packets: gate.map_or(0, |gate| gate.passed.packets),
        thinned_packets: gate.map_or(0, |gate| gate.thinned.packets),
        cut_packets: gate.map_or(0, |gate| gate.cut.packets),
    }
}

fn program(ProgramVideo { program, pid, standard, .. }: ProgramVideo) -> ProgramEntry {
    ProgramEntry { program, pid, codec: standard.name().into() }
}

impl Listing for StreamEntry {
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

    fn collect(status: RouterStatus<'_>) -> Result<Vec<Self>> {
        let stream = |(&key, flow): (&StreamKey, &Flow)| Self {
            source: key.source.into(),
            group: key.group.into(),
            port: key.port,
            codec: or_dash(flow.format()),
            never_cut: flow.obstacle.map(|it| it.name().into()),
            input: status.config.name(flow.arrival).map(Into::into),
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
                .map(|(&slot, branch)| output(status, GateKey::new(key, slot), flow, branch))
                .collect(),
            programs: status
                .controller
                .programs
                .get(&key)
                .into_iter()
                .flat_map(Guide::videos)
                .map(program)
                .collect(),
        };
        Ok(status.controller.layered.videos().map(stream).collect())
    }

    fn rows(&self) -> Vec<Vec<String>> {
        let row = |output: &StreamOutput| {
            vec![
                self.source.to_string(),
                SocketAddr::new(self.group, self.port).to_string(),
                self.codec.clone(),
                output.interface.clone(),
                cells::layers(output.forwarded_layers(), self.layers, output.cut),
                rate(output.rate_bits),
                or_dash(output.limited_by.as_ref()),
                output.passed_packets.to_string(),
                output.thinned_packets.to_string(),
            ]
        };
        self.outputs.iter().map(row).collect()
    }
}
