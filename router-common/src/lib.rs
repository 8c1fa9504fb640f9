//! What weir's kernel programs, daemon and simulator share: map layouts and per-packet verdicts.
//!
//! A verdict is a function that decides what happens to one packet. It sees the packet through
//! [`wire::Packet`] and the maps through [`maps::Settings`] and [`maps::State`], so the same code runs
//! in the kernel and on a host. It must pass the BPF verifier: loops are bounded, nothing can panic,
//! and a function is either inlined or has at most five arguments.
//!
//! Each row uses only the rows below it:
//!
//! | modules | hold |
//! |---|---|
//! | [`pipeline`] | a packet's way through the router: ingress, flow cache, replication and egress |
//! | [`layered`], [`repair`], [`priority`], [`quality`], [`channel`] | the verdicts of each mechanism and of admission control, over their own map entries |
//! | `queue` | the model of the queue on each link |
//! | [`maps`] | the keys and values of the maps, and the traits that reach them |
//! | [`wire`] | bounds-checked reading and editing of headers |
//! | [`units`] | time and rates |

#![cfg_attr(not(test), no_std)]
#![cfg_attr(target_arch = "bpf", feature(asm_experimental_arch, core_intrinsics))]
#![cfg_attr(target_arch = "bpf", expect(internal_features, reason = "BPF has no stable atomics"))]

mod atomic;
pub mod channel;
mod compat;
mod hash;
pub mod layered;
pub mod maps;
pub mod pipeline;
pub mod priority;
pub mod quality;
mod queue;
pub mod repair;
pub mod units;
mod verdict;
mod verifier;
pub mod wire;

pub use self::compat::root::*;

/// The version of the keys and values in [`maps`]. Any change to one of those needs a new version,
/// so that maps which an earlier weir has pinned are never read with the wrong layout.
pub const LAYOUT_VERSION: u32 = 7;
