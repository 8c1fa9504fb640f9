//! `quality`: rates that make the videos on a link look equally good. A video server sets its rate
//! anew for each group of pictures (GOP), which runs from one key frame to the next.
//!
//! After Nguyen, Kobayashi, Yamaoka and Sakai, "Distributed Cooperative Stream Flow QoS Control
//! Scheme Using Flow State Acknowledgment".

mod advisor;
mod curve;
mod direct;
mod distortion;
mod flow;
mod message;
mod rate_control;
pub mod rtp;
mod sender;
mod stepwise;

pub use self::advisor::Advisor;
pub use self::distortion::Distortion;
pub use self::flow::Flow;
pub use self::message::{Advice, FlowState, Notice, Psnr, Statement};
pub use self::rate_control::{Gop, RateControl, RateLimits};
pub use self::sender::Sender;
pub use self::stepwise::Steps;
#[expect(deprecated, reason = "a released name keeps its path")]
pub use crate::compat::QualityController as Controller;

#[cfg(test)]
mod tests;
