//! How a flow's quality grows with its rate, as far as its own groups of pictures (GOPs) have
//! shown.

use std::ops::RangeInclusive;

use router_common::units::Rate;

use super::message::Psnr;

/// The slope that is assumed without evidence, in decibels for each factor of e in rate. It is
/// about 4 dB for twice the rate, as is usual for H.264.
const USUAL_SLOPE: f64 = 6.0;
/// The range to which the estimated slope is held, since a change of content can look like any
/// slope.
const SLOPES: RangeInclusive<f64> = 2.5..=30.0;
/// The weight of [`USUAL_SLOPE`] in the estimate: as much as one observed change of rate by about
/// 15%.
const USUAL_WEIGHT: f64 = 0.02;
/// A GOP whose rate differs from the last by less than this fraction is left out of the estimate,
/// since its quality differs mostly by content.
const LEAST_CHANGE: f64 = 0.05;
/// The factor by which the weight of earlier observations falls with each new one.
const MEMORY: f64 = 0.7;

/// A flow's quality as a straight line over the logarithm of its rate. The line runs through the
/// latest GOP, and its slope is a least-squares fit to the changes from GOP to GOP.
#[derive(Clone, Copy, Debug)]
pub(super) struct Curve {
    /// The rate of the latest GOP.
    rate: Rate,
    /// The quality of the latest GOP.
    psnr: Psnr,
    /// The weighted sum of each change in the logarithm of the rate, times the change in decibels.
    products: f64,
    /// The weighted sum of the squares of the changes in the logarithm of the rate.
    squares: f64,
}

impl Curve {
    pub(super) fn new((rate, psnr): (Rate, Psnr)) -> Self {
        Self { rate, psnr, products: 0.0, squares: 0.0 }
    }

    pub(super) fn record(&mut self, (rate, psnr): (Rate, Psnr)) {
        let change = (rate.0 as f64 / self.rate.0 as f64).ln();
        if change.abs() >= LEAST_CHANGE {
            self.products =
                MEMORY * self.products + change * (psnr.decibels() - self.psnr.decibels());
            self.squares = MEMORY * self.squares + change * change;
        }
        (self.rate, self.psnr) = (rate, psnr);
    }

    /// The estimated gain in decibels for each factor of e in rate.
    pub(super) fn slope(&self) -> f64 {
        let slope = (self.products + USUAL_WEIGHT * USUAL_SLOPE) / (self.squares + USUAL_WEIGHT);
        slope.clamp(*SLOPES.start(), *SLOPES.end())
    }

    /// The rate at which the flow is expected to have a quality of `decibels`.
    pub(super) fn rate_for(&self, decibels: f64) -> Rate {
        self.rate.scaled(((decibels - self.psnr.decibels()) / self.slope()).exp())
    }
}
