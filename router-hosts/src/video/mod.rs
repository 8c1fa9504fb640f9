//! H.264 in RTP, at the rate that makes it look as good as the other videos on its way.
//!
//! [`Sender`] takes the frames of any encoder. [`RateControl`] is the rate logic alone, for a program
//! that has its own packets and sockets.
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
