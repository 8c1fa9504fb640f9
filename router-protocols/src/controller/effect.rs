//! What a controller cannot do by itself, because it takes I/O.

use std::net::SocketAddr;

use router_common::layered::StreamKey;
use router_common::maps::Slot;
use router_common::repair::Tsi;
use router_common::wire::Address;

use super::maps::MapError;
use crate::ParseError;
use crate::channel::Change;
use crate::decision::{Decision, RateChange};

/// Something for the program around a controller to send or to log.
#[derive(Debug)]
#[non_exhaustive]
pub enum Effect {
    /// Send an Ethernet frame on an interface.
    Frame(Slot, Vec<u8>),
    /// Send a UDP payload by the unicast routes.
    Datagram(SocketAddr, Vec<u8>),
    /// Log that the layers of a stream have changed at an output.
    LayersChanged(Decision),
    /// Log that the rate of a file transfer has changed at an output.
    RateChanged(RateChange),
    /// Log that a packet of a PGM session was ignored, because it could not be read.
    IgnoredNotice(Tsi, ParseError),
    /// Log that a table in a stream of MPEG-TS was ignored, because it could not be read.
    IgnoredTable(StreamKey, ParseError),
    /// Log that a channel is held back at an output, or has been let in again.
    AdmissionChanged(Change),
    /// Warn that a map could not be read or written. The controller carries on.
    Failure(MapFailure),
}

/// A read or write of a map that has failed. The message says what that means to the operator.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum MapFailure {
    /// The load of a link could not be read.
    #[error("cannot read the load of a link")]
    Load(#[source] MapError),
    /// The entry of an interface could not be written.
    #[error("cannot update an interface")]
    Interface(#[source] MapError),
    /// The data plane could not be told that routes have changed.
    #[error("cannot put new routes in force")]
    FlowCache(#[source] MapError),
    /// A route of this group could not be written.
    #[error("no room for the routes of {0}; too many groups are joined")]
    Routes(Address, #[source] MapError),
    /// The limit of a stream could not be written.
    #[error("too many streams to thin them all")]
    Limits(#[source] MapError),
    /// The admission of a channel could not be written.
    #[error("too many channels for admission control")]
    Admissions(#[source] MapError),
    /// The round-trip time of a PGM session could not be written.
    #[error("too many PGM sessions")]
    Sessions(#[source] MapError),
    /// The limit of a file transfer, or what its receivers need, could not be written.
    #[error("too many file transfers")]
    Transfers(#[source] MapError),
}
