//! The entries about sessions of PGM and RIST: their repairs, their round-trip times, and file transfers.

use std::net::IpAddr;

use serde::{Deserialize, Serialize};

/// The fields that name a session in every entry about one.
#[derive(Serialize, Deserialize)]
pub struct SessionName {
    pub source: IpAddr,
    pub group: IpAddr,
    /// The UDP port that carries the session, or `None` for PGM directly on IP (protocol 113).
    pub udp_port: Option<u16>,
    /// The session's transport session identifier (TSI), or in RIST its SSRC.
    pub session: String,
    /// "pgm" or "rist". A router that knows only PGM does not say.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub protocol: Option<String>,
}

/// The NAKs and repairs of one session.
#[derive(Serialize, Deserialize)]
pub struct RepairEntry {
    #[serde(flatten)]
    pub name: SessionName,
    /// The interface by which the session arrives.
    pub input: Option<String>,
    pub packets: u64,
    /// How many sequence numbers the running controller has asked for upstream.
    pub upstream_naks: u64,
    /// How often the controller asked for a number again, because its NAK was not confirmed.
    pub upstream_retries: u64,
    pub outputs: Vec<RepairOutput>,
}

/// The NAKs and repairs of a session at one output. A NAK counts once for each number in it.
#[derive(Serialize, Deserialize)]
pub struct RepairOutput {
    pub interface: String,
    /// How many packets the output has waited for. A packet whose repair is lost counts again.
    pub losses: u64,
    pub naks_seen: u64,
    pub naks_merged: u64,
    pub naks_forwarded: u64,
    pub naks_refused: u64,
    pub repairs_sent: u64,
    pub repairs_from_cache: u64,
    /// How many repairs were kept off the output, because nobody there had asked for them.
    pub repairs_spared: u64,
}

/// The round-trip times of one session. A time is `None` until it has been measured.
#[derive(Serialize, Deserialize)]
pub struct RttEntry {
    #[serde(flatten)]
    pub name: SessionName,
    /// The interface by which the session arrives.
    pub input: Option<String>,
    /// The next PGM node upstream, to which NAKs are sent.
    pub path: IpAddr,
    /// The round-trip time to the node at `path`.
    pub up_rtt_ms: Option<f64>,
    pub source_rtt_ms: Option<f64>,
    /// The longest round-trip time to the node at `path` from any node directly below it.
    pub sibling_rtt_ms: Option<f64>,
    pub samples: u64,
    pub probes: u64,
    pub outputs: Vec<RttOutput>,
}

/// The round-trip time of a session beyond one output.
#[derive(Serialize, Deserialize)]
pub struct RttOutput {
    pub interface: String,
    /// The longest round-trip time to the next PGM nodes downstream. Stock receivers report none.
    pub longest_rtt_ms: Option<f64>,
}

/// One file transfer. Each of its packets has a priority, and a limit is the number of priorities that
/// may pass.
#[derive(Serialize, Deserialize)]
pub struct TransferEntry {
    #[serde(flatten)]
    pub name: SessionName,
    /// The interface by which the transfer arrives.
    pub input: Option<String>,
    /// How many priorities there are (the paper's L).
    pub table_size: u32,
    /// The sender's rate if every priority passes.
    pub nominal_rate_bits: u64,
    /// The sender's round of repairs, which is zero during its first pass through the file.
    pub round: u32,
    /// The limit under which the transfer arrives.
    pub arriving_limit: u32,
    /// The limit that this router has asked the next node upstream for.
    pub requested_limit: Option<u32>,
    pub outputs: Vec<TransferOutput>,
}

/// A file transfer at one output.
#[derive(Serialize, Deserialize)]
pub struct TransferOutput {
    pub interface: String,
    pub limit: u32,
    pub rate_bits: u64,
    /// "link" or "demand", or `None` if every packet may pass.
    pub limited_by: Option<String>,
    /// How many receivers and routers next downstream still want packets.
    pub requesters: usize,
    pub congestion_reports: u64,
    pub passed_packets: u64,
    pub dropped_packets: u64,
    /// How many repairs were kept off the output, because nobody there needed them.
    pub spared_packets: u64,
}
