//! Real footage, and the ways in which stock encoders turn it into video.

use std::path::Path;
use std::process::Command;

use anyhow::Result;

use crate::output;
use crate::peers::{PYTHON, peer};

/// The directory of sample videos that Debian's python3-imageio installs.
pub(crate) const FOOTAGE: &str = "/usr/lib/python3/dist-packages/imageio/resources/images";
/// The number of frames in every clip.
pub const FRAMES: usize = 250;
/// The frames per second of every clip.
pub const FRAME_RATE: usize = 25;
/// The options of the VP8 encoder that `gst-launch-1.0` cannot set.
const VP8_ARRAYS: [&str; 3] = [
    "temporal-scalability-layer-id=0,2,1,2,0,2,1,2",
    "temporal-scalability-rate-decimator=4,2,1",
    "temporal-scalability-target-bitrate=520000,780000,1300000",
];

/// What a clip shows.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Footage {
    /// A bird that moves fast and close to the camera, at 1280×720.
    Cockatoo,
    /// A hand-held shot of 36 frames at 320×240, over and over.
    Handheld,
    /// ffmpeg's moving test pattern, at 640×360.
    Pattern,
}

impl Footage {
    /// The name of the footage's file without its extension, or of the filter that makes it.
    pub fn name(self) -> &'static str {
        match self {
            Self::Cockatoo => "cockatoo",
            Self::Handheld => "realshort",
            Self::Pattern => "testsrc2",
        }
    }

    /// The width and height of the footage, in pixels.
    pub fn size(self) -> (usize, usize) {
        match self {
            Self::Cockatoo => (1280, 720),
            Self::Handheld => (320, 240),
            Self::Pattern => (640, 360),
        }
    }

    /// An ffmpeg command that reads one clip's worth of the footage. The caller adds the output.
    pub(crate) fn source(self) -> Command {
        let filter = format!("loop=-1:{FRAMES},setpts=N/{FRAME_RATE}/TB,format=yuv420p");
        let mut command = ffmpeg();
        let (name, (width, height)) = (self.name(), self.size());
        match self {
            Self::Pattern => {
                command.args(["-f", "lavfi", "-i", &format!("{name}=s={width}x{height}")])
            }
            _ => command.args(["-i", &format!("{FOOTAGE}/{name}.mp4")]),
        };
        command.args(format!("-an -vf {filter} -r {FRAME_RATE} -frames:v {FRAMES}").split(' '));
        command
    }
}

/// The codec of a clip.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Codec {
    /// H.264, which travels in RTP by RFC 6184.
    H264,
    /// H.265, which travels in RTP by RFC 7798.
    H265,
    /// VP8, which travels in RTP by RFC 7741.
    Vp8,
    /// VP9, which travels in RTP by RFC 9628.
    Vp9,
    /// MPEG-2 video, which travels in MPEG-TS only.
    Mpeg2,
}

impl Codec {
    /// The codec's name in weir's config and reports.
    pub fn name(self) -> &'static str {
        match self {
            Self::H264 => "h264",
            Self::H265 => "h265",
            Self::Vp8 => "vp8",
            Self::Vp9 => "vp9",
            Self::Mpeg2 => "mpeg2",
        }
    }
}

/// An encoder with its settings.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Encoder {
    /// The name of the encoder and its settings in tables of results.
    pub name: &'static str,
    /// The codec that the encoder produces.
    pub codec: Codec,
    pub(crate) program: Program,
    /// The encoder's command-line options. For x264 and x265, `-x264-params` or `-x265-params` has
    /// to come last, because more parameters are appended to it.
    pub(crate) options: &'static str,
}

/// The program that encodes a clip, and later sends the clip.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Program {
    Ffmpeg,
    Gstreamer,
    /// GStreamer, with temporal layers. No container keeps those, so the clip is kept as RTP packets.
    LayeredGstreamer,
}

const fn by_ffmpeg(name: &'static str, codec: Codec, options: &'static str) -> Encoder {
    Encoder { name, codec, program: Program::Ffmpeg, options }
}

const fn x264(name: &'static str, options: &'static str) -> Encoder {
    by_ffmpeg(name, Codec::H264, options)
}

