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

impl QualityLine {
    /// Returns the PSNR at a rate of `bits` per second.
    pub(super) fn decibels_at(self, bits: f64) -> f64 {
        self.base + self.slope * bits / 1e6
    }

    /// Returns the rate in bit/s that gives a PSNR of `decibels`.
    pub(super) fn rate_for(self, decibels: f64) -> f64 {
        (decibels - self.base) / self.slope * 1e6
    }
}

/// A part of a video, throughout which its quality line stays the same.
#[derive(Clone, Copy)]
pub(super) struct Scene {
    /// The second of the run at which the scene begins.
    pub(super) start: f64,
    pub(super) quality: QualityLine,
}

/// One video from its own server to its own client.
#[derive(Clone)]
pub(super) struct Video {
    /// The indices of the bottlenecks that the video crosses, from its server on.
    pub(super) links: Vec<usize>,
    /// The quality of the first scene.
    pub(super) quality: QualityLine,
    /// The scenes that follow, in order.
    pub(super) scenes: Vec<Scene>,
    /// The seconds during which the video is sent.
    pub(super) during: Range<f64>,
}

impl Video {
    /// Returns the quality of the scene that is shown at `second`.
    pub(super) fn quality_at(&self, second: f64) -> QualityLine {
        self.scenes.iter().rfind(|it| it.start <= second).map_or(self.quality, |it| it.quality)
    }
}

/// A tree of bottlenecks, and the videos that cross it.
pub(super) struct Topology {
    pub(super) links: Vec<Bottleneck>,
    pub(super) videos: Vec<Video>,
    /// The second at which a run ends.
    pub(super) end: f64,
}
