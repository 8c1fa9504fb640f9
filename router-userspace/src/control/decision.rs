//! The reply to a request for the router's decisions: each change of a limit, with its reason.

use std::fmt;
use std::net::{IpAddr, SocketAddr};

use router_common::units::Rate;
use serde::{Deserialize, Serialize};

/// A run of consecutive decisions. A daemon numbers its decisions from zero.
#[derive(Serialize, Deserialize)]
pub struct DecisionPage {
    /// The number of the first decision in the page. It is higher than the number that was asked for
    /// if the daemon has forgotten some decisions meanwhile.
    pub first: u64,
    pub decisions: Vec<DecisionEntry>,
}

/// One change of the limit of a stream or a file transfer at one output.
#[derive(Clone, Serialize, Deserialize)]
pub struct DecisionEntry {
    /// The version of the JSON, as `weir decisions --json` prints each entry on its own.
    pub version: u32,
    pub unix_time: f64,
    pub action: DecisionKind,
    pub source: IpAddr,
    pub group: IpAddr,
    pub port: u16,
    pub interface: String,
    /// The limit before the change: a layer for a stream, and bits per second for a file.
    pub from: u64,
    /// The limit after the change: a layer for a stream, and bits per second for a file.
    pub to: u64,
    /// What sets the new limit: "link", "demand" or "operator".
    pub cause: String,
    /// Why the limit has changed, in words for the operator.
    pub reason: String,
}

/// The kinds of decision.
#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum DecisionKind {
    /// A stream gets more layers. A change from layer 0 means that its GOPs are no longer cut.
    Add,
    /// A stream gets fewer layers. A change to layer 0 means that its GOPs are cut short.
    Drop,
    /// A file transfer gets another rate.
    Limit,
}

impl fmt::Display for DecisionEntry {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { source, interface, from, to, reason, .. } = self;
        let (action, change) = match self.action {
            DecisionKind::Add if *from == 0 => {
                ("ADD", format!("whole GOPs again, up to layer {to}"))
            }
            DecisionKind::Drop if *to == 0 => {
                ("CUT", format!("layer {from} to the starts of GOPs"))
            }
            DecisionKind::Add => ("ADD", format!("layer {from} to {to}")),
            DecisionKind::Drop => ("DROP", format!("layer {from} to {to}")),
            DecisionKind::Limit => ("LIMIT", format!("{} to {}", Rate(*from), Rate(*to))),
        };
        write!(
            f,
            "{action} {source} > {} on {interface}: {change} ({reason})",
            SocketAddr::new(self.group, self.port)
        )
    }
}