/// Each of these settings keeps its encoder's defaults, except for what its name says, for the
/// length of a group of pictures (GOP), and for a rate of 1.5 Mbit/s.
impl Encoder {
    /// H.264 in which three frames of four are unreferenced.
    pub const THREE_B: Self = x264(
        "x264, three B-frames",
        "-b:v 1500k -x264-params keyint=50:bframes=3:b-pyramid=0:b-adapt=0",
    );
    /// H.264 with a pyramid of B-frames.
    pub const X264: Self = x264("x264", "-b:v 1500k -x264-params keyint=50");
    /// H.264 in which every frame is referenced.
    pub const CAMERA: Self =
        x264("x264, zerolatency", "-b:v 1500k -tune zerolatency -x264-params keyint=25");
    /// H.264 with recovery points in place of IDR pictures.
    pub const OPEN_GOP: Self =
        x264("x264, open GOPs", "-b:v 1500k -x264-params keyint=50:open-gop=1");
    /// H.264 with an access unit delimiter ahead of every frame.
    pub const DELIMITERS: Self =
        x264("x264, delimiters", "-b:v 1500k -x264-params keyint=50:aud=1");
    /// H.264 with 16 slices to a frame, or as many as it has rows of macroblocks.
    pub const SLICES: Self = x264("x264, 16 slices", "-b:v 1500k -x264-params keyint=50:slices=16");
    /// H.264 with one key frame only.
    pub const INTRA_REFRESH: Self = x264(
        "x264, intra refresh",
        "-b:v 1500k -tune zerolatency -x264-params keyint=25:intra-refresh=1",
    );
    /// H.265, whose GOPs are open.
    pub const X265: Self = by_ffmpeg("x265", Codec::H265, "-b:v 1500k -x265-params keyint=50");
    /// H.265 in which every frame is referenced.
    pub const X265_NO_B: Self =
        by_ffmpeg("x265, no B-frames", Codec::H265, "-b:v 1500k -x265-params keyint=50:bframes=0");
    /// H.264 with a key frame every second, as in television.
    pub const X264_TV: Self = x264("x264, GOP 25", "-b:v 1500k -x264-params keyint=25");
    /// H.265 with a key frame every second, as in television.
    pub const X265_TV: Self =
        by_ffmpeg("x265, GOP 25", Codec::H265, "-b:v 1500k -x265-params keyint=25");
    /// MPEG-2 video with open GOPs of 12 frames, and two B-frames in a row. It has 3 Mbit/s, since
    /// it needs twice the rate of H.264.
    pub const MPEG2: Self = by_ffmpeg("MPEG-2, GOP 12", Codec::Mpeg2, "-b:v 3000k -bf 2");
    /// VP8 from ffmpeg, with GOPs of up to 128 frames.
    pub const VP8: Self = by_ffmpeg("VP8, ffmpeg", Codec::Vp8, "-b:v 1500k");
    /// VP8 from GStreamer's `vp8enc`.
    pub const VP8_GSTREAMER: Self = Self {
        name: "VP8, GStreamer",
        codec: Codec::Vp8,
        program: Program::Gstreamer,
        options: "target-bitrate=1500000",
    };
    /// VP9 as it is encoded live.
    pub const VP9: Self =
        by_ffmpeg("VP9, realtime", Codec::Vp9, "-b:v 1500k -g 25 -deadline realtime -cpu-used 8");
}

