//! Real footage, encoded once and kept, and the checksums of its frames.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};

use crate::encoder::{FRAME_RATE, FRAMES, Program, ffmpeg};
use crate::{Codec, Encoder, Footage, output};

/// One decoded frame.
#[derive(Clone, Debug)]
pub struct Frame {
    /// The frame's position in the clip, worked out from its timestamp.
    pub number: usize,
    /// The checksum of the frame's pixels, from ffmpeg's `framemd5`.
    pub checksum: String,
}

/// How a recording compares with its clip.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Score {
    /// Frames that are exactly the clip's frame for their time.
    pub intact: usize,
    /// Frames that decoded to something else, or are shown at another time.
    pub damaged: usize,
    /// Frames in the clip.
    pub sent: usize,
}

impl Score {
    /// Whether at least this `percent` of the frames is intact.
    pub fn reaches(self, percent: usize) -> bool {
        self.intact * 100 >= self.sent * percent
    }
}

impl fmt::Display for Score {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}", self.intact, self.damaged)
    }
}

/// Ten seconds of video.
pub struct Clip {
    /// The file to send.
    pub path: PathBuf,
    /// The codec that the clip is encoded with.
    pub codec: Codec,
    /// The footage that the clip shows.
    pub footage: Footage,
    /// The clip's rate in kbit/s, without any network headers.
    pub kilobits: u64,
    pub(crate) program: Program,
    /// The checksum of each frame, in the order in which the frames are shown.
    checksums: Vec<String>,
}

impl Clip {
    /// The clip of a cockatoo, encoded [with layers](Encoder::with_layers) unless it is in `cache`
    /// already.
    pub fn get(codec: Codec, cache: &Path) -> Result<Self> {
        Self::encode(Encoder::with_layers(codec), Footage::Cockatoo, cache)
    }

    /// Encodes a clip, unless it is in `cache` already.
    pub fn encode(encoder: Encoder, footage: Footage, cache: &Path) -> Result<Self> {
        let name =
            format!("{} {}", footage.name(), encoder.name).replace(',', "").replace(' ', "-");
        let video = cache.join(name).with_extension(encoder.container());
        let is_packed = encoder.program == Program::LayeredGstreamer;
        let path = if is_packed { video.with_extension("gdp") } else { video.clone() };
        let (stamp, listing) = (path.with_extension("recipe"), path.with_extension("md5"));
        let lock = File::create(path.with_extension("lock"))?;
        lock.lock()?;
        if fs::read_to_string(&stamp).ok().as_deref() != Some(encoder.options) || !path.exists() {
            encoder.encode(footage, &video, &path)?;
            let checksums: Vec<_> =
                Frame::decode(&video)?.into_iter().map(|it| it.checksum).collect();
            fs::write(&listing, checksums.join("\n"))?;
            fs::write(&stamp, encoder.options)?;
        }
        drop(lock);
        let checksums: Vec<_> = fs::read_to_string(listing)?.lines().map(String::from).collect();
        ensure!(checksums.len() == FRAMES, "{} has {} frames", path.display(), checksums.len());
        let kilobits = fs::metadata(video)?.len() * 8 * FRAME_RATE as u64 / FRAMES as u64 / 1000;
        Ok(Self {
            path,
            codec: encoder.codec,
            footage,
            kilobits,
            program: encoder.program,
            checksums,
        })
    }

    /// Decodes a recording of the clip, and numbers its frames as the clip's are.
    ///
    /// A recording counts time from wherever the player has begun, so all timestamps are shifted by
    /// the amount that puts the most frames in their right places. The very first frame has no
    /// timestamp at all.
    pub fn decode(&self, recording: &Path) -> Result<Vec<Frame>> {
        let mut frames = Frame::decode(recording)?;
        let place = |frame: &Frame| self.checksums.iter().position(|it| *it == frame.checksum);
        let mut shifts = BTreeMap::<isize, usize>::new();
        for frame in frames.iter().skip(1) {
            if let Some(place) = place(frame) {
                *shifts.entry(place as isize - frame.number as isize).or_default() += 1;
            }
        }
        // With no intact frame to go by, the earliest is taken to follow the first.
        let earliest = frames.iter().skip(1).map(|frame| frame.number).min().unwrap_or(0);
        let shift = shifts
            .into_iter()
            .max_by_key(|&(_, count)| count)
            .map_or(1 - earliest as isize, |(shift, _)| shift);
        for (index, frame) in frames.iter_mut().enumerate() {
            frame.number = if index == 0 {
                place(frame).unwrap_or(0)
            } else {
                frame.number.saturating_add_signed(shift)
            };
        }
        Ok(frames)
    }

    /// Whether `frame` is exactly the clip's frame for its time.
    pub fn has(&self, frame: &Frame) -> bool {
        self.checksums.get(frame.number) == Some(&frame.checksum)
    }

    /// Whether any frame of the clip has this `checksum`.
    pub fn has_checksum(&self, checksum: &str) -> bool {
        self.checksums.iter().any(|it| it == checksum)
    }

    /// Compares `frames` with the clip. A frame that is shown twice counts once.
    pub fn score(&self, frames: &[Frame]) -> Score {
        let (intact, damaged): (Vec<_>, Vec<_>) = frames.iter().partition(|frame| self.has(frame));
        let intact: BTreeSet<_> = intact.iter().map(|frame| frame.number).collect();
        Score { intact: intact.len(), damaged: damaged.len(), sent: FRAMES }
    }
}

impl Frame {
    /// Decodes every frame of a file.
    pub fn decode(file: &Path) -> Result<Vec<Self>> {
        let time_base = format!("1:{FRAME_RATE}");
        let listing = output(decoder(file).args([
            "-an",
            "-enc_time_base",
            &time_base,
            "-f",
            "framemd5",
            "-",
        ]))?;
        let frame = |line: &str| {
            let fields: Vec<_> = line.split(',').map(str::trim).collect();
            Some(Self { number: fields.get(2)?.parse().ok()?, checksum: (*fields.last()?).into() })
        };
        let lines = listing.lines().filter(|line| !line.starts_with('#'));
        lines.map(|line| frame(line).with_context(|| format!("ffmpeg printed {line:?}"))).collect()
    }

    /// The pixels of the `index`th frame that `file` decodes to, in RGB at this size.
    pub fn pixels(file: &Path, index: usize, width: u32, height: u32) -> Result<Vec<u8>> {
        let picture = tempfile::NamedTempFile::new()?;
        let filter = format!("select=eq(n\\,{index}),scale={width}:{height}");
        let format = ["-vf", &filter, "-frames:v", "1", "-pix_fmt", "rgb24", "-f", "rawvideo"];
        output(ffmpeg().arg("-i").arg(file).args(format).arg(picture.path()))?;
        Ok(fs::read(picture)?)
    }
}

/// An ffmpeg command that decodes every frame of `file`. The caller adds the output.
pub(crate) fn decoder(file: &Path) -> Command {
    let mut command = ffmpeg();
    command.args(["-max_error_rate", "1", "-i"]).arg(file).args(["-fps_mode", "passthrough"]);
    command
}
