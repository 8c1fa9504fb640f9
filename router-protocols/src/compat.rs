//! The names and signatures of release 0.1.0 that have since been replaced. Programs written against
//! them keep working. Nothing else in weir uses this module.

#![expect(deprecated, reason = "the deprecated items are defined in terms of each other")]

use std::collections::BTreeMap;
use std::time::Duration;

use router_common::layered::StreamKey;
use router_common::maps::{Load, Slot, TotalsEntry};
use router_common::units::{Rate, Time};

use crate::layered::{Flow, Override, Selector, Thinner, TooManyOverrides};
use crate::link::{LinkReading, Monitor, Qdisc};
use crate::parse::ParseError;
use crate::{layered, membership, quality};

/// A message could not be read. [`ParseError`] also says why.
#[deprecated(note = "use `ParseError`, which says what was wrong")]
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

#[deprecated(note = "use `priority::Limiter`")]
#[doc(hidden)]
pub type PriorityController = crate::priority::Limiter;

#[deprecated(note = "use `quality::Advisor`")]
#[doc(hidden)]
pub type QualityController = crate::quality::Advisor;

/// The layered streams together with the link monitors, which the controller now owns.
#[deprecated(note = "use `controller::Controller`, and `layered::Thinner` in its status")]
#[derive(Debug)]
pub struct LayeredController {
    thinner: Thinner,
    links: Vec<Monitor>,
}

#[expect(
    missing_docs,
    reason = "each method forwards to the one of its name in `Thinner` or `Monitor`"
)]
impl LayeredController {
    pub fn flows(&self) -> &BTreeMap<StreamKey, Flow> {
        self.thinner.flows()
    }

    pub fn sample_interval(&self) -> Duration {
        self.thinner.sample_interval()
    }

    pub fn monitor(&self, slot: Slot) -> Option<&Monitor> {
        self.links.get(slot.index())
    }

    pub fn add_interval(&self, slot: Slot) -> Option<Duration> {
        self.thinner.add_interval(slot)
    }

    pub fn set_rate(&mut self, slot: Slot, rate: Option<Rate>) {
        if let Some(link) = self.links.get_mut(slot.index()) {
            link.set_rate(rate);
        }
    }

    pub fn set_override(
        &mut self,
        selector: Selector,
        setting: Option<Override>,
    ) -> Result<(), TooManyOverrides> {
        self.thinner.set_override(selector, setting)
    }

    pub fn handle_load(&mut self, now: Time, slot: Slot, load: Load, qdisc: Option<Qdisc>) {
        if let Some(monitor) = self.links.get_mut(slot.index()) {
            // A `Load` does not tell QUIC from other UDP.
            let counts = TotalsEntry::new(load.totals, load.totals.tcp_bytes);
            let link = monitor.handle_load(now, LinkReading::new(load.queue, counts), qdisc);
            self.thinner.handle_link(now, slot, monitor, link);
        }
    }
}

#[deprecated(note = "use `controller`")]
#[doc(hidden)]
pub mod router {
    use std::mem::swap;

    use router_common::layered::{GateKey, Stream, StreamKey};
    use router_common::maps::Slot;
    use router_common::quality::Account;
    use router_common::repair::{PuntedPacket, Rtt, Session, Tsi};
    use router_common::units::Time;

    use super::LayeredController;
    pub use crate::action::Action;
    pub use crate::controller::mechanisms::Listeners;
    use crate::controller::mechanisms::Mechanisms;
    use crate::link::LinkConfig;
    use crate::membership::Proxies;
    pub use crate::port::Port;
    use crate::repair::{Element, ElementConfig};
    use crate::{Malformed, Policy, priority, quality};

    #[derive(Debug)]
    pub struct Router {
        pub layered: LayeredController,
        pub repair: Element,
        pub priority: priority::Limiter,
        pub quality: quality::Advisor,
        pub proxies: Option<Proxies>,
        /// Between calls, this holds unused stand-ins for the public fields.
        mechanisms: Mechanisms,
    }

    impl Router {
        pub fn new(
            policy: Policy,
            links: &[LinkConfig],
            proxies: Option<Proxies>,
            repair: Element,
        ) -> Self {
            let mechanisms =
                Mechanisms::new(policy, links, None, Element::new(ElementConfig::default(), 0));
            let Mechanisms { links, layered, repair, priority, quality, proxies, .. } =
                Mechanisms::new(policy, links, proxies, repair);
            let layered = LayeredController { thinner: layered, links };
            Self { layered, repair, priority, quality, proxies, mechanisms }
        }

        /// Lends the public fields to the mechanisms for the length of one call.
        fn lend<T>(&mut self, call: impl FnOnce(&mut Mechanisms) -> T) -> T {
            self.swap_fields();
            let result = call(&mut self.mechanisms);
            self.swap_fields();
            result
        }

        fn swap_fields(&mut self) {
            swap(&mut self.layered.thinner, &mut self.mechanisms.layered);
            swap(&mut self.layered.links, &mut self.mechanisms.links);
            swap(&mut self.repair, &mut self.mechanisms.repair);
            swap(&mut self.priority, &mut self.mechanisms.priority);
            swap(&mut self.quality, &mut self.mechanisms.quality);
            swap(&mut self.proxies, &mut self.mechanisms.proxies);
        }

        pub fn handle_port(&mut self, now: Time, slot: Slot, port: Port) {
            self.lend(|it| it.handle_port(now, slot, port));
        }

        pub fn handle_frame(
            &mut self,
            now: Time,
            slot: Slot,
            frame: &[u8],
        ) -> Result<(), Malformed> {
            Ok(self.lend(|it| it.handle_frame(now, slot, frame))?)
        }

        pub fn handle_notice(
            &mut self,
            now: Time,
            record: &PuntedPacket,
            session: &Session,
            longest_below: Rtt,
        ) -> Result<(), Malformed> {
            Ok(self.lend(|it| it.handle_notice(now, record, session, longest_below))?)
        }

        pub fn handle_sessions(
            &mut self,
            now: Time,
            sessions: impl IntoIterator<Item = (Tsi, Session)>,
        ) {
            self.lend(|it| it.handle_sessions(now, sessions));
        }

        pub fn handle_accounts(
            &mut self,
            now: Time,
            accounts: impl IntoIterator<Item = (GateKey, Account)>,
        ) {
            self.lend(|it| it.handle_accounts(now, accounts));
        }

        pub fn leave(&mut self, now: Time) {
            self.lend(|it| it.leave(now));
        }

        pub fn handle_streams(
            &mut self,
            now: Time,
            streams: impl IntoIterator<Item = (StreamKey, Stream)>,
            listeners: impl Fn(Slot, &StreamKey) -> Listeners,
        ) {
            self.lend(|it| it.handle_streams(now, streams, listeners));
        }

        pub fn handle_timeout(&mut self, now: Time) {
            self.lend(|it| it.handle_timeout(now));
        }

        pub fn poll_action(&mut self) -> Option<Action> {
            // A released program has no map for the settings of cutting, so its GOPs stay whole.
            let is_released = |action: &Action| !matches!(action, Action::SetCutting(..));
            self.lend(|it| std::iter::from_fn(|| it.poll_action()).find(is_released))
        }
    }
}
