//! `policy = "direct"`: grants each flow the rate at which all on a link look equally good.
//!
//! A flow that another link holds to a lower rate counts with that rate. Because every router
//! follows this rule, the qualities become max-min fair over all links.

use std::time::Duration;

use router_common::units::Rate;

use super::Flow;
use crate::link::{Competition, Monitor};

/// The part of a link's capacity that is shared out. The rest absorbs the encoders' errors.
const USE: f64 = 0.975;
/// The grants are lowered enough to drain the link's queue within this time.
const DRAINING: Duration = Duration::from_secs(2);
/// No flow is granted less than this rate, so that its statements keep arriving.
const LEAST_GRANT: Rate = Rate::kbit(24);
/// Nor is a flow granted less than this, if the link has as much for each flow. It is the rate below
/// which `weir video send` does not go by default.
const USUAL_LEAST_GRANT: Rate = Rate::kbit(50);
/// When another link stops holding a flow back, the flow may rise by this part at once, even on a
/// link with nothing to spare.
const RELEASE: f64 = 0.25;
/// The upper end of the search for a quality. A link that has room for this quality is not full.
const HIGHEST_DECIBELS: f64 = 200.0;

/// How a link is shared out.
pub(super) struct Allocation {
    /// The quality in decibels that the link has room for, if the link is full.
    pub(super) level: Option<f64>,
    /// The rate of each flow, in the order of the flows.
    pub(super) grants: Vec<Rate>,
}

/// What a flow would take of one link.
struct Claim<'a> {
    flow: &'a Flow,
    /// The rate that the flow gets until its server has stated a quality.
    equal_part: Rate,
    /// The least that the flow gets, however good it looks.
    floor: Rate,
    /// The most that the flow may have on this link.
    ceiling: Rate,
    /// The rate to which another link, or the server itself, holds the flow.
    elsewhere: Option<Rate>,
}

impl Claim<'_> {
    /// The rate at which the flow would reach its quality, if the link offered one of `decibels`.
    fn deserved(&self, decibels: f64) -> Rate {
        let decibels = decibels + self.flow.offset;
        let rate = self.flow.curve.map_or(self.equal_part, |curve| curve.rate_for(decibels));
        rate.max(self.floor).min(self.ceiling).max(LEAST_GRANT)
    }

    /// The rate that the flow would really send if the link offered a quality of `decibels`.
    fn taken(&self, decibels: f64) -> Rate {
        if self.flow.is_unruly || self.flow.statement.is_none() {
            return self.flow.passed();
        }
        self.deserved(decibels).min(self.elsewhere.unwrap_or(Rate(u64::MAX)))
    }
}

/// Shares out the link that servers know as `tag`, and notes each flow's equal part in the flow.
pub(super) fn allocate(
    tag: u16,
    link: &Monitor,
    capacity: Rate,
    flows: &mut [&mut Flow],
) -> Allocation {
    // Files, TCP and upper layers make way, up to half of what the fixed traffic leaves.
    let Competition { fixed, adaptive: elastic } = link.mix().competition_for_quality_flows();
    let rest = capacity.scaled(USE) - fixed;
    let drained =
        if elastic > rest.scaled(0.05) { Rate::ZERO } else { Rate::of(link.queue(), DRAINING) };
    let budget = (rest - elastic - drained).max(rest.scaled(0.5));
    let equal_part = Rate(budget.0 / flows.len() as u64);
    flows.iter_mut().for_each(|flow| flow.share = equal_part.min(flow.ceiling(capacity)));
    // Every frame of every flow comes before equal pictures, if the link has room for that.
    let least = |flow: &Flow| flow.least_rate().unwrap_or_default().max(USUAL_LEAST_GRANT);
    let has_room = flows.iter().map(|flow| least(flow)).sum::<Rate>() <= budget;
    let claim = |flow| Claim {
        flow,
        equal_part,
        floor: if has_room { least(flow) } else { least(flow).min(equal_part) },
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
        // The other flows have been given this flow's part, and need a moment to hand it back.
        Some(held) => claim.deserved(fits).min(held + spare.max(held.scaled(RELEASE))),
        None => claim.deserved(fits),
    };
    let level = (too_high < HIGHEST_DECIBELS).then_some(fits);
    Allocation { level, grants: claims.iter().map(grant).collect() }
}
