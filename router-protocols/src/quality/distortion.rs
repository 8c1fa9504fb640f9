//! How far decoded pictures are from their originals.

use super::message::Psnr;

/// The squared error of any number of 8-bit samples.
#[derive(Clone, Copy, Debug, Default)]
pub struct Distortion {
    squares: u64,
    samples: u64,
}

impl Distortion {
    /// Adds a row of samples. If one slice is longer than the other, as with padding, its rest is
    /// left out.
    pub fn add(&mut self, original: &[u8], decoded: &[u8]) {
        let square = |(a, b): (&u8, &u8)| u64::from(a.abs_diff(*b)).pow(2);
        self.squares += original.iter().zip(decoded).map(square).sum::<u64>();
        self.samples += original.len().min(decoded.len()) as u64;
    }

    /// Adds all samples of `other`.
    pub fn merge(&mut self, other: Self) {
        (self.squares, self.samples) = (self.squares + other.squares, self.samples + other.samples);
    }

    /// The peak signal-to-noise ratio over all samples that have been added, if there are any.
    pub fn psnr(&self) -> Option<Psnr> {
        let mean = self.squares as f64 / self.samples as f64;
        (self.samples > 0).then(|| Psnr::from_decibels(10.0 * (255.0 * 255.0 / mean).log10()))
    }
}
