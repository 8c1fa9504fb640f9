//! Following the groups of pictures (GOPs) of one RTP source: when its key frames come, and how
//! large its frames are.
//!
//! A frame's first packet does not tell the frame's size. So a gate goes by a forecast from the
//! frames before it.

use core::time::Duration;

use bytemuck::Zeroable;

use crate::maps::layered::{Forecast, Gops};
use crate::units::Time;
use crate::wire::video::Flags;

/// How long the next key frame is waited for at the least. That covers the default GOP of x264 and
/// x265, 250 frames, at 24 frames a second.
const LEAST_PATIENCE: Duration = Duration::from_secs(12);
/// A stream whose key frames are further apart than this is not cut, as so long a frozen picture
/// would be worse than a damaged one.
pub const LONGEST_GOP: Duration = Duration::from_secs(30);
/// How long the controller measures a stream's rate over. This much of most streams holds a key
/// frame.
pub const MEASURING_TIME: Duration = Duration::from_secs(2);
/// Up to this many frames say too little of the next one's size, so twice the largest of them is
/// expected.
const FEW_FRAMES: u8 = 2;
/// How many times as large as the largest other frame a key frame is guessed to be, until one has come.
const KEY_TO_FRAME: u32 = 3;
/// How many key frames after a gradual refresh, with no further one among them, show that the
/// stream has GOPs again.
const KEYS_AFTER_REFRESH: u8 = 3;
/// The value of `keys_to_trust` for an encoder that has said that it makes no further key frames.
const NEVER: u8 = u8::MAX;

impl Forecast {
    /// Whether a gate that cuts the GOP now would soon have a key frame to resume at.
    #[inline(always)]
    pub(super) fn can_resume(&self, now: Time) -> bool {
        now < self.trusted_until
    }

    /// The largest size that a key frame is likely to have at a change of scene.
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

impl Gops {
    /// Whether the source refreshes its picture gradually, or has said that it sends one key frame only.
    #[inline(always)]
    pub(super) fn lacks_keys(&self) -> bool {
        self.keys_to_trust != 0
    }

    /// Forgets everything, for a source that starts `now`.
    #[inline(always)]
    pub(super) fn start(&mut self, now: Time) {
        *self = Self::zeroed();
        self.forecast.measured_at = now.after(MEASURING_TIME);
    }

    /// Counts on a key frame before any has come. A multiplex that is joined in the middle of a GOP can
    /// then be cut, which saves its sound and its first key frame from an overflow.
    #[inline(always)]
    pub(super) fn await_first_key(&mut self, now: Time) {
        self.forecast.trusted_until = now.after(LEAST_PATIENCE);
    }

    /// Whether the first key frame is still [awaited](Self::await_first_key).
    #[inline(always)]
    pub(super) fn awaits_first_key(&self, now: Time) -> bool {
        (self.forecast.last_key == Time::ZERO) & self.forecast.can_resume(now)
    }

    /// The size that the first key frame is guessed to have from the frames before it; zero after that.
    #[inline(always)]
    pub(super) fn first_key_bytes(&self) -> u32 {
        if self.last_key_bytes == 0 { self.peak_bytes.saturating_mul(KEY_TO_FRAME) } else { 0 }
    }

    /// Takes in what the SEI of a packet with these `flags` says about future key frames.
    #[inline(always)]
    pub(super) fn handle_sei(&mut self, flags: Flags) {
        if flags.intersects(Flags::GRADUAL_REFRESH | Flags::ONE_KEY_ONLY) {
            let keys = if flags.contains(Flags::ONE_KEY_ONLY) { NEVER } else { KEYS_AFTER_REFRESH };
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

    /// Adds `bytes` to the size of the current frame.
    #[inline(always)]
    pub(super) fn add(&mut self, bytes: u32) {
        self.current_bytes = self.current_bytes.saturating_add(bytes);
    }

    /// Notes the end of the current frame, which had these `flags`, and updates the forecast sizes.
    ///
    /// Each forecast is the largest recent size plus a margin, and fades while frames are smaller.
    /// A long memory does more against overflows than a wide margin, and costs fewer frames.
    #[inline(always)]
    pub(super) fn handle_end(&mut self, flags: Flags, is_base: bool) {
        let (bytes, forecast) = (core::mem::take(&mut self.current_bytes), &mut self.forecast);
        if flags.contains(Flags::KEY) {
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
