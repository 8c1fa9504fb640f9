//! How a flow's quality grows with its rate, as far as its own GOPs have shown.

use std::ops::RangeInclusive;

use router_common::units::Rate;

use super::message::Psnr;

/// In decibels for each factor of e in rate: about 4 dB for twice the rate, as is usual for H.264.
const USUAL_SLOPE: f64 = 6.0;
/// A change of content can pass for any slope, so the estimate is held to these.
const SLOPES: RangeInclusive<f64> = 2.5..=30.0;
/// The usual slope weighs as much as one change of rate by about 15%.
const USUAL_WEIGHT: f64 = 0.02;
/// A GOP whose rate has changed by less tells only of the content.
const LEAST_CHANGE: f64 = 0.05;
/// How much of the earlier evidence each new piece leaves.
const MEMORY: f64 = 0.7;

/// A line through the latest GOP, in decibels over the logarithm of the rate.
#[derive(Clone, Copy, Debug)]
pub(super) struct Curve {
    /// The rate of the latest GOP.
    rate: Rate,
    /// The quality of the latest GOP.
    psnr: Psnr,
    /// The sums of a least-squares fit to the changes from GOP to GOP.
    products: f64,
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

    pub(super) fn slope(&self) -> f64 {
        let slope = (self.products + USUAL_WEIGHT * USUAL_SLOPE) / (self.squares + USUAL_WEIGHT);
        slope.clamp(*SLOPES.start(), *SLOPES.end())
    }

    pub(super) fn rate_for(&self, decibels: f64) -> Rate {
        self.rate.scaled(((decibels - self.psnr.decibels()) / self.slope()).exp())
    }
}
