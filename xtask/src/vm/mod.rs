//! `cargo xtask vm`: the fixtures and some scenarios on Debian's own kernel, under systemd, in QEMU.
//!
//! The guest sees this machine's files read-only, under a writable overlay. Its NICs are wired only to each
//! other.

mod emulator;
mod guest;
mod task;

pub use self::task::Vm;
