//! What somebody who watches a recording sees: each picture until the next one comes.

use std::fs;
use std::process::Command;
use std::time::Duration;

use anyhow::{Result, ensure};

use crate::clip::decoder;
use crate::encoder::{FRAME_RATE, FRAMES};
use crate::video_job::Reception;
use crate::{Clip, output};

/// The brightness that the screen is taken to show before the first picture.
const GREY: u8 = 128;

/// How good a received clip looks to a viewer.
#[derive(Clone, Copy, Debug)]
pub struct Viewing {
    /// The peak signal-to-noise ratio of the luma against the footage, in dB. It comes from the
    /// mean squared error over the whole clip.
    pub psnr: f64,
    /// The longest time for which one picture stays, intact or not.
    pub longest_freeze: Duration,
}

impl Viewing {
    /// Measures how a `reception` of `clip` looks.
    pub fn of(clip: &Clip, reception: &Reception) -> Result<Self> {
        let (width, height) = clip.footage.size();
        let originals = luma(clip.footage.source())?;
        let is_empty = reception.frames.is_empty();
        let pictures = if is_empty { Vec::new() } else { luma(decoder(&reception.recording))? };
        let pictures: Vec<_> = pictures.chunks(width * height).collect();
        ensure!(pictures.len() == reception.frames.len(), "a recording has decoded in two ways");
        let blank = vec![GREY; width * height];
        let (mut shown, mut held, mut longest, mut error) = (&blank[..], 0, 0, 0);
        for (number, original) in originals.chunks(width * height).enumerate() {
            if let Some(index) = reception.frames.iter().rposition(|frame| frame.number == number) {
                (shown, held) = (pictures[index], 0);
            }
            held += 1;
            longest = longest.max(held);
            error += original
                .iter()
                .zip(shown)
                .map(|(&a, &b)| u64::from(a.abs_diff(b)).pow(2))
                .sum::<u64>();
        }
        let mean_error = error as f64 / (FRAMES * width * height) as f64;
        Ok(Self {
            psnr: 10.0 * (255.0 * 255.0 / mean_error).log10(),
            longest_freeze: Duration::from_secs(longest) / FRAME_RATE as u32,
        })
    }
}

/// Runs an ffmpeg command that lacks an output, and returns the luma planes of all its frames, one
/// after another.
fn luma(mut ffmpeg: Command) -> Result<Vec<u8>> {
    let file = tempfile::NamedTempFile::new()?;
    output(ffmpeg.args(["-pix_fmt", "gray", "-f", "rawvideo"]).arg(file.path()))?;
    Ok(fs::read(file)?)
}
