//! The rows of `weir top`, and the history behind each sparkline.

use std::collections::{BTreeMap, VecDeque};
use std::net::{IpAddr, SocketAddr};
use std::time::Instant;

use crate::control::report::{
    ChannelEntry, ChannelOutput, InterfaceEntry, RepairEntry, RttEntry, StreamEntry, StreamOutput,
};
use crate::show::cells::{self, or_dash};

/// How many past values are kept for a sparkline. No sparkline is as wide as this.
const HISTORY: usize = 200;
/// The height in layers at which a sparkline shows a stream whose GOPs are cut.
const PART_OF_THE_BASE: f64 = 0.5;

/// The entries from which one update of the screen is made.
pub struct Reports {
    pub interfaces: Vec<InterfaceEntry>,
    pub channels: Vec<ChannelEntry>,
    pub streams: Vec<StreamEntry>,
    pub repairs: Vec<RepairEntry>,
    pub rtts: Vec<RttEntry>,
}

pub enum Cell {
    Text(String),
    /// A sparkline. Its values run from 0 to 1, and the latest comes last.
    Line(Vec<f64>),
}

/// One table on the screen.
pub struct Section {
    /// The heading of each column. A column of sparklines has an empty heading.
    pub headings: &'static [&'static str],
    pub rows: Vec<Vec<Cell>>,
    /// What is shown in place of the rows if there are none.
    pub if_empty: &'static str,
}

/// Everything that is on the screen, whatever the terminal's size.
#[derive(Default)]
pub struct Model {
    pub title: String,
    pub sections: Vec<Section>,
    /// Why the router has not answered the latest request, if it has not.
    pub trouble: Option<String>,
    /// The past of each value that the latest update has mentioned, by a name for the value.
    histories: BTreeMap<String, VecDeque<f64>>,
    /// The histories from before the latest update. Those that it has not carried over are dropped.
    earlier: BTreeMap<String, VecDeque<f64>>,
    last_update: Option<Instant>,
}

fn text(text: impl Into<String>) -> Cell {
    Cell::Text(text.into())
}

fn destination(group: IpAddr, port: Option<u16>) -> String {
    port.map_or(group.to_string(), |port| SocketAddr::new(group, port).to_string())
}

impl Model {
    /// Replaces the rows, and adds their values to the histories.
    pub fn update(&mut self, Reports { interfaces, channels, streams, repairs, rtts }: &Reports) {
        let seconds =
            self.last_update.replace(Instant::now()).map(|last| last.elapsed().as_secs_f64());
        self.earlier = std::mem::take(&mut self.histories);
        if let Some(first) = interfaces.first() {
            self.title =
                format!("weir: forwarding {}, policy {}", first.forwarding.name(), first.policy);
        }
        self.sections = vec![
            self.interfaces(interfaces),
            self.streams(streams),
            self.repairs(repairs, rtts, seconds),
            self.channels(channels),
        ];
    }

    /// Adds `value` to the history called `name`, and returns that history.
    fn remember(&mut self, name: String, value: f64) -> &VecDeque<f64> {
        let mut history = self.earlier.remove(&name).unwrap_or_default();
        history.drain(..history.len().saturating_sub(HISTORY));
        history.push_back(value);
        self.histories.entry(name).or_insert(history)
    }

    /// Adds `value` to the history called `name`, and returns its sparkline. The top of the sparkline
    /// stands for `full`, or for the highest value if that is more.
    fn line(&mut self, name: String, value: f64, full: f64) -> Cell {
        let history = self.remember(name, value);
        let top = history.iter().copied().fold(full, f64::max).max(f64::MIN_POSITIVE);
        Cell::Line(history.iter().map(|it| it / top).collect())
    }