impl Encoder {
    /// Settings with many frames that nothing depends on, at about 1.3 Mbit/s: three B-frames and no
    /// pyramid, or for VP8 three temporal layers. The settings for VP9 give no such frames.
    pub fn with_layers(codec: Codec) -> Self {
        match codec {
            Codec::H264 => x264(
                "x264, layered",
                "-b:v 1300k -preset veryfast -x264-params bframes=3:b-pyramid=0:b-adapt=0:keyint=50",
            ),
            Codec::H265 => by_ffmpeg(
                "x265, layered",
                codec,
                "-b:v 1300k -preset superfast -x265-params bframes=3:b-pyramid=0:b-adapt=0:keyint=50",
            ),
            // The base layer (B) keeps to the last frame and the middle one (M) to the golden one; the top
            // (T) updates nothing. The first frame of each in a period refers to the base alone.
            Codec::Vp8 => Self {
                name: "VP8, layered",
                codec,
                program: Program::LayeredGstreamer,
                options: "deadline=1 cpu-used=8 end-usage=cbr target-bitrate=1300000 keyframe-max-dist=96 \
                 lag-in-frames=0 error-resilient=default temporal-scalability-number-layers=3 \
                 temporal-scalability-periodicity=8 \
                 temporal-scalability-layer-sync-flags=<false,true,true,false,false,false,false,false> \
                 temporal-scalability-layer-flags=<B,T+no-ref-golden,M+no-ref-golden,T,B,T,M,T>",
            },
            Codec::Vp9 => Self::VP9,
            Codec::Mpeg2 => Self::MPEG2,
        }
    }

    /// The extension of the files that the encoder writes.
    pub(crate) fn container(self) -> &'static str {
        match self.codec {
            Codec::H264 | Codec::H265 | Codec::Mpeg2 => "mp4",
            Codec::Vp8 | Codec::Vp9 => "webm",
        }
    }

    /// Encodes `footage` into `video`. With temporal layers, its RTP packets go into `packets` as well.
    pub(crate) fn encode(self, footage: Footage, video: &Path, packets: &Path) -> Result<()> {
        if self.program != Program::Ffmpeg {
            return self.encode_with_gstreamer(footage, video, packets);
        }
        // Live, ffmpeg repeats the parameter sets at each key frame. In a file it would not.
        let (library, more) = match self.codec {
            Codec::H264 => ("libx264", ":repeat-headers=1"),
            Codec::H265 => ("libx265", ":repeat-headers=1"),
            Codec::Vp8 => ("libvpx", ""),
            Codec::Vp9 => ("libvpx-vp9", ""),
            Codec::Mpeg2 => ("mpeg2video", ""),
        };
        // The number of threads changes what an encoder makes, so it is the same on every machine.
        let options = format!("-c:v {library} -threads 2 {}{more}", self.options);
        output(footage.source().args(options.split(' ')).arg(video)).map(drop)
    }

    fn encode_with_gstreamer(self, footage: Footage, video: &Path, packets: &Path) -> Result<()> {
        let (raw, (width, height)) =
            (tempfile::NamedTempFile::with_suffix(".yuv")?, footage.size());
        output(footage.source().arg(raw.path()))?;
        let is_layered = self.program == Program::LayeredGstreamer;
        let options = (self.options)
            .replace('B', "no-ref-golden+no-ref-alt+no-upd-golden+no-upd-alt")
            .replace('M', "no-ref-alt+no-upd-last+no-upd-alt+no-upd-entropy")
            .replace('T', "no-ref-alt+no-upd-last+no-upd-golden+no-upd-alt+no-upd-entropy");
        let location = |path: &Path| format!("location={}", path.display());
        let pipeline = format!(
            "! rawvideoparse width={width} height={height} framerate={FRAME_RATE}/1 \
             ! vp8enc name=encoder {options} ! tee name=both ! queue ! webmmux ! filesink"
        );
        let mut encoder = Command::new(PYTHON);
        encoder
            .arg(peer("gst_launch.py"))
            .args(if is_layered { &VP8_ARRAYS[..] } else { &[] })
            .arg("--");
        encoder
            .args(["filesrc", &location(raw.path())])
            .args(pipeline.split_whitespace())
            .arg(location(video));
        if is_layered {
            let payloader = "both. ! queue ! rtpvp8pay picture-id-mode=15-bit ! gdppay ! filesink";
            encoder.args(payloader.split(' ')).arg(location(packets));
        }
        output(&mut encoder).map(drop)
    }
}

/// An ffmpeg command for work on files. It runs at a low priority, so that it does not disturb what
/// runs in real time.
pub(crate) fn ffmpeg() -> Command {
    let mut command = Command::new("nice");
    command.args(["ffmpeg", "-y", "-loglevel", "error"]);
    command
}
