//! The entries about interfaces, memberships, channels, drops and maps.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use router_protocols::channel::Standing;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::config::Forwarding;

/// One configured interface, and the link beyond it.
#[derive(Serialize, Deserialize)]
pub struct InterfaceEntry {
    pub name: String,
    pub upstream: bool,
    /// Whether the interface's device exists and has weir's programs.
    pub present: bool,
    pub up: bool,
    pub forwarding: Forwarding,
    pub policy: String,
    pub address: Option<Ipv4Addr>,
    pub ipv6_address: Option<Ipv6Addr>,
    /// Where the link's queue is read from: "virtual", "qdisc" or "none".
    pub queue_kind: String,
    /// The link's capacity in bits per second, as configured or as measured.
    pub rate_bits: Option<u64>,
    /// The bits per second that are being sent to the link.
    pub load_bits: u64,
    pub buffer_bytes: Option<u64>,
    pub queue_bytes: u64,
    pub average_queue_bytes: u64,
    pub packets: u64,
    pub bytes: u64,
    /// How many packets have found the virtual queue full.
    pub overflows: u64,
    /// Under `stepwise`, the time between adding one layer and adding the next.
    pub add_interval_seconds: Option<f64>,
    /// The other router that is the IGMP querier on the link, if there is one.
    pub other_querier: Option<IpAddr>,
    /// The other router that is the MLD querier on the link, if there is one.
    pub other_mld_querier: Option<IpAddr>,
    /// How many joins have found the interface's table of members full.
    pub refused_joins: u64,
    /// The bits per second of multicast that arrive on the interface.
    #[serde(default)]
    pub arriving_bits: u64,
    /// How many packets have found the virtual queue full, or have been dropped by the qdisc.
    #[serde(default)]
    pub lost_packets: u64,
    /// The link's latest overload, which may have ended.
    #[serde(default)]
    pub overload: Option<OverloadEntry>,
    /// Whether the interface has admission control.
    #[serde(default)]
    pub admission: bool,
    /// The version of IGMP in which the router queries or reports on the link, if it does either.
    #[serde(default)]
    pub igmp_version: Option<u8>,
    /// The version of MLD in which the router queries or reports on the link, if it does either.
    #[serde(default)]
    pub mld_version: Option<u8>,
    /// How many joins were ignored, because the group is denied on the interface or needs a source.
    #[serde(default)]
    pub denied_joins: u64,
    /// How many queries of other routers had an older version than this router's.
    #[serde(default)]
    pub older_queries: u64,
}

impl InterfaceEntry {
    /// How many packets the link has probably dropped. An older daemon reports only `overflows`.
    pub fn dropped_by_link(&self) -> u64 {
        self.overflows.max(self.lost_packets)
    }
}

/// The state of a link when it last lost packets.
#[derive(Serialize, Deserialize)]
pub struct OverloadEntry {
    /// How long ago the overload has ended, or `None` while it lasts.
    pub ended_seconds_ago: Option<u64>,
    pub load_bits: u64,
    pub rate_bits: Option<u64>,
    /// The part of its packets that the link is estimated to have lost, from 0 to 1.
    pub estimated_loss: f64,
    /// The largest channels on the link, the largest first.
    pub channels: Vec<ChannelRate>,
    /// How many channels were on the link besides `channels`.
    pub other_channels: usize,
}

/// A channel, and the bits per second that it takes of a link.
#[derive(Serialize, Deserialize)]
pub struct ChannelRate {
    pub source: IpAddr,
    pub group: IpAddr,
    pub rate_bits: u64,
}

/// All that one source sends to one group.
#[derive(Serialize, Deserialize)]
pub struct ChannelEntry {
    pub source: IpAddr,
    pub group: IpAddr,
    /// The interface by which the channel arrives, if that is a configured one.
    pub input: Option<String>,
    /// The bits per second that arrive.
    pub rate_bits: u64,
    pub packets: u64,
    pub bytes: u64,
    pub outputs: Vec<ChannelOutput>,
}

impl ChannelEntry {
    /// Each output, or a single `None` if the channel has no output.
    pub fn outputs_or_none(&self) -> impl Iterator<Item = Option<&ChannelOutput>> {
        self.outputs.iter().map(Some).chain(self.outputs.is_empty().then_some(None))
    }
}

/// A channel at one interface that it is routed to.
#[derive(Serialize, Deserialize)]
pub struct ChannelOutput {
    pub interface: String,
    /// The bits per second that leave, after thinning and admission control.
    pub rate_bits: u64,
    /// "admitted", "trial", "held" or "exempt", or `None` where there is no admission control.
    pub admission: Option<String>,
}

impl ChannelOutput {
    /// Whether admission control holds the channel back.
    pub fn is_held(&self) -> bool {
        self.admission.as_deref() == Some(Standing::Held.name())
    }
}

/// The membership of one interface in one group.
#[derive(Serialize, Deserialize)]
pub struct GroupEntry {
    pub interface: String,
    /// The group's address. A static entry may have a prefix instead.
    pub group: String,
    /// "include" if only `sources` are wanted, and "exclude" if all other sources are.
    pub mode: String,
    pub sources: Vec<String>,
    /// How the membership is known: "igmpv3", "igmpv2", "igmpv1", "mldv2", "mldv1" or "static".
    pub learned: String,
    pub members: Vec<IpAddr>,
    pub expires_seconds: Option<u64>,
    /// The bits per second that arrive for the group from the wanted sources.
    #[serde(default)]
    pub rate_bits: u64,
    /// Whether admission control holds any of that back.
    #[serde(default)]
    pub held: bool,
}

/// The packets that were not forwarded as they came, at one interface and for one reason.
#[derive(Serialize, Deserialize)]
pub struct DropEntry {
    pub interface: String,
    /// The reason as one word.
    pub reason: String,
    pub packets: u64,
    pub bytes: u64,
    /// What the reason means, and its cure if it has one.
    pub meaning: String,
}

/// One entry of a BPF map.
#[derive(Serialize, Deserialize)]
pub struct MapEntry {
    pub map: String,
    pub key: String,
    /// An object whose fields differ from map to map. Commands print it without interpreting it.
    pub value: Value,
}
