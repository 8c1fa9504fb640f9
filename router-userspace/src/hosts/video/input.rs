//! Raw pictures from Y4M, or from any file that ffmpeg can turn into that.

use std::fs::File;
use std::io::{self, BufRead, BufReader, Cursor, Read};
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use openh264::formats::YUVSlices;
use router_hosts::video::VideoFormat;
use y4m::Colorspace;

const MAGIC: &[u8] = b"YUV4MPEG2 ";
const LONGEST_HEADER: u64 = 1024;
/// The command that error messages suggest for making Y4M.
const CONVERT: &str = "ffmpeg -i INPUT -pix_fmt yuv420p -f yuv4mpegpipe -";

type Bytes = Box<dyn Read + Send>;

/// A source of raw pictures.
pub struct Input {
    frames: y4m::Decoder<Bytes>,
    converter: Option<Converter>,
}

/// An ffmpeg process that decodes a file into Y4M. The process is killed when this is dropped.
struct Converter(Child);

impl Drop for Converter {
    fn drop(&mut self) {
        // Killing fails if ffmpeg has already ended, which does no harm.
        let _ = (self.0.kill(), self.0.wait());
    }
}

impl Converter {
    fn start(path: &Path) -> Result<Self> {
        let mut url = std::ffi::OsString::from("file:");
        url.push(path);
        let mut command = Command::new("ffmpeg");
        command.args(["-nostdin", "-protocol_whitelist", "file", "-i"]).arg(url);
        command.args(["-an", "-vf", "crop=trunc(iw/2)*2:trunc(ih/2)*2", "-pix_fmt", "yuv420p"]);
        command.args(["-f", "yuv4mpegpipe", "-"]).stdout(Stdio::piped()).stderr(Stdio::null());
        // In a process group of its own, ffmpeg does not get Ctrl-C. weir does, and then ends
        // ffmpeg.
        std::os::unix::process::CommandExt::process_group(&mut command, 0);
        let child = command.stdin(Stdio::null()).spawn();
        Ok(Self(
            child
                .context("it is not Y4M, and ffmpeg cannot be run to decode it; install ffmpeg")?,
        ))
    }

    /// Waits for ffmpeg to exit once its output has ended, and fails if it did not succeed.
    fn check(&mut self) -> Result<()> {
        ensure!(
            self.0.wait()?.success(),
            "ffmpeg cannot decode a video from it; `ffprobe` says why"
        );
        Ok(())
    }
}

/// Reads the first line of `bytes`, and returns that line and a reader of the rest.
fn split(bytes: impl Read + Send + 'static) -> io::Result<(Vec<u8>, Bytes)> {
    let (mut reader, mut line) = (BufReader::new(bytes), Vec::new());
    reader.by_ref().take(LONGEST_HEADER).read_until(b'\n', &mut line)?;
    Ok((line, Box::new(reader)))
}

impl Input {
    /// Opens the file at `path`, or stdin if `path` is "-".
    pub fn open(path: &Path) -> Result<Self> {
        let is_stdin = path == Path::new("-");
        let (header, rest) = if is_stdin { split(io::stdin())? } else { split(File::open(path)?)? };
        if header.starts_with(MAGIC) {
            return Self::new(header, rest, None);
        }
        ensure!(!is_stdin && path.is_file(), "a pipe has to carry Y4M, as from `{CONVERT}`");
        let mut converter = Converter::start(path)?;
        let (header, rest) = split(converter.0.stdout.take().context("ffmpeg has no output")?)?;
        if header.is_empty() {
            converter.check()?;
        }
        Self::new(header, rest, Some(converter))
    }

    fn new(header: Vec<u8>, rest: Bytes, converter: Option<Converter>) -> Result<Self> {
        const SIZES: &str = "the encoder takes even sizes from 16x16 to 3840x2160; scale it";
        // The y4m crate would overflow when it multiplies a huge width and height.
        let is_huge = |word: &[u8]| matches!(word, [b'W' | b'H', digits @ ..] if digits.len() > 5);
        ensure!(!header.split(u8::is_ascii_whitespace).any(is_huge), SIZES);
        let frames = y4m::decode(Box::new(Cursor::new(header).chain(rest)) as Bytes)
            .map_err(|error| anyhow!("bad Y4M header ({error}); make it with `{CONVERT}`"))?;
        let (width, height, rate) =
            (frames.get_width(), frames.get_height(), frames.get_framerate());
        let fits = (16..=2160).contains(&width.min(height)) && width.max(height) <= 3840;
        ensure!(fits && width % 2 == 0 && height % 2 == 0, "it is {width}x{height}, and {SIZES}");
        ensure!(
            matches!(
                frames.get_colorspace(),
                Colorspace::C420
                    | Colorspace::C420jpeg
                    | Colorspace::C420paldv
                    | Colorspace::C420mpeg2
            ),
            "its pictures are not 8-bit 4:2:0; convert them with `{CONVERT}`"
        );
        ensure!(
            (1.0..=60.0).contains(&(rate.num as f64 / rate.den as f64)),
            "its frame rate is {rate}, and the encoder takes 1 to 60 a second; convert it with `ffmpeg -r`"
        );
        Ok(Self { frames, converter })
    }

    /// The size and the frame rate of the pictures.
    pub fn format(&self) -> VideoFormat {
        let rate = self.frames.get_framerate();
        let frame_time = Duration::from_secs_f64(rate.den as f64 / rate.num as f64);
        VideoFormat::new(self.frames.get_width(), self.frames.get_height(), frame_time)
    }

    /// Passes the next picture to `take`, and returns the result; none at the end of the input.
    pub fn read<T>(&mut self, take: impl FnOnce(&YUVSlices<'_>) -> Result<T>) -> Result<Option<T>> {
        let size = (self.frames.get_width(), self.frames.get_height());
        match self.frames.read_frame() {
            Ok(frame) => {
                let planes = (frame.get_y_plane(), frame.get_u_plane(), frame.get_v_plane());
                take(&YUVSlices::new(planes, size, (size.0, size.0 / 2, size.0 / 2))).map(Some)
            }
            Err(y4m::Error::EOF) => {
                self.converter.as_mut().map(Converter::check).transpose().map(|_| None)
            }
            Err(y4m::Error::IoError(error)) => Err(error.into()),
            Err(_) => {
                bail!("a frame is not where the Y4M header says; make it anew with `{CONVERT}`")
            }
        }
    }
}
