//! What the operator and the kernel say about a link.

use std::time::Duration;

use router_common::units::Rate;

/// How much a link queues before it drops packets.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Buffer {
    /// As much as the link sends in this time.
    Time(Duration),
    /// This many packets of the link's average size.
    Packets(u32),
    /// This many bytes.
    Bytes(u32),
}

/// What the operator says about a link.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct LinkConfig {
    /// The rate that the link carries. With a rate, weir keeps a virtual queue: the bytes sent, less
    /// what the rate has drained. Without one, it reads the queue of the interface's qdisc.
    pub rate: Option<Rate>,
    /// How much the link queues before it drops packets.
    pub buffer: Option<Buffer>,
    /// The bytes that the link adds to each frame.
    pub overhead: u32,
}

/// A reading of an interface's root qdisc, which is the kernel's queue in front of the device.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Qdisc {
    /// The bytes that are waiting in the qdisc.
    pub backlog: u32,
    /// The running total of the bytes that have left the qdisc.
    pub sent: u64,
    /// How much the qdisc can hold, if its kind of qdisc tells.
    pub limit: Option<Buffer>,
}
