//! The flow cache, which keeps what the routes and rules say about a flow so that its next packet
//! need not ask them. A flow is the packets from one source to one group and port.

use bytemuck::{Pod, Zeroable};

use super::interface::Outputs;
use super::layered::Classifier;
use crate::wire::Address;

/// The cached forwarding decision for one flow.
///
/// Each CPU has a cache of its own. It is direct-mapped: a flow evicts any other that has the same
/// index.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C, align(8))]
pub struct FlowCacheEntry {
    pub(crate) source: Address,
    pub(crate) group: Address,
    /// The rest of the key: the flow's UDP port, the interface that it arrives by, and the
    /// [epoch](super::Settings::epoch) in which the decision was made.
    pub(crate) tag: u64,
    pub(crate) decision: ForwardingDecision,
}

/// What is done with the packets of one flow.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub struct ForwardingDecision {
    /// The interfaces that get a copy of each packet.
    pub outputs: Outputs,
    /// How the flow's layers are found; [`Classifier::NONE`] if it is not thinned.
    pub(crate) classifier: Classifier,
    /// The smallest MTU of any interface. Packets up to this length need no check for each output.
    pub(crate) smallest_mtu: u16,
    /// The highest TTL threshold of any interface. Packets with a higher TTL need no check for each
    /// output.
    pub(crate) highest_ttl_threshold: u8,
    /// The mechanisms that have to see the flow's packets, and why it has no outputs, as the bits that
    /// `pipeline::forwarding` names.
    pub(crate) treatment: u8,
}
