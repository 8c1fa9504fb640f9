//! `quality`: rates that make the videos on a link look equally good. A video server states what
//! its pictures need, and routers advise it. A group of pictures (GOP) runs from one key frame to the
//! next.
//!
//! After Nguyen, Kobayashi, Yamaoka and Sakai, "Distributed Cooperative Stream Flow QoS Control
//! Scheme Using Flow State Acknowledgment".

mod advisor;
mod balance;
mod budget;
mod curve;
mod direct;
mod distortion;
mod flow;
mod message;
mod picture;
mod quantiser_control;
mod rate_control;
pub mod rtp;
mod scene;
mod sender;
mod stepwise;

pub use self::advisor::Advisor;
pub use self::budget::Budget;
pub use self::distortion::Distortion;
pub use self::flow::Flow;
pub use self::message::{Advice, Demand, FlowState, Notice, Psnr, Statement};
pub use self::picture::{EncodedFrame, FrameKind, Quantiser, VideoFormat};
pub use self::quantiser_control::QuantiserControl;
pub use self::rate_control::{Constraint, Gop, RateControl, RateLimits};
pub use self::sender::Sender;
pub use self::stepwise::Steps;
#[expect(deprecated, reason = "a released name keeps its path")]
pub use crate::compat::QualityController as Controller;

#[cfg(test)]
mod tests;
