//! Which packets every node of a group can read.

use super::limits::{MAX_MESSAGE, MAX_PART};

/// A revision of the wire format. ACKs carry the oldest one up the tree of servers, and replies carry
/// it down again. Senders use nothing newer, so a group may mix releases.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Revision {
    /// The server above has not been heard yet.
    Unknown = 0,
    /// That of release 0.1.0: one whole message in each packet.
    Plain = 1,
    /// Several messages may share a packet, a message may have several parts, and nodes warn of queues.
    Packed = 2,
}

impl Revision {
    /// The newest revision that this release knows.
    pub(super) const OWN: Self = Self::Packed;

    /// The revision for a byte on the wire. Release 0.1.0 sends none.
    pub(super) fn from_byte(byte: Option<u8>) -> Self {
        match byte {
            Some(0) => Self::Unknown,
            None | Some(1) => Self::Plain,
            Some(2..) => Self::OWN,
        }
    }

    pub(super) fn longest_message(self) -> Option<usize> {
        match self {
            Self::Unknown => None,
            Self::Plain => Some(MAX_PART),
            Self::Packed => Some(MAX_MESSAGE),
        }
    }
}
