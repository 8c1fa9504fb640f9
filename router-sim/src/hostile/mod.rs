//! Every wire parser, with the state machines behind it, under any bytes at all.
//!
//! The fuzzer and a seeded test drive the same functions. An input is a series of packets, each
//! after two bytes. The first is the packet's length. The second is its *choice*: the upper four
//! bits pick the delay before the packet, and the lower four pick its sender.

mod inputs;
mod samples;
mod session;
mod targets;

pub use self::inputs::{FuzzTarget, TARGETS, feed, mutate};
