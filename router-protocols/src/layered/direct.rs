//! `policy = "direct"`: gives each stream its max-min fair part of what the link has to spare.

use std::collections::BTreeMap;
use std::time::Duration;

use router_common::layered::{Layer, Limit, StreamKey};
use router_common::maps::{CutSettings, Slot};
use router_common::units::{Rate, Time};

use super::budgets::Budgets;
use super::fair::{self, Claim};
use super::flow::Flow;
use crate::link::{Monitor, Steering};

/// A link counts as sufficient once it has not been short of rate or of buffer for this long.
const SHORTAGE_MEMORY: Duration = Duration::from_secs(30);
/// The wait until a link counts as sufficient doubles each time that a sufficient link overflows,
/// up to this limit.
const LONGEST_SHORTAGE_MEMORY: Duration = Duration::from_secs(600);
/// A shortage starts only when the streams are measured at more than this many times the room on
/// the link. One extra key frame in the measuring window causes an error of this size.
const RATE_TOLERANCE: f64 = 1.1;

/// The state that `direct` keeps for one output.
#[derive(Debug, Default)]
pub(super) struct Direct {
    /// Whether the link held some stream below its wanted layers when it was last shared out.
    is_thinning: bool,
    /// Whether the base layers did not all fit when their budgets were last worked out.
    is_overloaded: bool,
    pub(super) budgets: Budgets,
    /// When the streams last did not fit with all their layers, or the queue overflowed.
    last_shortage: Option<Time>,
    /// How often the link has overflowed while it counted as sufficient.
    relapses: u32,
    /// Whether all streams have long fitted the link without an overflow. The data plane is told
    /// this as [`CutSettings::is_sufficient`].
    is_sufficient: bool,
}

impl Direct {
    /// Shares out the link of `slot`.
    ///
    /// Thinning starts only once the data plane has had to drop upper layers early. Until then the
    /// streams evidently fit, whatever a rate measured over their first few frames may suggest.
    pub(super) fn allocate(
        &mut self,
        now: Time,
        slot: Slot,
        monitor: &mut Monitor,
        flows: &mut BTreeMap<StreamKey, Flow>,
    ) {
        let (has_dropped_early, has_overflowed) =
            (monitor.take_early_drop(), monitor.take_overflow());
        let offered = flows.values().map(|flow| flow.offered_rate(now, slot)).sum();
        self.follow_shortage(now, offered, monitor, has_overflowed);
        if has_overflowed || has_dropped_early || self.is_overloaded {
            self.is_overloaded = self.budgets.allocate(now, slot, monitor, flows.values_mut());
        }
        if has_dropped_early || self.is_thinning {
            self.share_upper_layers(slot, monitor, flows.values_mut());
        }
    }

    /// Works out whether the link is sufficient. `offered` is the rate that the streams would take
    /// with all their layers, if that is known yet.
    fn follow_shortage(
        &mut self,
        now: Time,
        offered: Option<Rate>,
        monitor: &Monitor,
        has_overflowed: bool,
    ) {
        self.relapses = self.relapses.saturating_add((self.is_sufficient && has_overflowed).into());
        let memory = SHORTAGE_MEMORY
            .saturating_mul(2_u32.saturating_pow(self.relapses))
            .min(LONGEST_SHORTAGE_MEMORY);
        self.last_shortage.take_if(|at| now - *at > memory);
        let tolerance = if self.last_shortage.is_some() { 1.0 } else { RATE_TOLERANCE };
        let exceeds = offered
            .zip(monitor.base_capacity())
            .is_some_and(|(offered, room)| offered > room.scaled(tolerance));
        if exceeds || has_overflowed {
            self.last_shortage = Some(now);
        }
        self.is_sufficient =
            offered.is_some() && monitor.capacity().is_some() && self.last_shortage.is_none();
    }

    /// Adds this policy's part to what the data plane is told about the link.
    pub(super) fn describe(&self, cutting: &mut CutSettings) {
        cutting.is_sufficient = self.is_sufficient.into();
        if self.budgets.is_futile() {
            cutting.base_room = 0;
        }
    }

    fn share_upper_layers<'a>(
        &mut self,
        slot: Slot,
        monitor: &Monitor,
        flows: impl Iterator<Item = &'a mut Flow>,
    ) {
        let (claims, (pictures, branches)): (Vec<_>, (Vec<_>, Vec<_>)) = flows
            .filter_map(|flow| {
                let pictures = flow.top_picture_layer();
                let branch = flow.branches.get_mut(&slot)?;
                let ceiling = branch.ceiling().min(flow.top);
                let claim = Claim {
                    rates: flow.rates,
                    whole_only: flow.referenced,
                    floor: if branch.is_pinned() { ceiling } else { Layer::BASE },
                    held: branch.allowed.layer,
                    ceiling,
                };
                Some((claim, (pictures, branch)))
            })
            .unzip();
        let Steering { more, less } = monitor.steering();
        let spare = monitor.spare().unwrap_or(Rate(u64::MAX));
        // A layer that cannot be taken in part must fit without the help of an empty queue.
        let share =
            |claims: &[Claim]| fair::share(claims, spare + more - less, more + spare.scaled(0.02));
        let limits = pictures_first(&claims, &pictures, share);
        self.is_thinning = false;
        for ((branch, claim), limit) in branches.into_iter().zip(claims).zip(limits) {
            let is_held_back = limit.layer < claim.ceiling;
            branch.allowed = if is_held_back { limit } else { Limit::OPEN };
            self.is_thinning |= is_held_back;
        }
    }
}

/// Has a link shared out by `share`, so that no stream keeps its null packets while another loses pictures.
/// `pictures` holds the highest layer with pictures for each of the `claims`.
fn pictures_first(
    claims: &[Claim],
    pictures: &[Layer],
    share: impl Fn(&[Claim]) -> Vec<Limit>,
) -> Vec<Limit> {
    let unpadded = |(claim, &top): (&Claim, &Layer)| Claim {
        ceiling: claim.ceiling.min(top).max(claim.floor),
        ..*claim
    };
    let unpadded: Vec<_> = claims.iter().zip(pictures).map(unpadded).collect();
    let limits = share(&unpadded);
    let has_nulls = claims.iter().zip(&unpadded).any(|(claim, it)| claim.ceiling > it.ceiling);
    if !has_nulls || limits.iter().zip(&unpadded).any(|(limit, it)| limit.layer < it.ceiling) {
        return limits;
    }
    let padded = |(claim, unpadded): (&Claim, &Claim)| Claim { floor: unpadded.ceiling, ..*claim };
    share(&claims.iter().zip(&unpadded).map(padded).collect::<Vec<_>>())
}
