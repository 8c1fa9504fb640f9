//! `policy = "stepwise"`: the filtering algorithm of Nakauchi, Morikawa and Aoyama (§3.4). A
//! congested link drops one layer of one stream, and an unloaded link adds one.

use std::time::Duration;

use router_common::layered::{Layer, Limit};
use router_common::maps::Slot;
use router_common::units::Time;

use super::flow::{Branch, Flow};
use crate::link::Monitor;

/// The least time between dropping one layer on a link and dropping the next.
const DROP_INTERVAL: Duration = Duration::from_millis(500);
/// The time between adding one layer and adding the next starts at this value, and never falls
/// below it.
const MIN_ADD_INTERVAL: Duration = Duration::from_secs(5);
/// The time between adding one layer and adding the next never grows beyond this value.
const MAX_ADD_INTERVAL: Duration = Duration::from_secs(80);
/// Congestion this soon after a layer was added is blamed on that layer.
const DETECT_PERIOD: Duration = Duration::from_secs(5);
/// The factor for the time between additions, after an added layer has caused congestion (α).
const ALPHA: f64 = 2.0;
/// The factor for the time between additions, after an added layer has fitted (β).
const BETA: f64 = 0.75;

/// A stream at one output, to which a layer could be added or from which one could be dropped.
struct Candidate<'a> {
    /// The highest layer that the output forwards now.
    layer: Layer,
    /// The highest layer that is both wanted and available.
    ceiling: Layer,
    /// The highest layer that the source sends.
    top: Layer,
    branch: &'a mut Branch,
}

/// The state that `stepwise` keeps for one output.
#[derive(Debug)]
pub(super) struct Stepwise {
    pub(super) add_interval: Duration,
    last_drop: Option<Time>,
    last_add: Option<Time>,
    /// Whether it is still open if the layer that was added last fits.
    on_trial: bool,
}

impl Default for Stepwise {
    fn default() -> Self {
        Self { add_interval: MIN_ADD_INTERVAL, last_drop: None, last_add: None, on_trial: false }
    }
}

impl Stepwise {
    /// Adds or drops a layer on `slot` if the link's average queue calls for it. Returns whether it
    /// did.
    pub(super) fn handle_queue<'a>(
        &mut self,
        now: Time,
        link: &Monitor,
        slot: Slot,
        flows: impl Iterator<Item = &'a mut Flow>,
    ) -> bool {
        let waited = |last: Option<Time>, period| last.is_none_or(|last| now - last >= period);
        if waited(self.last_add, DETECT_PERIOD) {
            self.judge(BETA);
        }
        let branches = flows.filter_map(|flow| {
            let (available, top) = (flow.available(), flow.top);
            let branch = flow.branches.get_mut(&slot).filter(|branch| !branch.is_pinned())?;
            let ceiling = branch.ceiling().min(available);
            Some(Candidate { layer: branch.allowed.layer.min(ceiling), ceiling, top, branch })
        });
        if link.is_congested() {
            self.handle_congestion();
            if waited(self.last_drop, DROP_INTERVAL)
                && let Some(Candidate { layer, branch, .. }) = branches.max_by_key(|it| it.layer)
                && layer > Layer::BASE
            {
                branch.allowed = Limit::whole(layer.below());
                self.last_drop = Some(now);
                return true;
            }
        } else if link.is_unloaded()
            && waited(self.last_add, self.add_interval)
            && let Some(Candidate { layer, top, branch, .. }) =
                branches.filter(|it| it.layer < it.ceiling).min_by_key(|it| it.layer)
        {
            let layer = layer.above();
            branch.allowed = if layer < top { Limit::whole(layer) } else { Limit::OPEN };
            (self.last_add, self.on_trial) = (Some(now), true);
            return true;
        }
        false
    }

    /// Notes congestion on this link or further downstream.
    pub(super) fn handle_congestion(&mut self) {
        self.judge(ALPHA);
    }

    /// Ends the trial of the layer that was added last, and scales the time between additions by
    /// `factor`.
    fn judge(&mut self, factor: f64) {
        if std::mem::take(&mut self.on_trial) {
            let interval = self.add_interval.mul_f64(factor);
            self.add_interval = interval.clamp(MIN_ADD_INTERVAL, MAX_ADD_INTERVAL);
        }
    }
}
