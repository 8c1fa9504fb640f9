//! What ingress decides about an arriving packet.

use crate::maps::{Outputs, Slot};

/// What is to be done with an arriving packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    /// Leave the packet to the kernel, untouched.
    Pass,
    /// Discard the packet.
    Drop,
    /// Send a copy of the packet out of each of these interfaces.
    Forward(Outputs),
    /// Send the packet, with the edits that have been made to it, out of this interface.
    Send(Slot),
    /// The packet is a NAK or an NCF, and goes on to [`crate::pipeline::ingress::merge`].
    Merge,
    /// The packet has been routed, and goes on to [`crate::pipeline::Replication::choose`].
    Choose,
}
