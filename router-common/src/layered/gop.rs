//! The rhythm of one RTP source: when its key frames come, and how large its frames are.
//!
//! A frame's first packet does not tell its size. So a gate goes by the frames before it.

use core::time::Duration;

use bytemuck::{Pod, Zeroable};

use super::payload::Traits;
use crate::units::Time;

/// How long a key frame is waited for at the least: x264's and x265's 250 frames, at 24 a second.
const LEAST_PATIENCE: Duration = Duration::from_secs(12);
/// A stream whose key frames are further apart is not cut: a frozen picture would be the worse.
pub const LONGEST_GOP: Duration = Duration::from_secs(30);
/// The controller measures rates over this long, which holds a key frame of most streams.
pub const MEASURING_TIME: Duration = Duration::from_secs(2);
/// So many frames say too little of the next one's size, so twice as much is expected.
const FEW_FRAMES: u8 = 2;
/// After a gradual refresh, so many key frames without another show that the stream has GOPs again.
const KEYS_AFTER_REFRESH: u8 = 3;
/// In place of such a count: the encoder has said that there will be none.
const NEVER: u8 = u8::MAX;

/// What to expect of a source. Sizes are in bytes, with a margin.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub(super) struct Forecast {
    /// When the last key frame came; zero before the first.
    pub(super) last_key: Time,
    /// The longer of the last two GOPs in nanoseconds; zero before the second key frame.
    pub(super) period: u64,
    /// Until when another key frame can be counted on.
    pub(super) trusted_until: Time,
    /// When the source's rate will have shown in what the controller measures.
    pub(super) measured_at: Time,
    /// The most that a key frame is likely to have.
    pub(super) key_bytes: u32,
    /// The most that another frame of the base layer is likely to have.
    pub(super) frame_bytes: u32,
}

impl Forecast {
    /// Whether a gate that cuts the GOP now would soon have a picture to resume at.
    #[inline(always)]
    pub(super) fn can_resume(&self, now: Time) -> bool {
        now < self.trusted_until
    }

    /// The most that a key frame is likely to have at a change of scene.
    #[inline(always)]
    pub(super) fn widest_key_bytes(&self) -> u32 {
        self.key_bytes.saturating_add(self.key_bytes / 2)
    }

    /// When the next key frame is due; in the past if that is unknown.
    #[inline(always)]
    pub(super) fn next_key(&self) -> Time {
        Time(self.last_key.0.wrapping_add(self.period))
    }
}

/// Follows the GOPs of one source.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub(super) struct Gops {
    pub(super) forecast: Forecast,
    /// The length of the last GOP in nanoseconds.
    last_length: u64,
    /// What has come of the current frame.
    pub(super) current_bytes: u32,
    /// The size of the last key frame.
    pub(super) last_key_bytes: u32,
    /// The largest of the recent other frames of the base layer, with a margin.
    peak_bytes: u32,
    /// How many of those there have been, up to 255.
    frames_seen: u8,
    /// How many more key frames it takes to trust that there will be others.
    keys_to_trust: u8,
    padding: [u8; 2],
}

impl Gops {
    /// Whether the source refreshes its picture gradually, or has said that it sends one key frame only.
    pub(super) fn lacks_keys(&self) -> bool {
        self.keys_to_trust != 0
    }

    /// For a source that starts now.
    #[inline(always)]
    pub(super) fn start(&mut self, now: Time) {
        *self = Self::zeroed();
        self.forecast.measured_at = Time(now.0 + MEASURING_TIME.as_nanos() as u64);
    }

    /// Takes in what the SEI of a packet says.
    #[inline(always)]
    pub(super) fn handle_sei(&mut self, traits: Traits) {
        if traits.intersects(Traits::GRADUAL_REFRESH | Traits::ONE_KEY_ONLY) {
            let keys =
                if traits.contains(Traits::ONE_KEY_ONLY) { NEVER } else { KEYS_AFTER_REFRESH };
            (self.keys_to_trust, self.forecast.trusted_until) =
                (keys.max(self.keys_to_trust), Time::ZERO);
        }
    }

    /// Notes the start of a key frame.
    #[inline(always)]
    pub(super) fn handle_key(&mut self, now: Time) {
        let (forecast, longest) = (&mut self.forecast, LONGEST_GOP.as_nanos() as u64);
        let length = if forecast.last_key == Time::ZERO {
            0
        } else {
            now.0.saturating_sub(forecast.last_key.0)
        };
        (forecast.last_key, forecast.period) = (now, length.max(self.last_length).min(longest));
        self.last_length = length;
        if self.keys_to_trust != NEVER {
            self.keys_to_trust = self.keys_to_trust.saturating_sub(1);
        }
        let patience = (2 * forecast.period).max(LEAST_PATIENCE.as_nanos() as u64);
        let is_trusted = self.keys_to_trust == 0 && length <= longest;
        forecast.trusted_until = Time(if is_trusted { now.0 + patience } else { 0 });
    }

    /// Notes the end of the current frame, which had these `traits`.
    ///
    /// Each expectation is the largest size of late and a margin, and fades while frames are smaller. A
    /// long memory does more against overflows than a wide margin, and costs fewer frames.
    #[inline(always)]
    pub(super) fn handle_end(&mut self, traits: Traits, is_base: bool) {
        let (bytes, forecast) = (core::mem::take(&mut self.current_bytes), &mut self.forecast);
        if traits.contains(Traits::KEY) {
            self.last_key_bytes = bytes;
            forecast.key_bytes =
                bytes.saturating_add(bytes / 4).max(forecast.key_bytes - forecast.key_bytes / 8);
        } else if is_base {
            self.peak_bytes =
                bytes.saturating_add(bytes / 8).max(self.peak_bytes - self.peak_bytes / 128);
            self.frames_seen = self.frames_seen.saturating_add(1);
            let doubled = self.peak_bytes.saturating_mul(2).min(forecast.key_bytes);
            forecast.frame_bytes =
                self.peak_bytes.max(if self.frames_seen <= FEW_FRAMES { doubled } else { 0 });
        }
        forecast.key_bytes = forecast.key_bytes.max(forecast.frame_bytes);
    }
}
