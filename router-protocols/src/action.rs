//! What the mechanisms ask the controller to do.

use std::collections::BTreeMap;
use std::net::SocketAddr;

use router_common::layered::{GateKey, Limit, StreamKey};
use router_common::maps::{CutSettings, Link, Outputs, Slot};
use router_common::priority::{Allowance, Need, NeedKey};
use router_common::repair::{BranchKey, Rtt, Tsi};
use router_common::wire::Address;

use crate::decision::Decision;

/// A packet that a mechanism wants sent, or a change that it wants made in the data plane's maps.
#[derive(Clone, Debug, PartialEq)]
pub enum Action {
    /// Send an Ethernet frame on an interface.
    Transmit(Slot, Vec<u8>),
    /// Send a UDP payload by the unicast routes.
    Unicast(SocketAddr, Vec<u8>),
    /// Replace all routes of a group: the outputs for each source, or for [`Address::ANY`].
    SetRoutes(Address, BTreeMap<Address, Outputs>),
    /// Tell the data plane the rate, buffer and thresholds of the link beyond an interface.
    SetLink(Slot, Link),
    /// Set which layers may pass a gate, which is one stream at one output.
    SetLimit(GateKey, Limit),
    /// Remove the state and the limit of one stream at one output.
    RemoveGate(GateKey),
    /// Remove the state of a stream.
    RemoveStream(StreamKey),
    /// Tell the data plane the round-trip time to the next PGM node upstream in a session.
    SetUpRtt(Tsi, Rtt),
    /// Set how much of a file transfer an output may forward.
    SetAllowance(BranchKey, Allowance),
    /// Set which packets in one chunk of a file the receivers beyond an output still need.
    SetNeed(NeedKey, Box<Need>),
    /// Remove the state of a PGM session.
    RemoveSession(Tsi),
    /// Remove the state of a `quality` flow at one output.
    RemoveAccount(GateKey),
    /// Tell the operator that the layers of a stream have changed at an output.
    Report(Decision),
    /// Set when GOPs are cut short on the link beyond an interface. The data plane learns of it with
    /// the next [`Action::SetLink`] for that interface.
    SetCutting(Slot, CutSettings),
}
