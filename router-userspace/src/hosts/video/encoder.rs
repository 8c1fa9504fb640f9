//! OpenH264, with a decoder behind it that shows what each picture has lost.

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use openh264::OpenH264API;
use openh264::decoder::Decoder;
use openh264::encoder::{self, BitRate, EncoderConfig, FrameRate, Profile, RateControlMode};
use openh264::formats::{YUVSlices, YUVSource};
use openh264_sys2::{
    ENCODER_OPTION_BITRATE, ENCODER_OPTION_TRACE_LEVEL, SBitrateInfo, SPATIAL_LAYER_ALL,
    WELS_LOG_QUIET,
};
use router_hosts::video::{Distortion, Psnr, Rate};

/// The rate in bit/s with which the encoder is started. OpenH264 never goes above its starting
/// rate.
const HIGHEST_RATE: u32 = 200_000_000;

/// An H.264 encoder that also measures the quality of its output.
pub struct Encoder {
    encoder: encoder::Encoder,
    decoder: Decoder,
    is_started: bool,
    /// The error of the pictures since [`Self::take_psnr`] was last called.
    distortion: Distortion,
}

impl Encoder {
    pub fn new(frame_time: Duration) -> Result<Self> {
        let config = EncoderConfig::new()
            .rate_control_mode(RateControlMode::Bitrate)
            .bitrate(BitRate::from_bps(HIGHEST_RATE))
            .max_frame_rate(FrameRate::from_hz(frame_time.as_secs_f32().recip()))
            .profile(Profile::Baseline)
            .skip_frames(false)
            .scene_change_detect(false)
            .adaptive_quantization(false)
            .background_detection(false)
            .num_threads(1);
        let mut encoder = encoder::Encoder::with_api_config(OpenH264API::from_source(), config)?;
        let mut level = WELS_LOG_QUIET;
        // SAFETY: this option takes an integer. The wrapper sets it too, but after the first warnings.
        unsafe {
            encoder.raw_api().set_option(ENCODER_OPTION_TRACE_LEVEL, (&raw mut level).cast())
        };
        Ok(Self {
            encoder,
            decoder: Decoder::new()?,
            is_started: false,
            distortion: Distortion::default(),
        })
    }

    /// Encodes `picture`, and returns its NAL units with start codes. If there is a `target`, the
    /// picture becomes a key frame, and starts a group of pictures at that rate.
    pub fn encode(&mut self, picture: &YUVSlices<'_>, target: Option<Rate>) -> Result<Vec<u8>> {
        if !std::mem::replace(&mut self.is_started, true) {
            // OpenH264 accepts a new rate only once it has encoded a picture.
            self.encoder.encode(picture).context("the encoder cannot start")?;
        }
        if let Some(target) = target {
            self.retarget(target)?;
            self.encoder.force_intra_frame();
        }
        let bytes = self.encoder.encode(picture).context("the encoder has failed")?.to_vec();
        if let Some(decoded) = self.decoder.decode(&bytes).context("the decoder has failed")? {
            for (original, decoded) in rows(picture).zip(rows(&decoded)) {
                self.distortion.add(original, decoded);
            }
        }
        Ok(bytes)
    }

    fn retarget(&mut self, target: Rate) -> Result<()> {
        let bits = target.0.min(HIGHEST_RATE.into()) as i32;
        let mut rate = SBitrateInfo { iLayer: SPATIAL_LAYER_ALL, iBitrate: bits };
        // SAFETY: this option takes that structure, and changes nothing that the wrapper relies on.
        let status = unsafe {
            self.encoder.raw_api().set_option(ENCODER_OPTION_BITRATE, (&raw mut rate).cast())
        };
        ensure!(status == 0, "the encoder refuses a rate of {target}");
        Ok(())
    }

    /// The quality of the pictures since this method was last called, over all three planes.
    pub fn take_psnr(&mut self) -> Option<Psnr> {
        std::mem::take(&mut self.distortion).psnr()
    }
}

/// The rows of samples in the three planes of `picture`.
fn rows(picture: &impl YUVSource) -> impl Iterator<Item = &[u8]> {
    let ((y, u, v), (_, height)) = (picture.strides(), picture.dimensions());
    let chroma = picture.u().chunks(u).take(height / 2).chain(picture.v().chunks(v));
    picture.y().chunks(y).take(height).chain(chroma)
}
