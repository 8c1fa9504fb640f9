//! The input together with its encoder. Both block, so they run outside the async threads.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::Result;
use router_hosts::video::{Budget, EncodedFrame, QuantiserControl, VideoFormat};

use super::encoder::Encoder;
use super::input::Input;

/// Turns the pictures of a file into frames.
pub struct FrameSource {
    /// Chooses the kind and the quantiser of each frame.
    pub control: QuantiserControl,
    path: PathBuf,
    /// Whether the file starts again at its end.
    repeats: bool,
    input: Input,
    encoder: Encoder,
}

/// What has become of the next picture.
pub enum Outcome {
    Encoded(EncodedFrame),
    /// The picture has been read, but the budget has no room for it.
    LeftOut,
    /// The input has no more pictures.
    End,
}

impl FrameSource {
    /// Opens the file at `path`, for frames whose key frames are at most `gop` apart.
    pub fn open(path: PathBuf, repeats: bool, gop: Duration) -> Result<Self> {
        let input = Input::open(&path)?;
        let encoder = Encoder::new(input.format().frame_time)?;
        let control = QuantiserControl::new(input.format(), gop);
        Ok(Self { control, path, repeats, input, encoder })
    }

    pub fn format(&self) -> VideoFormat {
        self.input.format()
    }

    /// Reads the next picture, and encodes it within `budget`.
    pub fn next_frame(&mut self, budget: Budget) -> Result<Outcome> {
        let Self { control, encoder, input, .. } = self;
        let mut read = |input: &mut Input| {
            let frame = input.read(|picture| {
                control.encode(budget, |kind, quantiser| encoder.encode(picture, kind, quantiser))
            })?;
            Ok(frame.map_or(Outcome::End, |it| it.map_or(Outcome::LeftOut, Outcome::Encoded)))
        };
        match read(input)? {
            Outcome::End if self.repeats => {
                *input = Input::open(&self.path)?;
                read(input)
            }
            outcome => Ok(outcome),
        }
    }
}
