//! The entries about video: layered streams, and flows whose quality is shared.

use std::net::IpAddr;

use serde::{Deserialize, Serialize};

/// One layered video stream.
#[derive(Serialize, Deserialize)]
pub struct StreamEntry {
    pub source: IpAddr,
    pub group: IpAddr,
    pub port: u16,
    pub codec: String,
    /// What keeps the stream's GOPs from being cut, or `None` if they can be cut.
    #[serde(default)]
    pub never_cut: Option<String>,
    /// The interface by which the stream arrives.
    pub input: Option<String>,
    /// How many layers the source sends.
    pub layers: u8,
    pub layer_rates_bits: Vec<u64>,
    /// The highest layer that can be had from upstream.
    pub available_layer: u8,
    /// The weir upstream that announces the stream, if there is one.
    pub previous_hop: Option<IpAddr>,
    /// The highest layer that this router has asked the previous hop for.
    pub requested_layer: Option<u8>,
    pub outputs: Vec<StreamOutput>,
    /// In MPEG-TS, the videos that its tables list.
    #[serde(default)]
    pub programs: Vec<ProgramEntry>,
}

/// One video in a stream of MPEG-TS.
#[derive(Serialize, Deserialize)]
pub struct ProgramEntry {
    /// The number of the program that the video belongs to.
    pub program: u16,
    pub pid: u16,
    /// "mpeg2", "h264" or "h265".
    pub codec: String,
}

/// A layered stream at one output.
#[derive(Serialize, Deserialize)]
pub struct StreamOutput {
    pub interface: String,
    /// The highest layer that is forwarded whole.
    pub forwarded_layer: u8,
    /// The part of the layer above `forwarded_layer` that is forwarded too, from 0 to 1.
    pub next_layer_share: f64,
    /// Whether the tails of the stream's GOPs are being left out.
    #[serde(default)]
    pub cut: bool,
    pub rate_bits: u64,
    /// "link", "demand", "operator" or "upstream", or `None` if the whole stream is forwarded.
    pub limited_by: Option<String>,
    /// The highest layer that anybody beyond the output wants.
    pub wanted_layer: u8,
    pub pin: Option<u8>,
    pub cap: Option<u8>,
    pub passed_packets: u64,
    pub thinned_packets: u64,
    /// The part of `thinned_packets` that was in the tails of GOPs.
    #[serde(default)]
    pub cut_packets: u64,
}

impl StreamOutput {
    /// How many layers are forwarded, counting a layer that is forwarded in part as a fraction.
    pub fn forwarded_layers(&self) -> f64 {
        f64::from(self.forwarded_layer) + self.next_layer_share
    }
}

/// One video flow whose quality is shared, at one output.
#[derive(Serialize, Deserialize)]
pub struct QualityEntry {
    pub source: IpAddr,
    pub destination: IpAddr,
    pub port: u16,
    pub interface: String,
    pub offered_bits: u64,
    /// The rate that the flow is granted. Only `direct` grants rates, on links of known capacity.
    pub granted_bits: Option<u64>,
    /// The PSNR of the flow's last GOP, as its server states it.
    pub psnr_db: Option<f64>,
    /// The PSNR that the flow would gain at twice its rate.
    pub slope_db: Option<f64>,
    /// Under `direct`, the PSNR that the link has room for, if the link is full.
    pub link_level_db: Option<f64>,
    /// Under `stepwise`, the state of the link.
    pub link_state: Option<String>,
    pub state: String,
    pub max_share_percent: u8,
    pub policed_bytes: u64,
}
