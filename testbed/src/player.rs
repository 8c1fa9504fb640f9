//! Stock ffmpeg, receiving a multicast stream.

use std::fs;
use std::net::SocketAddrV4;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::Result;

use crate::{Bench, Process, wait_until};

/// A stream is over when nothing has arrived for this long.
const SILENCE: Duration = Duration::from_millis(700);
/// The ffmpeg filter that gives each recorded frame the timestamps that a file needs. RTP has no
/// decoding times, and ffmpeg gives the first frame no time at all. ffmpeg counts time from the
/// second frame, so ten seconds are added for the sake of frames that are shown before the second.
const TIMESTAMPS: &str = r"setts=pts=max(PTS+900000\,N):dts=N";
/// The message with which ffmpeg gives up, and writes no file, if no key frame has come whole.
const NO_KEY_FRAME: &str = "Could not find codec parameters";
/// An RTCP goodbye, which makes ffmpeg end. It names two sources, because ffmpeg ignores packets
/// that are shorter than an RTP header.
const RTCP_BYE: [u8; 12] = [0x82, 203, 0, 2, 0, 0, 0, 0, 0, 0, 0, 0];
/// The RTP payload type that stock senders give video.
const DYNAMIC_TYPE: u8 = 96;

/// The SDP for a stream to `group` with this payload type. `encoding` is the codec's name there.
pub(crate) fn description(group: SocketAddrV4, payload_type: u8, encoding: &str) -> String {
    let (address, port) = (group.ip(), group.port());
    format!(
        "v=0\no=- 0 0 IN IP4 127.0.0.1\ns=-\nc=IN IP4 {address}/1\nt=0 0\n\
         m=video {port} RTP/AVP {payload_type}\na=rtpmap:{payload_type} {encoding}/90000\n"
    )
}

/// What a [`Player`] leaves behind.
pub struct Recording {
    /// The recorded file. ffmpeg writes none if no key frame has come whole.
    pub path: PathBuf,
    /// The warnings that ffmpeg has logged.
    pub complaints: String,
}

/// An ffmpeg that records a stream, to be decoded afterwards. A live decoder that fell behind on a
/// busy machine would lose packets that the network had delivered.
pub struct Player<'a> {
    bench: &'a Bench,
    node: String,
    group: SocketAddrV4,
    process: Process,
    recording: PathBuf,
}

impl<'a> Player<'a> {
    /// Starts ffmpeg on `node`, and waits until it listens. `encoding` is the codec's name in SDP.
    pub fn start(
        bench: &'a Bench,
        node: &str,
        group: SocketAddrV4,
        encoding: &str,
    ) -> Result<Self> {
        let (sdp, recording) =
            (bench.file(&format!("{node}.sdp")), bench.file(&format!("{node}.nut")));
        fs::write(&sdp, description(group, DYNAMIC_TYPE, encoding))?;
        let mut command = bench.command(node, "ffmpeg");
        command.args(
            "-y -loglevel warning -protocol_whitelist file,udp,rtp -listen_timeout 60 -i"
                .split(' '),
        );
        let process = Process::start(
            command.arg(sdp).args(["-c", "copy", "-bsf:v", TIMESTAMPS]).arg(&recording),
        )?;
        let mut player = Self { bench, node: node.into(), group, process, recording };
        // One socket for RTP and one for RTCP.
        wait_until("ffmpeg to join", || {
            player.process.has_finished()?;
            Ok(bench.run(node, "ip maddress show")?.contains(&format!("{} users 2", group.ip())))
        })?;
        Ok(player)
    }

    /// Waits for the stream to end, and then ends ffmpeg.
    pub fn finish(mut self) -> Result<Recording> {
        let mut last = (0, Instant::now());
        wait_until("the stream to end", || {
            let bytes = self.bench.device_counter(&self.node, "eth0", "rx", "bytes")?;
            let sockets = self.bench.run(&self.node, "ss --udp --all --no-header")?;
            let is_unread = sockets.lines().any(|line| line.split_whitespace().nth(1) != Some("0"));
            // Announcements go on for a while after a stream, but are far smaller.
            if bytes > last.0 + 1000 || is_unread {
                last = (bytes, Instant::now());
            }
            Ok(last.1.elapsed() > SILENCE)
        })?;
        // The sender's own goodbye could overtake packets that ffmpeg has yet to read.
        let goodbye = self.bench.sender(&self.node, 0)?;
        goodbye.set_multicast_loop_v4(true)?;
        goodbye.send_to(&RTCP_BYE, (*self.group.ip(), self.group.port() + 1))?;
        let (ending, complaints) = (self.process.finish(), self.process.stderr());
        if !complaints.contains(NO_KEY_FRAME) {
            ending?;
        }
        Ok(Recording { path: self.recording, complaints })
    }
}
