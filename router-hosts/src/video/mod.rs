//! H.264 in RTP, at the rate that makes it look as good as the other videos on its way.
//!
//! [`Sender`] takes the frames of any encoder. [`RateControl`] is the rate logic alone, for a program
//! that has its own packets and sockets.
//!
//! An encoder that takes a quantiser for each frame can follow a change of scene at once, if a
//! [`QuantiserControl`] steers it:
//!
//! ```no_run
//! # fn encode(_: FrameKind, _: Quantiser) -> std::io::Result<EncodedFrame> { unimplemented!() }
//! use std::time::Duration;
//!
//! use router_hosts::Endpoint;
//! use router_hosts::video::*;
//!
//! # async fn example() -> Result<(), Box<dyn std::error::Error>> {
//! const FRAME: Duration = Duration::from_millis(40);
//! let format = VideoFormat::new(1280, 720, FRAME);
//! let mut control = QuantiserControl::new(format, 10 * FRAME);
//! let endpoint = Endpoint::new("10.0.1.2:5004".parse()?);
//! let mut sender = Sender::open(endpoint, SenderOptions::default())?;
//! sender.suit(format, None);
//! for gop in 0..100 {
//!     let mut distortion = Distortion::default();
//!     for picture in 10 * gop..10 * (gop + 1) {
//!         if let Some(frame) = control.encode(sender.budget(), encode)? {
//!             sender.push_frame(FRAME * picture, frame.units.iter().map(Vec::as_slice));
//!             distortion.merge(frame.distortion);
//!         }
//!         if let Some(demand) = control.demand(sender.budget()) {
//!             sender.restate(demand);
//!         }
//!         sender.serve_during(tokio::time::sleep(FRAME)).await?;
//!     }
//!     if let Some(psnr) = distortion.psnr() {
//!         sender.end_gop(10 * FRAME, psnr);
//!     }
//! }
//! sender.finish().await?;
//! # Ok(()) }
//! ```
//!
//! An encoder with its own rate control gets a new target for each group of pictures:
//!
//! ```no_run
//! # fn encode(_: Rate, _: &mut Distortion) -> Vec<Vec<u8>> { Vec::new() }
//! use std::time::Duration;
//!
//! use router_hosts::Endpoint;
//! use router_hosts::video::{Distortion, Rate, Sender, SenderOptions};
//!
//! # async fn example() -> Result<(), Box<dyn std::error::Error>> {
//! const FRAME: Duration = Duration::from_millis(40);
//! let endpoint = Endpoint::new("10.0.1.2:5004".parse()?);
//! let mut sender = Sender::open(endpoint, SenderOptions::default())?;
//! for gop in 0..100 {
//!     let mut distortion = Distortion::default();
//!     for frame in 10 * gop..10 * (gop + 1) {
//!         let units = encode(sender.target(), &mut distortion);
//!         sender.push_frame(FRAME * frame, units.iter().map(Vec::as_slice));
//!         sender.serve_during(tokio::time::sleep(FRAME)).await?;
//!     }
//!     sender.end_gop(10 * FRAME, distortion.psnr().ok_or("no pictures")?);
//! }
//! sender.finish().await?;
//! # Ok(()) }
//! ```

mod receiver;
mod sender;

pub use router_common::units::{Rate, Time};
pub use router_protocols::quality::{
    Budget, Constraint, Demand, Distortion, EncodedFrame, FrameKind, Gop, Psnr, Quantiser,
    QuantiserControl, RateControl, RateLimits, Statement, Steps, VideoFormat,
};

pub use self::receiver::{Receiver, Report};
pub use self::sender::{Sender, SenderOptions};

/// The size of the buffers into which packets are read.
const MAX_PACKET: usize = 2048;
