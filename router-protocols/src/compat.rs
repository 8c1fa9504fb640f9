//! The names and signatures of release 0.1.0 that have since been replaced. Programs written against
//! them keep working. Nothing else in weir uses this module.

#![expect(deprecated, reason = "the deprecated items are defined in terms of each other")]

use crate::parse::ParseError;
use crate::{layered, membership, quality};

/// A message could not be read. [`ParseError`] also says why.
#[deprecated(note = "use `ParseError`, which says what was wrong")]
#[doc(hidden)]
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("malformed message")]
pub struct Malformed;

impl From<ParseError> for Malformed {
    fn from(_: ParseError) -> Self {
        Self
    }
}

impl From<bytes::TryGetError> for Malformed {
    fn from(_: bytes::TryGetError) -> Self {
        Self
    }
}

/// Gives each type a `decode` that calls its `parse`, and drops the cause of an error.
macro_rules! decode_by_parse {
    ($($message:ty),*) => {$(
        impl $message {
            #[deprecated(note = "use `parse`, whose error says what was wrong")]
            #[doc(hidden)]
            pub fn decode(bytes: &[u8]) -> Result<Self, Malformed> {
                Ok(Self::parse(bytes)?)
            }
        }
    )*};
}

decode_by_parse!(layered::Message, quality::Notice, quality::Statement, quality::rtp::Header);

/// What `layered` no longer defines.
pub(crate) mod old_layered {
    #[deprecated(note = "use `StreamProfile`")]
    #[doc(hidden)]
    pub type Plan = crate::layered::StreamProfile;

    // An alias would not let a program import the variants.
    #[deprecated(note = "use `BadProfile`")]
    #[doc(hidden)]
    pub use crate::layered::BadProfile as BadPlan;
}

/// What `membership` and `membership::wire` no longer define.
pub(crate) mod old_membership {
    use super::{Malformed, membership};

    #[deprecated(note = "use `GroupRecord`")]
    #[doc(hidden)]
    pub type Record = membership::GroupRecord;

    #[deprecated(note = "use `parse`, whose error says what was wrong")]
    #[doc(hidden)]
    pub fn decode(bytes: &[u8], is_ipv6: bool) -> Result<membership::Message, Malformed> {
        Ok(membership::wire::parse(bytes, is_ipv6)?)
    }
}

/// `repair::wire`. A variant cannot have two names, so the module has a `Body` of its own with the
/// released names, and a `Packet` that holds one. Both are converted to be read or written.
#[deprecated(note = "use `repair::packet`")]
#[doc(hidden)]
pub mod old_repair_wire {
    use std::net::IpAddr;

    use router_common::repair::{Sequence, Tsi};

    use super::Malformed;
    use crate::repair::packet;
    pub use crate::repair::packet::{Congestion, NakList as List, Options, Timing};

    #[derive(Clone, Debug, PartialEq, Eq)]
    pub struct Packet<'a> {
        pub tsi: Tsi,
        pub port: u16,
        pub body: Body<'a>,
        pub options: Options,
    }

    #[derive(Clone, Debug, PartialEq, Eq)]
    pub enum Body<'a> {
        Path { number: Sequence, trail: Sequence, lead: Sequence, path: IpAddr },
        Data { is_repair: bool, number: Sequence, trail: Sequence, payload: &'a [u8] },
        Nak(List),
        Confirmation(List),
        PathRequest,
        Probe,
        Poll(&'a [u8]),
        Response(&'a [u8]),
        Ack { newest: Sequence, received: u32 },
    }

    impl<'a> Packet<'a> {
        pub fn encode(&self) -> Vec<u8> {
            use packet::Body as New;
            let Self { tsi, port, body, options } = self.clone();
            let body = match body {
                Body::Path { number, trail, lead, path } => New::Spm { number, trail, lead, path },
                Body::Data { is_repair, number, trail, payload } => {
                    New::Data { is_repair, number, trail, payload }
                }
                Body::Nak(list) => New::Nak(list),
                Body::Confirmation(list) => New::Ncf(list),
                Body::PathRequest => New::Spmr,
                Body::Probe => New::Probe,
                Body::Poll(payload) => New::Poll(payload),
                Body::Response(payload) => New::Polr(payload),
                Body::Ack { newest, received } => New::Ack { newest, received },
            };
            packet::Packet { tsi, port, body, options }.encode()
        }

        pub fn decode(whole: &'a [u8]) -> Result<Self, Malformed> {
            use packet::Body as New;
            let packet::Packet { tsi, port, body, options } = packet::Packet::parse(whole)?;
            let body = match body {
                New::Spm { number, trail, lead, path } => Body::Path { number, trail, lead, path },
                New::Data { is_repair, number, trail, payload } => {
                    Body::Data { is_repair, number, trail, payload }
                }
                New::Nak(list) => Body::Nak(list),
                New::Ncf(list) => Body::Confirmation(list),
                New::Spmr => Body::PathRequest,
                New::Probe => Body::Probe,
                New::Poll(payload) => Body::Poll(payload),
                New::Polr(payload) => Body::Response(payload),
                New::Ack { newest, received } => Body::Ack { newest, received },
            };
            Ok(Self { tsi, port, body, options })
        }
    }
}
