//! OpenH264, with a decoder behind it that shows what each picture has lost.

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use openh264::OpenH264API;
use openh264::decoder::Decoder;
use openh264::encoder::{self, BitRate, EncoderConfig, FrameRate, Profile, RateControlMode};
use openh264::formats::{YUVSlices, YUVSource};
use openh264_sys2::{
    ENCODER_OPTION, ENCODER_OPTION_SVC_ENCODE_PARAM_EXT, ENCODER_OPTION_TRACE_LEVEL, SEncParamExt,
    WELS_LOG_QUIET,
};
use router_hosts::video::{Distortion, EncodedFrame, FrameKind, Quantiser};

/// The rate in bit/s from which OpenH264 works out the level that it declares in the stream.
const HIGHEST_RATE: u32 = 200_000_000;

/// An H.264 encoder that is given a quantiser for each frame, and measures the quality of its output.
pub struct Encoder {
    encoder: encoder::Encoder,
    decoder: Decoder,
    /// The width and the height of the last picture.
    size: Option<(usize, usize)>,
}

impl Encoder {
    pub fn new(frame_time: Duration) -> Result<Self> {
        let config = EncoderConfig::new()
            .rate_control_mode(RateControlMode::Off)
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
        Ok(Self { encoder, decoder: Decoder::new()?, size: None })
    }

    /// Encodes `picture` as a frame of this `kind`.
    pub fn encode(
        &mut self,
        picture: &YUVSlices<'_>,
        kind: FrameKind,
        quantiser: Quantiser,
    ) -> Result<EncodedFrame> {
        let is_new_size = self.size.replace(picture.dimensions()) != Some(picture.dimensions());
        if is_new_size {
            // OpenH264 accepts a quantiser only once it has encoded a picture of the same size.
            self.encoder.encode(picture).context("the encoder cannot start")?;
        }
        self.set_quantiser(quantiser)?;
        if kind == FrameKind::Key || is_new_size {
            self.encoder.force_intra_frame();
        }
        let bytes = self.encoder.encode(picture).context("the encoder has failed")?.to_vec();
        let mut distortion = Distortion::default();
        if let Some(decoded) = self.decoder.decode(&bytes).context("the decoder has failed")? {
            for (original, decoded) in rows(picture).zip(rows(&decoded)) {
                distortion.add(original, decoded);
            }
        }
        let units = openh264::nal_units(&bytes).map(|unit| without_start_code(unit).into());
        Ok(EncodedFrame::new(units.collect(), distortion))
    }

    fn set_quantiser(&mut self, quantiser: Quantiser) -> Result<()> {
        const ALL: ENCODER_OPTION = ENCODER_OPTION_SVC_ENCODE_PARAM_EXT;
        let mut parameters = SEncParamExt::default();
        // SAFETY: this option takes that structure, and reading it changes nothing.
        let read = unsafe { self.encoder.raw_api().get_option(ALL, (&raw mut parameters).cast()) };
        ensure!(read == 0, "the encoder does not tell its settings");
        parameters.sSpatialLayers[0].iDLayerQp = quantiser.get().into();
        // SAFETY: these are the encoder's own settings, and the wrapper does not rely on the quantiser.
        let set = unsafe { self.encoder.raw_api().set_option(ALL, (&raw mut parameters).cast()) };
        ensure!(set == 0, "the encoder refuses a quantiser of {}", quantiser.get());
        Ok(())
    }
}

/// The rows of samples in the three planes of `picture`.
fn rows(picture: &impl YUVSource) -> impl Iterator<Item = &[u8]> {
    let ((y, u, v), (_, height)) = (picture.strides(), picture.dimensions());
    let chroma = picture.u().chunks(u).take(height / 2).chain(picture.v().chunks(v));
    picture.y().chunks(y).take(height).chain(chroma)
}

/// A NAL unit without the start code before it and the zeros after it.
fn without_start_code(unit: &[u8]) -> &[u8] {
    let start = unit.iter().position(|&byte| byte != 0).map_or(unit.len(), |one| one + 1);
    let end = unit.iter().rposition(|&byte| byte != 0).map_or(0, |last| last + 1);
    unit.get(start..end).unwrap_or_default()
}
