//! What the frames of the present scene cost and how good they look, at any quantiser.
//!
//! Quantisers are fractions here, and are those of predicted frames. A key frame's own quantiser is
//! lower by [`KEY_OFFSET`].

use std::collections::VecDeque;

use super::picture::FrameKind;

/// A key frame is encoded this much finer than the frames around it, since they inherit its detail.
const KEY_OFFSET: f64 = 2.0;
/// The rise in the quantiser that halves the size of a key frame.
const KEY_HALVING: f64 = 7.0;
/// The rise in the quantiser that halves the size of a predicted frame.
const PREDICTED_HALVING: f64 = 5.5;
/// The PSNR that one step of the quantiser costs.
pub(super) const DECIBELS_PER_STEP: f64 = 0.7;
/// The size of a predicted frame, as a part of the key frame's, until one has been seen.
const USUAL_PREDICTED: f64 = 0.2;
/// A predicted frame stands out if it has this many times the size of the largest recent one, and
/// this part of a key frame's size.
const OUTSTANDING: (f64, f64) = (3.0, 0.25);
/// A picture looks different if its PSNR is this many decibels from that of all recent ones.
const DIFFERENT_DECIBELS: f64 = 3.0;
/// Above this PSNR all pictures count as alike, since a few wrong pixels then make many decibels.
const FLAWLESS: f64 = 55.0;

/// One encoded frame, as far as the model cares.
#[derive(Clone, Copy, Debug)]
pub(super) struct Sample {
    pub(super) kind: FrameKind,
    pub(super) quantiser: f64,
    /// The frame's bytes on the link, beyond those that even a blank picture takes.
    pub(super) bytes: f64,
    pub(super) decibels: f64,
}

impl Sample {
    /// The size that the frame would have at a quantiser of zero.
    fn cost(&self) -> f64 {
        self.bytes.max(1.0) / shrinking(self.kind, self.quantiser)
    }
}

/// How much lower than the common quantiser that of a frame of this `kind` is.
pub(super) fn offset(kind: FrameKind) -> f64 {
    if kind == FrameKind::Key { KEY_OFFSET } else { 0.0 }
}

/// The size of a frame at `quantiser`, as a part of its size at a quantiser of zero.
fn shrinking(kind: FrameKind, quantiser: f64) -> f64 {
    let halving = if kind == FrameKind::Key { KEY_HALVING } else { PREDICTED_HALVING };
    (-quantiser / halving).exp2()
}

/// A model of the frames since the last change of scene. A cost is the size that a frame would have
/// at a quantiser of zero.
#[derive(Clone, Debug)]
pub(super) struct Scene {
    /// The cost of the latest key frame.
    key: f64,
    /// The costs of the latest predicted frames, the oldest first.
    predicted: VecDeque<f64>,
    /// The PSNR that each of the latest pictures would have at a quantiser of zero, the oldest first.
    fidelities: VecDeque<f64>,
    /// The same for the latest key frame, which often looks much better than the frames after it.
    key_fidelity: f64,
    /// How many frames are remembered.
    memory: usize,
    /// The quantiser to which the latest picture owes its quality. It lags behind that of the latest
    /// frame, since a predicted frame keeps most of the picture before it.
    pub(super) quantiser: f64,
    /// The PSNR of the latest picture.
    pub(super) decibels: f64,
}

impl Scene {
    /// A scene whose `first` frame has little to predict from, and so tells what a key frame costs.
    pub(super) fn new(first: Sample, memory: usize) -> Self {
        Self {
            key: Sample { kind: FrameKind::Key, ..first }.cost(),
            predicted: VecDeque::new(),
            fidelities: VecDeque::new(),
            key_fidelity: first.decibels + DECIBELS_PER_STEP * first.quantiser,
            memory,
            quantiser: first.quantiser,
            decibels: first.decibels,
        }
    }

    /// The scene that starts with the `first` frame that stands out from this one. The frame may
    /// show a new picture, or only the start of a movement.
    pub(super) fn followed_by(&self, first: Sample) -> Self {
        let next = Self::new(first, self.memory);
        Self { key: next.key.max(self.key), ..next }
    }

    pub(super) fn record(&mut self, sample: Sample) {
        (self.quantiser, self.decibels) = (self.quantiser_after(sample), sample.decibels);
        let fidelity = self.decibels + DECIBELS_PER_STEP * self.quantiser;
        self.fidelities.push_back(fidelity);
        match sample.kind {
            FrameKind::Key => (self.key, self.key_fidelity) = (sample.cost(), fidelity),
            FrameKind::Predicted => self.predicted.push_back(sample.cost()),
        }
        for latest in [&mut self.predicted, &mut self.fidelities] {
            latest.drain(..latest.len().saturating_sub(self.memory));
        }
    }

    /// The bytes that a frame is expected to have at `quantiser`.
    pub(super) fn bytes(&self, kind: FrameKind, quantiser: f64) -> f64 {
        let cost = match kind {
            FrameKind::Key => self.key,
            FrameKind::Predicted if self.predicted.is_empty() => {
                USUAL_PREDICTED * self.bytes(FrameKind::Key, self.quantiser)
                    / shrinking(kind, self.quantiser)
            }
            // The mean alone would be slow to notice that a scene has come to rest.
            FrameKind::Predicted => {
                let mean = self.predicted.iter().sum::<f64>() / self.predicted.len() as f64;
                mean.min(self.highest_cost(self.memory.div_ceil(2)))
            }
        };
        cost * shrinking(kind, quantiser)
    }

    /// The highest cost among the latest `count` predicted frames.
    fn highest_cost(&self, count: usize) -> f64 {
        self.predicted.iter().rev().take(count).copied().fold(0.0, f64::max)
    }

    /// The quantiser of the picture after `sample`, which renews as much of it as it has of a key
    /// frame's size.
    fn quantiser_after(&self, sample: Sample) -> f64 {
        let renewed = match sample.kind {
            FrameKind::Key => 1.0,
            FrameKind::Predicted => sample.bytes / self.bytes(FrameKind::Key, sample.quantiser),
        };
        self.quantiser + renewed.min(1.0) * (sample.quantiser - self.quantiser)
    }

    /// The PSNR that a key frame would have at `quantiser`.
    pub(super) fn key_decibels(&self, quantiser: f64) -> f64 {
        self.key_fidelity - DECIBELS_PER_STEP * quantiser
    }

    /// Whether `sample` looks far better or far worse than any recent picture would have in its place.
    pub(super) fn looks_different(&self, sample: Sample) -> bool {
        let lost = DECIBELS_PER_STEP * self.quantiser_after(sample);
        let gains = || {
            let recent = self.fidelities.iter().chain([&self.key_fidelity]);
            recent.map(|it| sample.decibels.min(FLAWLESS) - (it - lost).min(FLAWLESS))
        };
        gains().all(|gain| gain > DIFFERENT_DECIBELS)
            || gains().all(|gain| gain < -DIFFERENT_DECIBELS)
    }

    /// Whether `sample` is far too large to belong to this scene.
    pub(super) fn stands_out(&self, sample: Sample) -> bool {
        let (times_largest, part_of_key) = OUTSTANDING;
        sample.kind == FrameKind::Predicted
            && !self.predicted.is_empty()
            && sample.cost() > times_largest * self.highest_cost(self.memory)
            && sample.bytes > part_of_key * self.bytes(FrameKind::Key, sample.quantiser)
    }
}
