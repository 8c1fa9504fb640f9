//! `policy = "stepwise"`: the link states and notices of Nguyen, Kobayashi, Yamaoka and Sakai
//! (§2.3).

use std::cmp::Reverse;
use std::time::Duration;

use router_common::units::Rate;

use super::{Advice, Flow, FlowState};

/// How often a link is checked (the paper's S).
pub(super) const PERIOD: Duration = Duration::from_millis(200);
/// While a link's congestion worsens, the time between checks is halved, down to this value.
const SHORTEST_PERIOD: Duration = Duration::from_millis(50);
/// A link with no more than this many bits per second to spare is stable (the paper's T_h).
const THRESHOLD: i64 = 150_000;

/// The steps by which servers change their rates. Routers and servers have to agree on the steps.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Steps {
    /// The step by which a rate rises (the paper's U).
    pub up: Rate,
    /// The step by which a rate falls (the paper's D).
    pub down: Rate,
}

impl Default for Steps {
    /// The steps that the paper uses.
    fn default() -> Self {
        Self { up: Rate::kbit(10), down: Rate::kbit(100) }
    }
}

/// The state that `stepwise` keeps for one link.
#[derive(Debug)]
pub(super) struct Stepwise {
    pub(super) period: Duration,
    pub(super) state: FlowState,
    /// The spare bits per second at the last check (the paper's B'_r).
    spare: i64,
}

impl Default for Stepwise {
    fn default() -> Self {
        Self { period: PERIOD, state: FlowState::Unsaturated, spare: 0 }
    }
}

impl Stepwise {
    /// Advises the flows of a link that was offered `load` during the last period.
    pub(super) fn check(
        &mut self,
        steps: Steps,
        capacity: Rate,
        load: Rate,
        flows: &mut [&mut Flow],
    ) {
        let spare = capacity.0 as i64 - load.0 as i64;
        let is_worse = self.state == FlowState::Congested && spare <= self.spare;
        (self.state, self.period) = match spare {
            ..=0 if is_worse => (FlowState::Congested, (self.period / 2).max(SHORTEST_PERIOD)),
            ..=0 => (FlowState::Congested, self.period),
            1..=THRESHOLD => (FlowState::Stable, PERIOD),
            _ => (FlowState::Unsaturated, PERIOD),
        };
        self.spare = spare;
        flows.sort_by_key(|flow| {
            Reverse(flow.statement.and_then(|it| it.last).map(|(_, psnr)| psnr))
        });
        let count = flows.len() as u64;
        let lowered = match self.state {
            FlowState::Unsaturated => return self.raise(steps, capacity, flows),
            // The fewest flows N whose steps down outweigh the steps up of the rest: N·D > (count −
            // N)·U.
            FlowState::Stable => count * steps.up.0 / (steps.up + steps.down).0.max(1) + 1,
            FlowState::Congested => count,
        };
        for (rank, flow) in (0..).zip(flows) {
            let is_lowered = rank < lowered || flow.offered() > flow.ceiling(capacity);
            (flow.state, flow.advice) = match is_lowered {
                true => (FlowState::Congested, Some(Advice::Congested)),
                false => (FlowState::Stable, Some(Advice::Stable)),
            };
        }
    }

    /// Advises the flows of a link with room to spare: the worse a flow looks, the more it may
    /// rise. `flows` are sorted by quality, the best first.
    fn raise(&self, steps: Steps, capacity: Rate, flows: &mut [&mut Flow]) {
        let in_state = |state| flows.iter().filter(|flow| flow.state == state).count() as i64;
        let (count, stable, up) =
            (flows.len() as i64, in_state(FlowState::Stable), steps.up.0.max(1) as i64);
        let room = self.spare - THRESHOLD;
        let base = (room - stable * up - count * (count + 1) / 2 * up) / count;
        let mut rank = stable + in_state(FlowState::Congested);
        for flow in flows {
            flow.advice = (std::mem::take(&mut flow.state) == FlowState::Unsaturated).then(|| {
                rank += 1;
                let steps = if base + rank * up <= 0 { 0 } else { rank + base.min(0) / up };
                Advice::Unsaturated {
                    increment: Rate((steps * up) as u64),
                    spare: Rate((room / count) as u64),
                }
            });
            if flow.offered() > flow.ceiling(capacity) {
                flow.advice = Some(Advice::Congested);
            }
        }
    }
}
