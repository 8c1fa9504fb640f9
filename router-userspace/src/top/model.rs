//! The rows of `weir top`, and the past of each.

use std::collections::{BTreeMap, VecDeque};
use std::time::Instant;

use serde_json::Value;

use crate::show::{self, Topic};

pub const TOPICS: [Topic; 4] = [Topic::Interfaces, Topic::Streams, Topic::Repair, Topic::Rtt];
/// More than any sparkline is wide.
const HISTORY: usize = 200;
/// The height in layers at which a sparkline shows a stream whose GOPs are cut.
const PART_OF_THE_BASE: f64 = 0.5;

pub enum Cell {
    Text(String),
    /// The latest value last, each from 0 to 1.
    Line(Vec<f64>),
}

pub struct Section {
    /// Empty for a sparkline, which shows the past of a column before it.
    pub headings: &'static [&'static str],
    pub rows: Vec<Vec<Cell>>,
    pub if_empty: &'static str,
}

#[derive(Default)]
pub struct Model {
    pub title: String,
    pub sections: Vec<Section>,
    /// Why the router has not answered.
    pub trouble: Option<String>,
    /// By a name for each value. Those that an update does not mention are forgotten.
    histories: BTreeMap<String, VecDeque<f64>>,
    earlier: BTreeMap<String, VecDeque<f64>>,
    last_update: Option<Instant>,
}

fn number(value: &Value) -> f64 {
    value.as_f64().unwrap_or(0.0)
}

fn word(value: &Value) -> &str {
    value.as_str().unwrap_or("-")
}

fn text(text: impl Into<String>) -> Cell {
    Cell::Text(text.into())
}

fn outputs(entry: &Value) -> impl Iterator<Item = &Value> {
    entry["outputs"].as_array().into_iter().flatten()
}

fn destination(entry: &Value, port: &str) -> String {
    let group = word(&entry["group"]);
    match (group.parse(), entry[port].as_u64()) {
        (Ok(group), Some(port)) => std::net::SocketAddr::new(group, port as u16).to_string(),
        _ => group.into(),
    }
}

impl Model {
    /// Takes the entries of each of [`TOPICS`].
    pub fn update(&mut self, [interfaces, streams, repairs, rtts]: &[Vec<Value>; 4]) {
        let seconds =
            self.last_update.replace(Instant::now()).map(|last| last.elapsed().as_secs_f64());
        self.earlier = std::mem::take(&mut self.histories);
        if let Some(first) = interfaces.first() {
            self.title = format!(
                "weir: forwarding {}, policy {}",
                word(&first["forwarding"]),
                word(&first["policy"])
            );
        }
        self.sections = vec![
            self.interfaces(interfaces),
            self.streams(streams),
            self.repairs(repairs, rtts, seconds),
        ];
    }

    fn remember(&mut self, name: String, value: f64) -> &VecDeque<f64> {
        let mut history = self.earlier.remove(&name).unwrap_or_default();
        history.drain(..history.len().saturating_sub(HISTORY));
        history.push_back(value);
        self.histories.entry(name).or_insert(history)
    }

    /// A sparkline whose top is `full`, or the highest value if that is more.
    fn line(&mut self, name: String, value: f64, full: f64) -> Cell {
        let history = self.remember(name, value);
        let top = history.iter().copied().fold(full, f64::max).max(f64::MIN_POSITIVE);
        Cell::Line(history.iter().map(|it| it / top).collect())
    }

    fn interfaces(&mut self, entries: &[Value]) -> Section {
        let row = |it: &Value| {
            let name = word(&it["name"]);
            let [load, rate, queue, buffer] =
                ["load_bits", "rate_bits", "queue_bytes", "buffer_bytes"]
                    .map(|key| number(&it[key]));
            vec![
                text(name),
                text(if it["up"] == true { show::rate(load as u64) } else { "down".into() }),
                text(if rate > 0.0 { show::rate(rate as u64) } else { "-".into() }),
                self.line(format!("load {name}"), load, rate),
                text(if buffer > 0.0 {
                    format!("{:.0}%", 100.0 * queue / buffer)
                } else {
                    "-".into()
                }),
                self.line(format!("queue {name}"), queue, buffer),
            ]
        };
        let rows = entries.iter().map(row).collect();
        Section {
            headings: &["INTERFACE", "LOAD", "OF", "", "QUEUE", ""],
            rows,
            if_empty: "no such interface",
        }
    }

    fn streams(&mut self, entries: &[Value]) -> Section {
        let row = |(stream, output): (&Value, &Value)| {
            let (group, interface, all) = (
                destination(stream, "port"),
                word(&output["interface"]),
                number(&stream["layers"]),
            );
            let is_cut = output["cut"] == true;
            let whole = number(&output["forwarded_layer"]) + number(&output["next_layer_share"]);
            let layers = if is_cut { PART_OF_THE_BASE } else { whole };
            vec![
                text(&group),
                text(interface),
                text(show::rate(number(&output["rate_bits"]) as u64)),
                text(word(&output["limited_by"])),
                text(show::layers(layers, all as u8, is_cut)),
                self.line(format!("layers {} {group} {interface}", stream["source"]), layers, all),
            ]
        };
        let rows = entries
            .iter()
            .flat_map(|stream| outputs(stream).map(move |it| (stream, it)))
            .map(row)
            .collect();
        Section {
            headings: &["STREAM", "OUTPUT", "RATE", "LIMIT", "LAYERS", ""],
            rows,
            if_empty: "no stream with layers",
        }
    }

    fn repairs(&mut self, entries: &[Value], rtts: &[Value], seconds: Option<f64>) -> Section {
        let row = |session: &Value| {
            let name = word(&session["session"]);
            let total = |key: &str| outputs(session).map(|it| number(&it[key])).sum::<f64>();
            let merged = self.remember(format!("merged {name}"), total("naks_merged"));
            let more =
                merged.iter().rev().nth(1).map_or(0.0, |before| total("naks_merged") - before);
            let rtt = rtts
                .iter()
                .find(|it| it["session"] == name)
                .and_then(|it| it["source_rtt_ms"].as_f64());
            vec![
                text(destination(session, "udp_port")),
                text(total("naks_seen").to_string()),
                text(total("naks_merged").to_string()),
                self.line(
                    format!("merging {name}"),
                    seconds.map_or(0.0, |it| more.max(0.0) / it),
                    1.0,
                ),
                text(rtt.map_or("-".into(), |it| format!("{it:.1}ms"))),
                self.line(format!("rtt {name}"), rtt.unwrap_or(0.0), 1.0),
            ]
        };
        let rows = entries.iter().map(row).collect();
        Section {
            headings: &["SESSION", "NAKS", "MERGED", "", "RTT", ""],
            rows,
            if_empty: "no PGM session",
        }
    }
}
