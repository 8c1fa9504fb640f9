//! `layered`: choosing how many layers of each stream go down each link.
//!
//! After Nakauchi, Morikawa and Aoyama, "A Rate Control Scheme for Layered Multicast with Network
//! Support".

mod budgets;
mod direct;
mod fair;
mod flow;
mod layer_packet;
mod message;
mod overrides;
mod receiver;
mod requester;
mod sender;
mod stepwise;
mod thinner;

pub use self::flow::{Branch, Flow};
pub(crate) use self::message::Signal;
pub use self::message::{ANNOUNCE_INTERVAL, Announcement, Message, Request};
pub use self::overrides::{Override, Selector, TooManyOverrides};
pub use self::receiver::{LayerReport, Receiver, Report};
pub use self::sender::{BadProfile, Sender, StreamProfile};
pub(crate) use self::thinner::sample_interval;
pub use self::thinner::{SAMPLE_INTERVAL, Thinner};
#[expect(deprecated, reason = "a released name keeps its path")]
#[doc(hidden)]
pub use crate::compat::LayeredController as Controller;
#[expect(deprecated, reason = "a released name keeps its path")]
pub use crate::compat::old_layered::{BadPlan, Plan};
pub use crate::decision::{Cause, Decision};
