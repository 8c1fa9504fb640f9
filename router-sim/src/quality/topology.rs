//! The links and the videos of an experiment on picture quality.

use std::ops::Range;

use router_common::units::Rate;

/// A narrow link from one router to another. Routers are named by their indices.
#[derive(Clone, Copy)]
pub(super) struct Bottleneck {
    /// The router that sends onto the link.
    pub(super) from: usize,
    /// The router that the link leads to.
    pub(super) to: usize,
    /// The link's rate in Mbit/s.
    pub(super) megabits: f64,
}

impl Bottleneck {
    pub(super) fn rate(&self) -> Rate {
        Rate((self.megabits * 1e6) as u64)
    }
}

/// A video's picture quality (PSNR) as a straight line over its bit rate.
#[derive(Clone, Copy)]
pub(super) struct QualityLine {
    /// The PSNR in dB at which the line meets a rate of zero.
    pub(super) base: f64,
    /// The dB that each further Mbit/s adds.
    pub(super) slope: f64,
}

/// One video from its own server to its own client.
#[derive(Clone)]
pub(super) struct Video {
    /// The indices of the bottlenecks that the video crosses, from its server on.
    pub(super) links: Vec<usize>,
    pub(super) quality: QualityLine,
    /// The seconds during which the video is sent.
    pub(super) during: Range<f64>,
}

impl Video {
    /// Returns the video's PSNR at a rate of `bits` per second.
    pub(super) fn decibels_at(&self, bits: f64) -> f64 {
        self.quality.base + self.quality.slope * bits / 1e6
    }

    /// Returns the rate in bit/s at which the video has a PSNR of `decibels`.
    pub(super) fn rate_for(&self, decibels: f64) -> f64 {
        (decibels - self.quality.base) / self.quality.slope * 1e6
    }
}

/// A tree of bottlenecks, and the videos that cross it.
pub(super) struct Topology {
    pub(super) links: Vec<Bottleneck>,
    pub(super) videos: Vec<Video>,
    /// The second at which a run ends.
    pub(super) end: f64,
}
