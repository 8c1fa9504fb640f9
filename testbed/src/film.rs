//! Raw video at 320×180 for `weir video send`, which may change back and forth between two shots.

use std::path::{Path, PathBuf};

use anyhow::Result;

use crate::encoder::{FOOTAGE, FRAME_RATE, ffmpeg};
use crate::{Bench, output};

/// What one scene shows.
#[derive(Clone, Copy, Debug)]
pub enum Shot {
    /// A video or a still picture from Debian's python3-imageio, over and over.
    File(&'static str),
    /// A slow zoom into such a still picture.
    Zoom(&'static str),
    /// One of ffmpeg's generated pictures: the name of its filter, and the filter's options.
    Generated(&'static str, &'static str),
}

impl Shot {
    fn name(self) -> String {
        let stem = |file: &'static str| file.split('.').next().unwrap_or(file);
        match self {
            Self::File(file) => stem(file).into(),
            Self::Zoom(file) => format!("zoom into {}", stem(file)),
            Self::Generated(filter, _) => filter.into(),
        }
    }

    /// The shot without end, as a chain of ffmpeg's filters.
    fn filters(self) -> String {
        let movie = |file| format!("movie={}", original(file).display());
        let source = match self {
            Self::File(file) => format!("{},scale=320:180,loop=-1:1000", movie(file)),
            Self::Zoom(file) => format!("{},zoompan=z=1+on/250:d=10000:s=320x180", movie(file)),
            Self::Generated(filter, options) => format!("{filter}={options},scale=320:180"),
        };
        format!("{source},format=yuv420p,settb=1/{FRAME_RATE},setpts=N")
    }
}

/// The path of a `file` from Debian's python3-imageio.
pub fn original(file: &str) -> PathBuf {
    Path::new(FOOTAGE).join(file)
}

/// The shots of one video.
#[derive(Clone, Copy, Debug)]
pub enum Film {
    /// One shot throughout.
    Steady(Shot),
    /// Two shots by turns, each for this many frames.
    Alternating([Shot; 2], usize),
}

impl Film {
    /// The names of the film's shots.
    pub fn name(self) -> String {
        match self {
            Self::Steady(shot) => shot.name(),
            Self::Alternating(shots, _) => shots.map(Shot::name).join(" and "),
        }
    }

    /// Makes a Y4M file of so many `seconds` among the files of `bench`.
    pub fn make(self, bench: &Bench, seconds: usize) -> Result<PathBuf> {
        let graph = match self {
            Self::Steady(shot) => shot.filters(),
            Self::Alternating(shots, frames) => {
                let [first, second] = shots.map(Shot::filters);
                format!("{first}[a];{second}[b];[a][b]overlay=enable='mod(floor(n/{frames}),2)'")
            }
        };
        let path = bench.file(&self.name().replace(' ', "-")).with_extension("y4m");
        let frames = format!("-r {FRAME_RATE} -frames:v {}", seconds * FRAME_RATE);
        output(ffmpeg().args(["-filter_complex", &graph]).args(frames.split(' ')).arg(&path))?;
        Ok(path)
    }
}
