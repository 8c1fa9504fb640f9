//! How a flow's quality grows with its rate, as far as its server's statements have shown.

use std::ops::RangeInclusive;

use router_common::units::Rate;

use super::message::Psnr;

/// The slope that is assumed without evidence, in decibels for each factor of e in rate. It is
/// about 4 dB for twice the rate, as is usual for H.264.
const USUAL_SLOPE: f64 = 6.0;
/// The slopes that a scene can have. A change that shows another slope is a change of scene.
const SLOPES: RangeInclusive<f64> = 2.5..=30.0;
/// The weight of [`USUAL_SLOPE`] in the estimate: as much as one observed change of rate by about
/// 15%.
const USUAL_WEIGHT: f64 = 0.02;
/// A GOP whose rate differs from the last by less than this fraction is left out of the estimate,
/// since its quality differs mostly by content.
const LEAST_CHANGE: f64 = 0.05;
/// A slope flatter than the usual one is trusted for this many decibels on either side of the latest
/// statement. Further away, an error in it would make a grant several times too high or too low.
const NEARBY: f64 = 1.5;
/// The factor by which the weight of earlier observations falls with each new one.
const MEMORY: f64 = 0.7;

/// A flow's quality as a straight line over the logarithm of its rate. The line runs through the
/// latest statement, and so moves at once when the scene changes. Its slope is a least-squares fit to
/// the changes from one group of pictures (GOP) to the next.
#[derive(Clone, Copy, Debug)]
pub(super) struct Curve {
    /// The rate and the quality in the latest statement.
    latest: (Rate, Psnr),
    /// The rate and the quality that were stated when the last GOP ended.
    last_gop: (Rate, Psnr),
    /// The weighted sum of each change in the logarithm of the rate, times the change in decibels.
    products: f64,
    /// The weighted sum of the squares of the changes in the logarithm of the rate.
    squares: f64,
}

impl Curve {
    pub(super) fn new(point: (Rate, Psnr)) -> Self {
        Self { latest: point, last_gop: point, products: 0.0, squares: 0.0 }
    }

    /// Moves the line so that it runs through `point`.
    pub(super) fn move_to(&mut self, point: (Rate, Psnr)) {
        self.latest = point;
    }

    /// Learns the slope from how the line's point has moved since the GOP before.
    pub(super) fn end_gop(&mut self) {
        let (rate, psnr) = self.latest;
        let (old_rate, old_psnr) = std::mem::replace(&mut self.last_gop, self.latest);
        let change = (rate.0 as f64 / old_rate.0 as f64).ln();
        let gain = psnr.decibels() - old_psnr.decibels();
        if change.abs() >= LEAST_CHANGE && SLOPES.contains(&(gain / change)) {
            self.products = MEMORY * self.products + change * gain;
            self.squares = MEMORY * self.squares + change * change;
        }
    }

    /// The estimated gain in decibels for each factor of e in rate.
    pub(super) fn slope(&self) -> f64 {
        (self.products + USUAL_WEIGHT * USUAL_SLOPE) / (self.squares + USUAL_WEIGHT)
    }

    /// The rate at which the flow is expected to have a quality of `decibels`.
    pub(super) fn rate_for(&self, decibels: f64) -> Rate {
        let (rate, psnr) = self.latest;
        let gain = decibels - psnr.decibels();
        let near = gain.clamp(-NEARBY, NEARBY);
        rate.scaled((near / self.slope() + (gain - near) / self.slope().max(USUAL_SLOPE)).exp())
    }
}
