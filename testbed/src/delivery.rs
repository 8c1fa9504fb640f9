//! Comparing what a receiver has got of MPEG-TS with what was sent, by ffmpeg and by tshark.

use std::collections::BTreeSet;
use std::io::Read;
use std::path::Path;

use anyhow::Result;
use router_common::wire::mpegts::PACKET;
use router_protocols::frame::UDP_OVERHEAD;
use socket2::Socket;

use crate::encoder::{FRAMES, ffmpeg};
use crate::video_job::GROUP;
use crate::{Process, Score, output, tshark};

/// The frames of a stream, as a device has sent or received them.
pub struct Capture(Vec<Vec<u8>>);

impl Capture {
    /// Takes the frames to the group's port that wait in a [tap](crate::Bench::tap).
    fn take(mut tap: &Socket) -> Result<Self> {
        tap.set_nonblocking(true)?;
        let mut buffer = [0; 2048];
        let frames =
            std::iter::from_fn(|| tap.read(&mut buffer).ok().map(|size| buffer[..size].to_vec()));
        let destination = |it: &[u8]| Some([it.get(30..34)?, it.get(36..38)?].concat());
        let group = [&GROUP.ip().octets()[..], &GROUP.port().to_be_bytes()].concat();
        Ok(Self(frames.filter(|it| destination(it).as_ref() == Some(&group)).collect()))
    }

    fn payloads(&self) -> impl Iterator<Item = &[u8]> {
        self.0.iter().map(|frame| &frame[UDP_OVERHEAD..])
    }

    /// The TS packets, without any RTP headers.
    pub fn transport_stream(&self) -> Vec<u8> {
        self.payloads().flat_map(|it| &it[it.len() % PACKET..]).copied().collect()
    }

    fn dissect(&self) -> Result<Dissection> {
        let protocol =
            if self.payloads().all(|it| it.len() % PACKET == 0) { "mp2t" } else { "rtp" };
        let arguments = format!(
            "-d udp.port=={},{protocol} -T fields -e mp2t.af.pcr -e mp2t.cc.drop",
            GROUP.port()
        );
        let listing = tshark(&self.0, arguments.split(' '))?;
        let rows = || listing.lines().filter_map(|line| line.split_once('\t'));
        let pcrs = rows().flat_map(|(pcrs, _)| pcrs.split_terminator(',')).map(String::from);
        Ok(Dissection {
            pcrs: pcrs.collect(),
            continuity_errors: rows().filter(|(_, errors)| !errors.is_empty()).count(),
        })
    }
}

/// What tshark finds in a capture.
struct Dissection {
    pcrs: BTreeSet<String>,
    /// In how many datagrams a continuity counter is wrong.
    continuity_errors: usize,
}

/// The frames in a recording, each as its time stamp and its checksum.
struct Contents {
    pictures: Vec<(String, String)>,
    sound: BTreeSet<(String, String)>,
}

impl Contents {
    fn of(recording: &Path) -> Result<Self> {
        let list = |options: &str| -> Result<Vec<_>> {
            let mut command = ffmpeg();
            command.args(["-max_error_rate", "1", "-copyts", "-i"]).arg(recording);
            let listing = output(command.args(options.split(' ')).args(["-f", "framemd5", "-"]))?;
            let frame = |line: &str| {
                let fields: Vec<_> = line.split(',').map(str::trim).collect();
                Some((fields.get(2)?.to_string(), fields.get(5)?.to_string()))
            };
            Ok(listing.lines().filter(|line| !line.starts_with('#')).filter_map(frame).collect())
        };
        let pictures = list("-map 0:v -fps_mode passthrough -enc_time_base 1:90000")?;
        Ok(Self { pictures, sound: list("-map 0:a -c copy")?.into_iter().collect() })
    }
}

/// What one receiver has got.
pub(crate) struct Arrival {
    capture: Capture,
    dissection: Dissection,
    contents: Contents,
    saw_gaps: bool,
}

impl Arrival {
    /// Waits for the `player` to end its `recording`, and takes the datagrams from the `tap` beside it.
    pub(crate) fn finish(mut player: Process, recording: &Path, tap: &Socket) -> Result<Self> {
        player.finish()?;
        let (capture, saw_gaps) = (Capture::take(tap)?, player.stderr().contains("RTP: missed"));
        Ok(Self {
            dissection: capture.dissect()?,
            contents: Contents::of(recording)?,
            saw_gaps,
            capture,
        })
    }

    /// Whether a whole clip has come. In RTP, ffmpeg does not hand on the last picture, since no other
    /// follows it.
    pub(crate) fn is_complete(&self) -> bool {
        let Contents { pictures, sound } = &self.contents;
        pictures.len() >= FRAMES - 1 && sound.len() > FRAMES && !self.dissection.pcrs.is_empty()
    }
}

/// What one receiver has got, beside what was sent.
pub struct Delivery {
    /// How the pictures compare, by time stamp and checksum.
    pub score: Score,
    /// How many frames of sound are missing or changed.
    pub lost_sound: usize,
    /// How many PCRs are missing.
    pub lost_pcrs: usize,
    /// In how many datagrams tshark finds a continuity error.
    pub continuity_errors: usize,
    /// Whether ffmpeg has met a gap in the RTP sequence numbers.
    pub saw_gaps: bool,
    /// Whether every datagram has come as it was sent.
    pub is_unchanged: bool,
    /// The datagrams.
    pub capture: Capture,
}

impl Delivery {
    pub(crate) fn of(
        Arrival { capture, dissection, contents, saw_gaps }: Arrival,
        sent: &Arrival,
    ) -> Self {
        let originals = &sent.contents.pictures;
        let (intact, damaged): (Vec<_>, Vec<_>) =
            contents.pictures.iter().partition(|it| originals.contains(it));
        Self {
            score: Score {
                intact: BTreeSet::from_iter(intact).len(),
                damaged: damaged.len(),
                sent: originals.len(),
            },
            lost_sound: sent.contents.sound.difference(&contents.sound).count(),
            lost_pcrs: sent.dissection.pcrs.difference(&dissection.pcrs).count(),
            continuity_errors: dissection.continuity_errors,
            saw_gaps,
            is_unchanged: capture.payloads().eq(sent.capture.payloads()),
            capture,
        }
    }

    /// Whether this `percent` of the pictures is intact, with no damaged one and no [fault](Self::faults).
    pub fn is_clean(&self, percent: usize) -> bool {
        self.score.reaches(percent) && self.score.damaged == 0 && self.faults().is_empty()
    }

    /// What a listener or an analyser would complain of.
    pub fn faults(&self) -> Vec<String> {
        let counts = [
            (self.lost_sound, "lost frames of sound"),
            (self.lost_pcrs, "lost PCRs"),
            (self.continuity_errors, "continuity errors"),
            (self.saw_gaps.into(), "RTP gaps"),
        ];
        counts
            .iter()
            .filter(|it| it.0 > 0)
            .map(|(count, what)| format!("{what}: {count}"))
            .collect()
    }
}
