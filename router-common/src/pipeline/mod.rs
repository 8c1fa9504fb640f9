//! A packet's way through the router, in each forwarding mode.
//!
//! [`ingress`] parses an arriving packet and looks up its [`forwarding`] decision. Under XDP,
//! [`Replication`] then chooses the outputs that get a copy. [`egress`] sees each copy as it leaves.
//! The mechanisms are called from these stages, and know nothing of them.

pub mod egress;
pub mod forwarding;
mod handoff;
pub mod ingress;
pub mod local;
mod replication;
pub mod rist;
mod scratch;
mod watch;

pub use self::replication::Replication;
pub use self::scratch::Scratch;
pub use crate::verdict::Verdict;
