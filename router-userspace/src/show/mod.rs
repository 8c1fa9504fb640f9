//! `weir show`: the daemon makes a report as JSON, and the command prints it or lays it out.

mod drops;
mod filter;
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
use router_common::units::Rate;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

pub use self::filter::Filter;
use crate::daemon::Router;
use crate::terminal;

/// Within a version, fields are only ever added.
pub const VERSION: u32 = 1;
pub const OTHER_VERSION: &str = "the router runs another version of weir; use that one";

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum, Serialize, Deserialize)]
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

impl Topic {
    /// On the command line, and for the list of its entries in JSON.
    fn name(self) -> String {
        self.to_possible_value().map(|value| value.get_name().into()).unwrap_or_default()
    }

    pub fn entries(self, mut report: Value) -> Vec<Value> {
        match report.get_mut(self.name()).map(Value::take) {
            Some(Value::Array(entries)) => entries,
            _ => Vec::new(),
        }
    }
}

/// One item of a report.
trait Entry: Serialize + DeserializeOwned {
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

/// The JSON that a command prints.
pub fn versioned(name: &str, content: impl Serialize) -> Value {
    json!({ "version": VERSION, name: content })
}

pub fn report(topic: Topic, router: &Router) -> Result<Value> {
    fn collect<E: Entry>((topic, router): (Topic, &Router)) -> Result<Value> {
        Ok(versioned(&topic.name(), E::collect(router)?))
    }
    for_topic!(topic, collect((topic, router)))
}

pub fn render(topic: Topic, report: Value, filter: &Filter, as_json: bool) -> Result<String> {
    let mut entries = topic.entries(report);
    let had_any = !entries.is_empty();
    entries.retain_mut(|entry| filter.keeps(entry));
    if as_json {
        Ok(format!("{:#}", versioned(&topic.name(), entries)))
    } else if had_any && entries.is_empty() {
        Ok("nothing matches the filter".into())
    } else {
        for_topic!(topic, table(entries))
    }
}

fn table<E: Entry>(entries: Vec<Value>) -> Result<String> {
    let entries: Vec<E> = serde_json::from_value(entries.into()).context(OTHER_VERSION)?;
    let mut rows = entries.iter().flat_map(E::rows).peekable();
    Ok(if rows.peek().is_none() { E::IF_EMPTY.into() } else { terminal::table(E::HEADINGS, rows) })
}

/// A cell for how many of `all` layers pass.
pub fn layers(passing: f64, all: u8, is_cut: bool) -> String {
    if is_cut { format!("cut/{all}") } else { format!("{}/{all}", (passing * 10.0).floor() / 10.0) }
}

/// A cell for a value that may be missing.
fn or_dash(value: Option<impl ToString>) -> String {
    value.map_or("-".into(), |value| value.to_string())
}

pub fn rate(bits_per_second: u64) -> String {
    Rate(bits_per_second).to_string()
}

/// A cell for a list.
fn joined(items: &[impl ToString]) -> String {
    let items: Vec<_> = items.iter().map(ToString::to_string).collect();
    or_dash(Some(items.join(",")).filter(|text| !text.is_empty()))
}
