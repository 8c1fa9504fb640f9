//! Players other than ffmpeg, on a file of MPEG-TS with H.264.

use std::fs;
use std::path::Path;
use std::process::Command;

use anyhow::Result;

use crate::{FRAME_RATE, Frame, Process, output};

/// The checksums of the pictures that GStreamer's `tsdemux` finds in the file `stream`, decoded by ffmpeg.
pub fn pictures_by_gstreamer(stream: &Path) -> Result<Vec<String>> {
    let video = stream.with_extension("mkv");
    let mut command = Command::new("gst-launch-1.0");
    command.args(["--quiet", "filesrc"]).arg(format!("location={}", stream.display()));
    command.args("! tsdemux ! h264parse ! matroskamux ! filesink".split(' '));
    output(command.arg(format!("location={}", video.display())))?;
    checksums(&video)
}

/// The checksums of the pictures that VLC decodes from the file `stream`.
pub fn pictures_by_vlc(stream: &Path, (width, height): (usize, usize)) -> Result<Vec<String>> {
    // VLC refuses to run as root, so it gets no files but its standard input and output.
    let mut command = Command::new("setpriv");
    command.args(
        "--reuid 65534 --regid 65534 --clear-groups vlc --intf dummy --no-sout-audio --sout"
            .split(' '),
    );
    command.args([
        "#transcode{vcodec=I420}:std{access=file,mux=raw,dst=-}",
        "fd://0",
        "vlc://quit",
    ]);
    let mut vlc = Process::start_with(&mut command, fs::File::open(stream)?.into())?;
    vlc.finish()?;
    let mut video = format!("YUV4MPEG2 W{width} H{height} F{FRAME_RATE}:1\n").into_bytes();
    for picture in vlc.stdout_bytes().chunks(width * height * 3 / 2) {
        video.extend(b"FRAME\n".iter().chain(picture));
    }
    fs::write(stream.with_extension("y4m"), video)?;
    checksums(&stream.with_extension("y4m"))
}

fn checksums(video: &Path) -> Result<Vec<String>> {
    Ok(Frame::decode(video)?.into_iter().map(|frame| frame.checksum).collect())
}