    fn interfaces(&mut self, entries: &[InterfaceEntry]) -> Section {
        let row = |it: &InterfaceEntry| {
            let (name, rate) = (&it.name, it.rate_bits.filter(|&rate| rate > 0));
            let (queue, buffer) = (it.queue_bytes as f64, it.buffer_bytes.unwrap_or(0) as f64);
            // What matters on the upstream interface is what arrives.
            let is_inward = it.upstream && it.arriving_bits > it.load_bits;
            let (load, way) =
                if is_inward { (it.arriving_bits, " in") } else { (it.load_bits, "") };
            let loss = it.overload.as_ref().filter(|it| it.ended_seconds_ago.is_none());
            let loss =
                loss.map(|it| format!(" ({:.0}%)", 100.0 * it.estimated_loss)).unwrap_or_default();
            vec![
                text(name),
                text(if it.up { cells::rate(load) + way } else { "down".into() }),
                text(or_dash(rate.map(cells::rate))),
                self.line(format!("load {name}"), load as f64, rate.unwrap_or(0) as f64),
                text(or_dash((buffer > 0.0).then(|| format!("{:.0}%", 100.0 * queue / buffer)))),
                self.line(format!("queue {name}"), queue, buffer),
                text(format!("{}{loss}", it.dropped_by_link())),
            ]
        };
        let rows = entries.iter().map(row).collect();
        Section {
            headings: &["INTERFACE", "LOAD", "OF", "", "QUEUE", "", "OVERFLOWS"],
            rows,
            if_empty: "no such interface",
        }
    }

    fn channels(&mut self, entries: &[ChannelEntry]) -> Section {
        let row = |(channel, output): (&ChannelEntry, Option<&ChannelOutput>)| {
            let (interface, bits) = (
                or_dash(output.map(|it| &it.interface)),
                output.map_or(channel.rate_bits, |it| it.rate_bits),
            );
            let history = format!("rate {} {} {interface}", channel.source, channel.group);
            let rate = if output.is_some_and(ChannelOutput::is_held) {
                "held back".into()
            } else {
                cells::rate(bits)
            };
            vec![
                text(channel.group.to_string()),
                text(channel.source.to_string()),
                text(interface),
                text(rate),
                self.line(history, bits as f64, channel.rate_bits as f64),
            ]
        };
        let outputs =
            entries.iter().flat_map(|it| it.outputs_or_none().map(move |output| (it, output)));
        Section {
            headings: &["GROUP", "SOURCE", "OUTPUT", "RATE", ""],
            rows: outputs.map(row).collect(),
            if_empty: "no multicast",
        }
    }

    fn streams(&mut self, entries: &[StreamEntry]) -> Section {
        let row = |(stream, output): (&StreamEntry, &StreamOutput)| {
            let (group, interface) =
                (destination(stream.group, Some(stream.port)), &output.interface);
            let layers = if output.cut { PART_OF_THE_BASE } else { output.forwarded_layers() };
            let history = format!("layers {} {group} {interface}", stream.source);
            vec![
                text(group),
                text(interface),
                text(cells::rate(output.rate_bits)),
                text(or_dash(output.limited_by.as_ref())),
                text(cells::layers(layers, stream.layers, output.cut)),
                self.line(history, layers, stream.layers.into()),
            ]
        };
        let rows = entries
            .iter()
            .flat_map(|stream| stream.outputs.iter().map(move |it| (stream, it)))
            .map(row)
            .collect();
        Section {
            headings: &["STREAM", "OUTPUT", "RATE", "LIMIT", "LAYERS", ""],
            rows,
            if_empty: "no stream with layers",
        }
    }

    /// `seconds` is the time since the update before, if there was one.
    fn repairs(
        &mut self,
        entries: &[RepairEntry],
        rtts: &[RttEntry],
        seconds: Option<f64>,
    ) -> Section {
        let row = |session: &RepairEntry| {
            let name = &session.name.session;
            let seen: u64 = session.outputs.iter().map(|it| it.naks_seen).sum();
            let merged: u64 = session.outputs.iter().map(|it| it.naks_merged).sum();
            let history = self.remember(format!("merged {name}"), merged as f64);
            let more = history.iter().rev().nth(1).map_or(0.0, |before| merged as f64 - before);
            let rtt =
                rtts.iter().find(|it| it.name.session == *name).and_then(|it| it.source_rtt_ms);
            vec![
                text(destination(session.name.group, session.name.udp_port)),
                text(seen.to_string()),
                text(merged.to_string()),
                self.line(
                    format!("merging {name}"),
                    seconds.map_or(0.0, |it| more.max(0.0) / it),
                    1.0,
                ),
                text(cells::round_trip(rtt)),
                self.line(format!("rtt {name}"), rtt.unwrap_or(0.0), 1.0),
            ]
        };
        let rows = entries.iter().map(row).collect();
        Section {
            headings: &["SESSION", "NAKS", "MERGED", "", "RTT", ""],
            rows,
            if_empty: "no PGM or RIST session",
        }
    }
}
