//! `policy = "direct"`: grants each flow the rate at which all on a link look equally good.
//!
//! A flow that another link holds lower counts with that rate. As every router does the same, the
//! qualities become max-min fair over all links.

use std::time::Duration;

use router_common::units::{Rate, Time};

use super::Flow;
use crate::link::Monitor;

/// Short of all, for the encoders' errors.
const USE: f64 = 0.975;
/// How quickly a queue is drained.
const DRAINING: Duration = Duration::from_secs(2);
/// No flow is granted less, so that it stays heard.
const LEAST_GRANT: Rate = Rate::kbit(24);
/// A flow that another link lets go rises by up to this part at once on a link with nothing to spare.
const RELEASE: f64 = 0.25;
const HIGHEST_DECIBELS: f64 = 200.0;

/// What a flow would take of one link.
struct Claim<'a> {
    flow: &'a Flow,
    /// What it gets until it has shown its quality.
    equal_part: Rate,
    ceiling: Rate,
    /// What something else holds it to.
    elsewhere: Option<Rate>,
}

impl Claim<'_> {
    fn deserved(&self, decibels: f64) -> Rate {
        let rate = self.flow.curve.map_or(self.equal_part, |curve| curve.rate_for(decibels));
        rate.min(self.ceiling).max(LEAST_GRANT)
    }

    fn taken(&self, decibels: f64) -> Rate {
        if self.flow.is_unruly || self.flow.statement.is_none() {
            return self.flow.passed();
        }
        self.deserved(decibels).min(self.elsewhere.unwrap_or(Rate(u64::MAX)))
    }
}

/// Shares out the link that servers know as `tag`, and returns the quality that it has room for.
pub(super) fn allocate(
    now: Time,
    tag: u16,
    link: &Monitor,
    flows: &mut [&mut Flow],
) -> Option<f64> {
    let capacity = link.capacity()?;
    // Files, TCP and upper layers make way, up to half of what the fixed traffic leaves.
    let (fixed, elastic) = link.beside_flows();
    let rest = capacity.scaled(USE) - fixed;
    let drained =
        if elastic > rest.scaled(0.05) { Rate::ZERO } else { Rate::of(link.queue(), DRAINING) };
    let budget = (rest - elastic - drained).max(rest.scaled(0.5));
    let claim = |flow| Claim {
        flow,
        equal_part: Rate(budget.0 / flows.len() as u64),
        ceiling: Flow::ceiling(flow, capacity).min(budget),
        elsewhere: flow.statement.filter(|it| it.tightest != tag).map(|it| it.allowed),
    };
    let claims: Vec<Claim<'_>> = flows.iter().map(|flow| claim(flow)).collect();
    let total = |decibels| claims.iter().map(|claim| claim.taken(decibels)).sum::<Rate>();
    let (mut fits, mut too_high) = (0.0, HIGHEST_DECIBELS);
    while too_high - fits > 0.001 {
        let middle = f64::midpoint(fits, too_high);
        *(if total(middle) <= budget { &mut fits } else { &mut too_high }) = middle;
    }
    let spare = budget - total(fits);
    let grant = |claim: &Claim<'_>| match claim.elsewhere.filter(|_| claim.flow.curve.is_some()) {
        // The others have been given its part, and need a moment to hand that back.
        Some(held) => claim.deserved(fits).min(held + spare.max(held.scaled(RELEASE))),
        None => claim.deserved(fits),
    };
    let grants: Vec<Rate> = claims.iter().map(grant).collect();
    flows.iter_mut().zip(grants).for_each(|(flow, rate)| flow.grant(now, rate));
    (too_high < HIGHEST_DECIBELS).then_some(fits)
}
