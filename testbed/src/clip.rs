//! Real footage, encoded once and kept, and the checksums of its frames.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};

use crate::output;
use crate::process::{PYTHON, peer};

/// From Debian's python3-imageio.
pub(crate) const FOOTAGE: &str = "/usr/lib/python3/dist-packages/imageio/resources/images";
const FRAMES: usize = 250;
const FRAME_RATE: usize = 25;
/// The options of the VP8 encoder that `gst-launch-1.0` cannot set.
const VP8_ARRAYS: [&str; 3] = [
    "temporal-scalability-layer-id=0,2,1,2,0,2,1,2",
    "temporal-scalability-rate-decimator=4,2,1",
    "temporal-scalability-target-bitrate=520000,780000,1300000",
];

/// How a clip is encoded.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Codec {
    /// With three B-frames and no pyramid.
    H264,
    /// Likewise.
    H265,
    /// By GStreamer, in three temporal layers, and packed for RTP.
    Vp8,
}

impl Codec {
    /// Its name in weir's config.
    pub fn name(self) -> &'static str {
        match self {
            Self::H264 => "h264",
            Self::H265 => "h265",
            Self::Vp8 => "vp8",
        }
    }

    /// The options of the program that encodes it.
    fn options(self) -> String {
        let pattern = "bframes=3:b-pyramid=0:b-adapt=0:keyint=50:repeat-headers=1";
        match self {
            Self::H264 => format!("-b:v 1300k -c:v libx264 -preset veryfast -x264-params {pattern}"),
            Self::H265 => format!("-b:v 1300k -c:v libx265 -preset superfast -x265-params {pattern}"),
            // The base layer keeps to the last frame and layer 1 to the golden one; layer 2 updates
            // nothing. The first frame of each in a period refers to the base alone.
            Self::Vp8 => "deadline=1 cpu-used=8 end-usage=cbr target-bitrate=1300000 keyframe-max-dist=96 \
                 lag-in-frames=0 error-resilient=default temporal-scalability-number-layers=3 \
                 temporal-scalability-periodicity=8 \
                 temporal-scalability-layer-sync-flags=<false,true,true,false,false,false,false,false> \
                 temporal-scalability-layer-flags=<B,T+no-ref-golden,M+no-ref-golden,T,B,T,M,T>"
                .replace('B', "no-ref-golden+no-ref-alt+no-upd-golden+no-upd-alt")
                .replace('M', "no-ref-alt+no-upd-last+no-upd-alt+no-upd-entropy")
                .replace('T', "no-ref-alt+no-upd-last+no-upd-golden+no-upd-alt+no-upd-entropy"),
        }
    }

    /// Encodes the footage into `video`. For VP8 its RTP packets go into `packets` as well, since
    /// no container keeps the layers that the encoder tells the payloader about.
    fn encode(self, video: &Path, packets: &Path) -> Result<()> {
        let frames = format!(
            "-an -vf setpts=N/{FRAME_RATE}/TB,format=yuv420p -r {FRAME_RATE} -frames:v {FRAMES}"
        );
        let mut source = ffmpeg();
        source.args(["-i", &format!("{FOOTAGE}/cockatoo.mp4")]).args(frames.split(' '));
        if self != Self::Vp8 {
            return output(source.args(self.options().split(' ')).arg(video)).map(drop);
        }
        let raw = tempfile::NamedTempFile::with_suffix(".yuv")?;
        output(source.args(["-s", "1280x720"]).arg(raw.path()))?;
        let location = |path: &Path| format!("location={}", path.display());
        let mut encoder = Command::new(PYTHON);
        encoder.arg(peer("gst_launch.py")).args(VP8_ARRAYS).arg("--");
        let parser = format!("! rawvideoparse width=1280 height=720 framerate={FRAME_RATE}/1");
        encoder.args(["filesrc", &location(raw.path())]).args(parser.split(' '));
        encoder.args(["!", "vp8enc", "name=encoder"]);
        encoder.args(self.options().split_whitespace());
        encoder
            .args("! tee name=both ! queue ! webmmux ! filesink".split(' '))
            .arg(location(video));
        encoder.args(
            "both. ! queue ! rtpvp8pay picture-id-mode=15-bit ! gdppay ! filesink".split(' '),
        );
        output(encoder.arg(location(packets))).map(drop)
    }
}

