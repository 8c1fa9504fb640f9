//! The most frames of a clip that can cross a link intact, if a router only drops and never delays.
//!
//! Reaching this ceiling takes a router that knows the size of every frame to come, so no real
//! router does.

use std::collections::{BTreeMap, BTreeSet};
use std::process::Command;

use anyhow::{Context, Result};
use router_common::wire::mpegts::PACKET;
use testbed::broadcast::Broadcast;
use testbed::narrows::BUFFER_MS;
use testbed::{Clip, FRAME_RATE, output};

/// The most bytes of video that ffmpeg puts into one RTP packet.
const PAYLOAD: u64 = 1458;
/// The bytes of the headers in each packet, from Ethernet's to the codec's.
const HEADERS: u64 = 56;
/// The bytes of video in a TS packet.
const TS_PAYLOAD: u64 = 184;
/// The bytes of a TS packet, and its seventh of a datagram's headers.
const TS_ON_THE_WIRE: u64 = 194;
/// The bytes that MPEG-TS puts ahead of each frame: a PES header with two time stamps, and a delimiter.
const PES_HEADER: u64 = 25;
/// The bytes that the token bucket of `bench.sh shape` lets through at once, on top of its queue.
const BURST: u64 = 4500;

struct CodedFrame {
    bytes: u64,
    is_key: bool,
    is_referenced: bool,
}

/// What a link has to carry of a clip.
pub struct Sizes {
    /// The frames, in the order in which they are sent.
    frames: Vec<CodedFrame>,
    /// The bytes of sound and tables that come with each frame, and always pass.
    side_bytes: u64,
}

impl Sizes {
    /// The sizes of `clip` in RTP.
    pub fn of(clip: &Clip) -> Result<Self> {
        Ok(Self {
            frames: Self::frames(clip, |size| size + size.div_ceil(PAYLOAD) * HEADERS)?,
            side_bytes: 0,
        })
    }

    /// The sizes of `broadcast` in MPEG-TS, with seven TS packets to a datagram.
    pub fn in_multiplex(broadcast: &Broadcast) -> Result<Self> {
        let on_the_wire = |bytes: u64| bytes * TS_ON_THE_WIRE / PACKET as u64;
        let frames = Self::frames(&broadcast.clip, |size| {
            (size + PES_HEADER).div_ceil(TS_PAYLOAD) * TS_ON_THE_WIRE
        })?;
        let video: u64 = frames.iter().map(|it| it.bytes).sum();
        let all = on_the_wire(broadcast.kilobits * 125 / FRAME_RATE as u64);
        Ok(Self { side_bytes: all.saturating_sub(video / frames.len().max(1) as u64), frames })
    }

    /// The frames of `clip`. `on_the_wire` turns the size of a frame into the bytes that a link carries.
    fn frames(clip: &Clip, on_the_wire: impl Fn(u64) -> u64) -> Result<Vec<CodedFrame>> {
        let probe = |options: &str| {
            output(
                Command::new("ffprobe")
                    .args(format!("-v error -of csv=p=0 {options}").split(' '))
                    .arg(&clip.path),
            )
        };
        let referenced = probe("-skip_frame noref -show_entries frame=pts")?;
        let referenced: BTreeSet<_> =
            referenced.lines().filter_map(|line| line.split(',').next()).collect();
        let frame = |line: &str| {
            let [time, size, flags, ..] = line.split(',').collect::<Vec<_>>()[..] else {
                return None;
            };
            Some(CodedFrame {
                bytes: on_the_wire(size.parse().ok()?),
                is_key: flags.contains('K'),
                is_referenced: referenced.contains(time),
            })
        };
        let packets = probe("-show_entries packet=pts,size,flags")?;
        let frames = packets.lines().filter(|line| !line.is_empty()).map(frame);
        frames.collect::<Option<_>>().context("ffprobe has printed something else than packets")
    }

    /// The most frames that can cross a link of this rate. Each frame is either sent or dropped.
    /// After a referenced frame has been dropped, no frame is sent until the next key frame.
    pub fn ceiling(&self, kilobits: u64) -> usize {
        let (drained, buffer) =
            (kilobits * 125 / FRAME_RATE as u64, kilobits * BUFFER_MS / 8 + BURST);
        // The key is the number of frames sent, and whether the rest of the GOP has to be dropped.
        // The value is the shortest queue with which that state can be reached.
        let mut queues = BTreeMap::from([((0, false), 0)]);
        for frame in &self.frames {
            for ((sent, is_cut), queue) in std::mem::take(&mut queues) {
                let mut reach = |state, queue: u64| {
                    queues
                        .entry(state)
                        .and_modify(|known: &mut u64| *known = queue.min(*known))
                        .or_insert(queue);
                };
                let queue = queue.saturating_sub(drained.saturating_sub(self.side_bytes));
                reach((sent, is_cut || frame.is_referenced), queue);
                if (frame.is_key || !is_cut) && queue + frame.bytes <= buffer {
                    reach((sent + 1, false), queue + frame.bytes);
                }
            }
        }
        queues.into_keys().map(|(sent, _)| sent).max().unwrap_or(0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// At 200 kbit/s, 1000 bytes drain between two frames, and 17,000 fit in the queue.
    #[test]
    fn a_gop_ends_where_the_queue_is_full_unless_unreferenced_frames_make_way() {
        let gop = |is_referenced: fn(usize) -> bool| Sizes {
            side_bytes: 0,
            frames: (0..50)
                .map(|at| CodedFrame {
                    bytes: 2000,
                    is_key: at == 0,
                    is_referenced: is_referenced(at),
                })
                .collect(),
        };
        assert_eq!(gop(|_| true).ceiling(200), 16);
        assert_eq!(gop(|at| at % 2 == 0).ceiling(200), 33);
    }
}
