//! What weir's kernel programs, daemon and simulator share: map layouts and per-packet verdicts.
//!
//! A verdict sees a packet through [`packet::Packet`] and the maps through [`tables`], so the same
//! code runs in the kernel and on a host. It must pass the BPF verifier: loops are bounded,
//! nothing can panic, and a function is either inlined or has at most five arguments.

#![cfg_attr(not(test), no_std)]
#![cfg_attr(target_arch = "bpf", feature(asm_experimental_arch, core_intrinsics))]
#![cfg_attr(target_arch = "bpf", expect(internal_features, reason = "BPF has no stable atomics"))]

pub mod address;
mod atomic;
pub mod checksum;
pub mod copies;
pub mod counter;
pub mod datagram;
pub mod egress;
pub mod ingress;
pub mod interface;
mod ip;
pub mod layered;
pub mod link;
mod offload;
pub mod packet;
pub mod plan;
pub mod priority;
pub mod quality;
pub mod repair;
mod rtp;
pub mod rule;
pub mod tables;
pub mod units;
mod verifier;
pub mod watch;

/// The version of every map key and value in this crate. Pins of another version are never read as these.
pub const LAYOUT_VERSION: u32 = 2;
