//! The most frames of a clip that can cross a link intact, if a router only drops and never delays.
//!
//! It takes a router that knows the size of every frame to come, so no real one reaches it.

use std::collections::{BTreeMap, BTreeSet};
use std::process::Command;

use anyhow::{Context, Result};
use testbed::narrows::BUFFER_MS;
use testbed::{Clip, FRAME_RATE, output};

/// What ffmpeg puts into one RTP packet, and what the headers from Ethernet to the codec's add to that.
const PAYLOAD: u64 = 1458;
const HEADERS: u64 = 56;
/// What the token bucket of `bench.sh shape` lets through at once, on top of its queue.
const BURST: u64 = 4500;

struct Frame {
    bytes: u64,
    is_key: bool,
    is_referenced: bool,
}

/// The frames of a clip, in the order in which they are sent.
pub struct Sizes(Vec<Frame>);

impl Sizes {
    pub fn of(clip: &Clip) -> Result<Self> {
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
            let size: u64 = size.parse().ok()?;
            let bytes = size + size.div_ceil(PAYLOAD) * HEADERS;
            Some(Frame {
                bytes,
                is_key: flags.contains('K'),
                is_referenced: referenced.contains(time),
            })
        };
        let packets = probe("-show_entries packet=pts,size,flags")?;
        let frames = packets.lines().filter(|line| !line.is_empty()).map(frame);
        Ok(Self(
            frames
                .collect::<Option<_>>()
                .context("ffprobe has printed something else than packets")?,
        ))
    }

    /// For a link of this rate. Each frame is sent or not; after a referenced one that is not, none
    /// is sent until a key frame.
    pub fn ceiling(&self, kilobits: u64) -> usize {
        let (drained, buffer) =
            (kilobits * 125 / FRAME_RATE as u64, kilobits * BUFFER_MS / 8 + BURST);
        // The shortest queue with which so many frames have been sent, and the GOP is cut or not.
        let mut queues = BTreeMap::from([((0, false), 0)]);
        for frame in &self.0 {
            for ((sent, is_cut), queue) in std::mem::take(&mut queues) {
                let mut reach = |state, queue: u64| {
                    queues
                        .entry(state)
                        .and_modify(|known: &mut u64| *known = queue.min(*known))
                        .or_insert(queue);
                };
                let queue = queue.saturating_sub(drained);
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
        let gop = |is_referenced: fn(usize) -> bool| {
            Sizes(
                (0..50)
                    .map(|at| Frame {
                        bytes: 2000,
                        is_key: at == 0,
                        is_referenced: is_referenced(at),
                    })
                    .collect(),
            )
        };
        assert_eq!(gop(|_| true).ceiling(200), 16);
        assert_eq!(gop(|at| at % 2 == 0).ceiling(200), 33);
    }
}
