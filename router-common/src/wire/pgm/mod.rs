//! Pragmatic General Multicast (PGM, RFC 3208), as far as a router reads and edits its packets.
//!
//! A source numbers its data. A receiver that misses a number asks for it with a negative
//! acknowledgement (NAK), which the next node towards the source answers with a NAK confirmation
//! (NCF). The source then sends the data again, as a repair. Its source path messages (SPMs) tell the
//! receivers where to send their NAKs.

mod constants;
mod header;
mod identifiers;
mod priority;
mod rtt;

pub use self::constants::{
    CHECKSUM, HEADER, IPV4, IPV6, KIND, MAX_LIST, PROTOCOL, flag, kind, option,
};
pub(crate) use self::header::{List, NAK_SOURCE, PATH, Pgm};
pub use self::identifiers::{Sequence, Tsi};
pub use self::priority::PriorityOption;
pub use self::rtt::Rtt;
