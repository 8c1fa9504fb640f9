//! H.264 in RTP (RFC 3550, RFC 6184) with a server's statement, and the RTCP that goes with it.

mod packet;
mod rtcp;

pub(crate) use self::packet::CLOCK;
pub use self::packet::{HEADER, Header, MAX_PAYLOAD, description, payloads};
pub(crate) use self::rtcp::reported_loss;
pub use self::rtcp::{Reception, goodbye};