/// One decoded frame.
#[derive(Clone, Debug)]
pub struct Frame {
    /// Its place in the clip, by its timestamp.
    pub number: usize,
    /// Its `framemd5`.
    pub checksum: String,
}

/// How a recording compares with its clip.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Score {
    /// Frames that are exactly one of the clip's.
    pub intact: usize,
    /// Frames that decoded to something else.
    pub damaged: usize,
    /// Frames in the clip.
    pub sent: usize,
}

/// Ten seconds of video at about 1.3 Mbit/s.
pub struct Clip {
    /// The file to send.
    pub path: PathBuf,
    /// How it is encoded.
    pub codec: Codec,
    /// Its rate in kbit/s, without any network headers.
    pub kilobits: u64,
    checksums: BTreeSet<String>,
}

impl Clip {
    /// Encodes the clip, unless it is in `cache` already.
    pub fn get(codec: Codec, cache: &Path) -> Result<Self> {
        let recipe = codec.options();
        let video = cache.join(codec.name()).with_extension(if codec == Codec::Vp8 {
            "webm"
        } else {
            "mp4"
        });
        let path = if codec == Codec::Vp8 { video.with_extension("gdp") } else { video.clone() };
        let stamp = path.with_extension("recipe");
        let lock = File::create(path.with_extension("lock"))?;
        lock.lock()?;
        if fs::read_to_string(&stamp).ok().as_ref() != Some(&recipe) || !path.exists() {
            codec.encode(&video, &path)?;
            fs::write(&stamp, &recipe)?;
        }
        drop(lock);
        let checksums: BTreeSet<_> =
            Frame::decode(&video)?.into_iter().map(|it| it.checksum).collect();
        ensure!(
            checksums.len() == FRAMES,
            "{} has {} different frames",
            path.display(),
            checksums.len()
        );
        let kilobits = fs::metadata(video)?.len() * 8 * FRAME_RATE as u64 / FRAMES as u64 / 1000;
        Ok(Self { path, codec, kilobits, checksums })
    }

    /// Whether `frame` is exactly one of the clip's.
    pub fn has(&self, frame: &Frame) -> bool {
        self.checksums.contains(&frame.checksum)
    }

    /// Compares `frames` with the clip. One that is shown twice counts once.
    pub fn score(&self, frames: &[Frame]) -> Score {
        let (intact, damaged): (Vec<_>, Vec<_>) = frames.iter().partition(|frame| self.has(frame));
        let intact: BTreeSet<_> = intact.iter().map(|frame| &frame.checksum).collect();
        Score { intact: intact.len(), damaged: damaged.len(), sent: FRAMES }
    }
}

impl Frame {
    /// Decodes every frame of a file.
    pub fn decode(file: &Path) -> Result<Vec<Self>> {
        let time_base = format!("1:{FRAME_RATE}");
        let format =
            ["-fps_mode", "passthrough", "-enc_time_base", &time_base, "-f", "framemd5", "-"];
        let listing = output(ffmpeg().args(["-max_error_rate", "1", "-i"]).arg(file).args(format))?;
        let frame = |line: &str| {
            let fields: Vec<_> = line.split(',').map(str::trim).collect();
            Some(Self { number: fields.get(2)?.parse().ok()?, checksum: (*fields.last()?).into() })
        };
        let lines = listing.lines().filter(|line| !line.starts_with('#'));
        lines.map(|line| frame(line).with_context(|| format!("ffmpeg printed {line:?}"))).collect()
    }

    /// The pixels of the `index`th frame that `file` decodes to, in RGB at this size.
    pub fn pixels(file: &Path, index: usize, (width, height): (u32, u32)) -> Result<Vec<u8>> {
        let picture = tempfile::NamedTempFile::new()?;
        let filter = format!("select=eq(n\\,{index}),scale={width}:{height}");
        let format = ["-vf", &filter, "-frames:v", "1", "-pix_fmt", "rgb24", "-f", "rawvideo"];
        output(ffmpeg().arg("-i").arg(file).args(format).arg(picture.path()))?;
        Ok(fs::read(picture)?)
    }
}

/// For work on files, which can wait for what runs in real time.
pub(crate) fn ffmpeg() -> Command {
    let mut command = Command::new("nice");
    command.args(["ffmpeg", "-y", "-loglevel", "error"]);
    command
}
