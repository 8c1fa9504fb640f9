//! A packet's way through the router, in each forwarding mode.
//!
//! [`ingress`] parses an arriving packet and looks up its [`forwarding`] decision, and
//! [`Replication`] then chooses the outputs that get a copy. Where the [`kernel`] forwards, ingress only
//! meters and classifies the packet. [`egress`] sees each copy as it leaves.
//! The mechanisms are called from these stages, and know nothing of them.

pub mod egress;
pub mod forwarding;
mod handoff;
pub mod ingress;
pub mod kernel;
pub mod local;
mod notes;
mod replication;
pub mod rist;
mod scratch;
mod watch;

pub use self::notes::{Fingerprint, Notes, Progress};
pub use self::replication::Replication;
pub use self::scratch::Scratch;
pub use crate::verdict::Verdict;
