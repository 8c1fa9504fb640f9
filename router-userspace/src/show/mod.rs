//! `weir show`: the daemon makes a report as JSON, and the command prints it or lays it out.

mod drops;
mod groups;
mod interfaces;
mod maps;
mod priority;
mod quality;
mod repair;
mod rtt;
mod streams;

use anyhow::{Context, Result};
use clap::ValueEnum;
use comfy_table::Table;
use comfy_table::presets::NOTHING;
use router_common::units::Rate;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::daemon::Router;
use crate::terminal;

/// Within a version, fields are only ever added.
const VERSION: u32 = 1;

#[derive(Clone, Copy, Debug, ValueEnum, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Topic {
    /// Each interface's rate, load and queue
    Interfaces,
    /// Who has joined what
    Groups,
    /// The layers of each stream at each output
    Streams,
    /// NAKs and repairs of each PGM session at each output
    Repair,
    /// The round trips of each PGM session
    Rtt,
    /// The limit of each file transfer at each output
    Priority,
    /// The rate and picture quality of each video flow at each output
    Quality,
    /// Packets that were not forwarded, by reason
    Drops,
    /// The BPF maps, decoded
    Maps,
}

/// One item of a report.
trait Entry: Serialize + DeserializeOwned {
    /// What the list of them is called in JSON.
    const LIST: &str;
    const HEADINGS: &[&str];
    /// What is printed in place of a table without rows.
    const IF_EMPTY: &str;

    fn collect(router: &Router) -> Result<Vec<Self>>;
    fn rows(&self) -> Vec<Vec<String>>;
}

/// Calls `$function` with the kind of entry that belongs to `$topic`.
macro_rules! for_topic {
    ($topic:expr, $function:ident($argument:expr)) => {
        match $topic {
            Topic::Interfaces => $function::<interfaces::Interface>($argument),
            Topic::Groups => $function::<groups::Group>($argument),
            Topic::Streams => $function::<streams::Stream>($argument),
            Topic::Repair => $function::<repair::Repair>($argument),
            Topic::Rtt => $function::<rtt::Rtt>($argument),
            Topic::Priority => $function::<priority::Transfer>($argument),
            Topic::Quality => $function::<quality::VideoFlow>($argument),
            Topic::Drops => $function::<drops::Drop>($argument),
            Topic::Maps => $function::<maps::MapEntry>($argument),
        }
    };
}

pub fn report(topic: Topic, router: &Router) -> Result<Value> {
    fn collect<E: Entry>(router: &Router) -> Result<Value> {
        Ok(json!({ "version": VERSION, E::LIST: E::collect(router)? }))
    }
    for_topic!(topic, collect(router))
}

pub fn render(topic: Topic, report: Value, as_json: bool) -> Result<String> {
    if as_json {
        Ok(serde_json::to_string_pretty(&report)?)
    } else {
        for_topic!(topic, table(report))
    }
}

fn table<E: Entry>(mut report: Value) -> Result<String> {
    let list = report.get_mut(E::LIST).map(Value::take).unwrap_or_default();
    let entries: Vec<E> = serde_json::from_value(list)
        .context("the router runs another version of weir; use that one, or --json")?;
    let mut table = Table::new();
    table.load_style(NOTHING).set_header(E::HEADINGS);
    for row in entries.iter().flat_map(E::rows) {
        table.add_row(row.iter().map(|cell| terminal::harmless(cell)));
    }
    for column in table.column_iter_mut() {
        column.set_padding((0, 2));
    }
    Ok(if table.is_empty() { E::IF_EMPTY.into() } else { table.trim_fmt() })
}

/// A cell for a value that may be missing.
fn or_dash(value: Option<impl ToString>) -> String {
    value.map_or("-".into(), |value| value.to_string())
}

fn rate(bits_per_second: u64) -> String {
    Rate(bits_per_second).to_string()
}

/// A cell for a list.
fn joined(items: &[impl ToString]) -> String {
    let items: Vec<_> = items.iter().map(ToString::to_string).collect();
    or_dash(Some(items.join(",")).filter(|text| !text.is_empty()))
}
