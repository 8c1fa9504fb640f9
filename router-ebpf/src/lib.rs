//! weir's XDP and TC programs: they fetch map entries, and leave every decision to router-common.
//!
//! Stages that exclude each other are functions that are never inlined, so that each has the whole
//! of BPF's 512 bytes of stack.
//!
//! `cargo xtask build-ebpf` builds them. For any other target this crate is empty.

#![cfg(target_arch = "bpf")]
#![no_std]
#![feature(asm_experimental_arch, core_intrinsics)]
#![expect(internal_features, reason = "nothing else tells a constant offset from a computed one")]
#![expect(clippy::needless_pass_by_value, reason = "aya fixes the signature of a program")]

mod by_words;
mod clock;
mod driver;
mod maps;
mod packet;
mod replication;
mod rist;
mod stage;
mod tc;
mod xdp;

/// The kernel offers some helpers only to programs under a GPL-compatible licence.
#[unsafe(no_mangle)]
#[unsafe(link_section = "license")]
static LICENSE: [u8; 13] = *b"Dual MIT/GPL\0";

/// The verifier refuses a program that can get here, so a possible panic fails at load time.
#[panic_handler]
fn panic(_: &core::panic::PanicInfo<'_>) -> ! {
    loop {}
}
