//! `policy = "stepwise"`: the paper's filtering algorithm (§3.4), one layer at a time.

use std::time::Duration;

use router_common::interface::Slot;
use router_common::layered::{Layer, Limit};
use router_common::units::Time;

use super::flow::Flow;
use crate::link::Monitor;

const DROP_INTERVAL: Duration = Duration::from_millis(500);
const MIN_ADD_INTERVAL: Duration = Duration::from_secs(5);
const MAX_ADD_INTERVAL: Duration = Duration::from_secs(80);
/// Congestion this soon after an ADD is blamed on it.
const DETECT_PERIOD: Duration = Duration::from_secs(5);
/// What the add interval is multiplied by after an ADD that failed (α) or held (β).
const ALPHA: f64 = 2.0;
const BETA: f64 = 0.75;

/// The state of one output.
#[derive(Debug)]
pub(super) struct Stepwise {
    pub(super) add_interval: Duration,
    last_drop: Option<Time>,
    last_add: Option<Time>,
    /// Whether the last ADD has yet to be judged.
    on_trial: bool,
}

impl Default for Stepwise {
    fn default() -> Self {
        Self { add_interval: MIN_ADD_INTERVAL, last_drop: None, last_add: None, on_trial: false }
    }
}

impl Stepwise {
    /// Looks at the average queue of `slot`. Returns whether it made a step.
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
            Some((branch.allowed.layer.min(ceiling), ceiling, top, branch))
        });
        if link.is_congested() {
            self.handle_congestion();
            if waited(self.last_drop, DROP_INTERVAL)
                && let Some((layer, .., branch)) = branches.max_by_key(|&(layer, ..)| layer)
                && layer > Layer::BASE
            {
                branch.allowed = Limit::whole(layer.below());
                self.last_drop = Some(now);
                return true;
            }
        } else if link.is_unloaded()
            && waited(self.last_add, self.add_interval)
            && let Some((layer, _, top, branch)) = branches
                .filter(|&(layer, ceiling, ..)| layer < ceiling)
                .min_by_key(|&(layer, ..)| layer)
        {
            let layer = layer.above();
            branch.allowed = if layer < top { Limit::whole(layer) } else { Limit::OPEN };
            (self.last_add, self.on_trial) = (Some(now), true);
            return true;
        }
        false
    }

    /// Notes congestion, here or further down.
    pub(super) fn handle_congestion(&mut self) {
        self.judge(ALPHA);
    }

    fn judge(&mut self, factor: f64) {
        if std::mem::take(&mut self.on_trial) {
            let interval = self.add_interval.mul_f64(factor);
            self.add_interval = interval.clamp(MIN_ADD_INTERVAL, MAX_ADD_INTERVAL);
        }
    }
}
