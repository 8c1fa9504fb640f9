//! The router's latest decisions, kept for `weir decisions`.

use std::collections::VecDeque;
use std::time::SystemTime;

use router_common::layered::GateKey;
use router_protocols::controller::RateChange;
use router_protocols::layered::{Cause, Decision};
use router_protocols::link::Monitor;
use tracing::debug;

use crate::control::decision::{DecisionEntry, DecisionKind, DecisionPage};
use crate::control::report::JSON_VERSION;

/// How many decisions are kept. Older ones are forgotten.
const KEPT: usize = 4096;

/// The change of a limit at one output, in the form that streams and file transfers have in common.
#[derive(Clone, Copy)]
pub struct LimitChange {
    pub gate: GateKey,
    kind: DecisionKind,
    from: u64,
    to: u64,
    cause: Cause,
}

impl From<Decision> for LimitChange {
    fn from(Decision { gate, from, to, cause }: Decision) -> Self {
        let kind = if to > from { DecisionKind::Add } else { DecisionKind::Drop };
        Self { gate, kind, from: from.0.into(), to: to.0.into(), cause }
    }
}

impl From<RateChange> for LimitChange {
    fn from(RateChange { gate, from, to, cause, .. }: RateChange) -> Self {
        Self { gate, kind: DecisionKind::Limit, from: from.0, to: to.0, cause }
    }
}

impl LimitChange {
    /// Why the limit has changed, with the present state of the output's `link` if that is the cause.
    fn reason(self, link: &Monitor) -> String {
        let meaning = self.cause.meaning();
        if self.cause != Cause::Link {
            return meaning.into();
        }
        let capacity = link.capacity().map(|rate| format!(" of {rate}")).unwrap_or_default();
        let state = format!("load {}{capacity}, queue {} bytes", link.load(), link.queue());
        if self.to > self.from {
            format!("the link has room: {state}")
        } else if self.kind == DecisionKind::Drop && self.to == 0 {
            format!("{meaning}, so GOPs are cut: {state}")
        } else {
            format!("{meaning}: {state}")
        }
    }
}

/// The latest decisions, numbered from zero since the daemon started.
#[derive(Default)]
pub struct DecisionLog {
    kept: VecDeque<DecisionEntry>,
    /// How many decisions there have been, including the forgotten ones.
    count: u64,
}

impl DecisionLog {
    /// Records and logs a `change` at the output called `interface`, beyond which lies `link`.
    pub fn record(&mut self, change: LimitChange, interface: &str, link: &Monitor) {
        let stream = change.gate.stream;
        let since_epoch = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        let decision = DecisionEntry {
            version: JSON_VERSION,
            unix_time: since_epoch.as_millis() as f64 / 1e3,
            action: change.kind,
            source: stream.source.into(),
            group: stream.group.into(),
            port: stream.port,
            interface: interface.into(),
            from: change.from,
            to: change.to,
            cause: change.cause.name().into(),
            reason: change.reason(link),
        };
        debug!("{decision}");
        if self.kept.len() == KEPT {
            self.kept.pop_front();
        }
        self.kept.push_back(decision);
        self.count += 1;
    }

    /// The decisions from `number` on. A number that has not been reached yet must come from before a
    /// restart of the daemon, so the page then starts at the oldest decision.
    pub fn since(&self, number: u64) -> DecisionPage {
        let oldest = self.count - self.kept.len() as u64;
        let first = if number > self.count { oldest } else { number.max(oldest) };
        let decisions = self.kept.range((first - oldest) as usize..).cloned().collect();
        DecisionPage { first, decisions }
    }
}
