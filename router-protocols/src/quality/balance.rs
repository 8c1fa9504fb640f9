//! Makes the flows on a link look equally good on average, where they cannot at every moment.
//!
//! A black screen is flawless at any rate, and a new scene takes a moment to get its rate. A flow that
//! has looked better than the link's level is therefore given a little less for a while, and one that
//! has looked worse a little more.

use std::f64::consts::LN_10;
use std::time::Duration;

use router_common::units::Time;

use super::Flow;

/// The time constant with which a flow's lead or lag is made up for.
const MAKING_UP: Duration = Duration::from_millis(2500);
/// The time constant with which it is forgotten.
const FORGETTING: Duration = Duration::from_secs(30);
/// The most decibels by which a flow is held above or below the level.
const MOST_OFFSET: f64 = 4.0;
/// The time constant over which the error at the link's level is averaged.
const AVERAGING: Duration = Duration::from_secs(4);
/// One step counts for no more than this time, since nothing is known of a pause.
const LONGEST_STEP: Duration = Duration::from_millis(200);

/// Compares the flows of one link with its level. It adds up squared errors, not decibels, as the
/// PSNR of a whole video does.
#[derive(Debug, Default)]
pub(super) struct Balance {
    last_step: Time,
    /// The mean squared error that the link's level has lately stood for.
    usual_error: Option<f64>,
}

impl Balance {
    /// Moves the offsets of `flows` on. `level` is that of the link with the ID `tag`, if it is full.
    pub(super) fn step(
        &mut self,
        now: Time,
        tag: u16,
        level: Option<f64>,
        flows: &mut [&mut Flow],
    ) {
        let time = (now - std::mem::replace(&mut self.last_step, now)).min(LONGEST_STEP);
        for flow in flows.iter_mut() {
            flow.offset *= 1.0 - time.div_duration_f64(FORGETTING);
        }
        let Some(fair) = level.map(squared_error) else { return };
        // The usual error must not lag far behind a level that falls, or it would magnify the differences.
        let old = self.usual_error.unwrap_or(fair);
        let usual = (old + (fair - old) * time.div_duration_f64(AVERAGING)).max(fair / 2.0);
        self.usual_error = Some(usual);
        for flow in flows.iter_mut() {
            // An offset stands for a sum of errors, which is worth fewer decibels among larger errors.
            flow.offset = (flow.offset * old / usual).clamp(-MOST_OFFSET, MOST_OFFSET);
        }
        for flow in flows.iter_mut().filter(|flow| flow.is_balanced(now)) {
            // What another link does to a flow is not this link's to make up for.
            let held_here = flow.statement.filter(|it| it.tightest == tag);
            let Some((_, psnr)) = held_here.and_then(|it| it.last) else { continue };
            let lag = 10.0 / LN_10 * (squared_error(psnr.decibels()) - fair) / usual;
            let offset = flow.offset + lag * time.div_duration_f64(MAKING_UP);
            flow.offset = offset.clamp(-MOST_OFFSET, MOST_OFFSET);
        }
    }
}

/// The mean squared error of a picture with a PSNR of `decibels`, as a part of the peak's square.
fn squared_error(decibels: f64) -> f64 {
    10_f64.powf(-decibels / 10.0)
}
