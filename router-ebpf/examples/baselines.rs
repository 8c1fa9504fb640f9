//! The bare programs that `cargo xtask bench` compares weir's with. They are not shipped.

#![cfg(target_arch = "bpf")]
#![no_std]
#![expect(clippy::needless_pass_by_value, reason = "aya fixes the signature of a program")]

use aya_ebpf::bindings::xdp_action::{XDP_DROP, XDP_PASS};
use aya_ebpf::bindings::{BPF_F_BROADCAST, TC_ACT_SHOT, TC_ACT_UNSPEC};
use aya_ebpf::macros::{classifier, map, xdp};
use aya_ebpf::maps::{Array, DevMap, HashMap};
use aya_ebpf::programs::{TcContext, XdpContext};

/// Ethernet, IPv4 and UDP.
type Headers = [u8; 42];
const PORT_AT: usize = 36;
const VIDEO_PORT: u16 = 5004;

#[map]
static ONE: DevMap = DevMap::with_max_entries(1, 0);
#[map]
static FOUR: DevMap = DevMap::with_max_entries(4, 0);
#[map]
static EIGHT: DevMap = DevMap::with_max_entries(8, 0);
/// The device that [`as_frame`] sends to.
#[map]
static ONWARD: DevMap = DevMap::with_max_entries(1, 0);
/// By source, group and port.
#[map]
static FLOWS: HashMap<[u8; 12], u32> = HashMap::with_max_entries(1024, 0);
#[map]
static DELIVERED: Array<u64> = Array::with_max_entries(1, 0);

#[inline(always)]
fn headers<'a>(start: usize, end: usize) -> Option<&'a Headers> {
    // SAFETY: they lie within the packet, which outlives the program's run.
    let headers =
        (start + size_of::<Headers>() <= end).then(|| unsafe { &*(start as *const Headers) })?;
    (headers[12..15] == [8, 0, 0x45] && headers[23] == 17).then_some(headers)
}

#[xdp]
fn empty(_: XdpContext) -> u32 {
    XDP_PASS
}

#[xdp]
fn parse_and_look_up(context: XdpContext) -> u32 {
    let key =
        headers(context.data(), context.data_end()).and_then(|it| it[26..].first_chunk().copied());
    // SAFETY: the value is plain data.
    key.and_then(|key| unsafe { FLOWS.get(key) }.copied()).unwrap_or(XDP_PASS)
}

/// To as many devices as the third byte of the group says.
#[xdp]
fn broadcast(context: XdpContext) -> u32 {
    let flags = BPF_F_BROADCAST.into();
    match headers(context.data(), context.data_end()).map(|it| it[32]) {
        Some(1) => ONE.redirect(0, 0).unwrap_or(XDP_DROP),
        Some(4) => FOUR.redirect(0, flags).unwrap_or(XDP_DROP),
        Some(8) => EIGHT.redirect(0, flags).unwrap_or(XDP_DROP),
        _ => XDP_PASS,
    }
}

/// The least that a router has to do to each copy: give it a source address.
#[xdp(map = "devmap")]
fn address(context: XdpContext) -> u32 {
    if context.data() + size_of::<Headers>() <= context.data_end() {
        // SAFETY: the bytes lie within the packet.
        unsafe { (context.data() as *mut [u8; 6]).add(1).write([2, 0, 0, 0, 0, 1]) };
    }
    XDP_PASS
}

/// Hands a packet on as an XDP frame, which is how a NIC's driver hands packets over.
#[xdp]
fn as_frame(_: XdpContext) -> u32 {
    ONWARD.redirect(0, 0).unwrap_or(XDP_DROP)
}

/// The cheapest receiver of socket buffers: it counts video, and drops it.
#[classifier]
fn buffer_sink(context: TcContext) -> i32 {
    let packet = headers(context.data(), context.data_end());
    if count_video(packet) { TC_ACT_SHOT } else { TC_ACT_UNSPEC }
}

/// The cheapest receiver of XDP frames.
#[xdp]
fn frame_sink(context: XdpContext) -> u32 {
    if count_video(headers(context.data(), context.data_end())) { XDP_DROP } else { XDP_PASS }
}

/// Counts a packet if it is video, and returns whether it is.
#[inline(always)]
fn count_video(headers: Option<&Headers>) -> bool {
    let is_video = headers.is_some_and(|it| it[PORT_AT..][..2] == VIDEO_PORT.to_be_bytes());
    if is_video && let Some(count) = DELIVERED.get_ptr_mut(0) {
        // SAFETY: the pointer is the map's, and a race only loses a count.
        unsafe { *count += 1 };
    }
    is_video
}

#[panic_handler]
fn panic(_: &core::panic::PanicInfo<'_>) -> ! {
    loop {}
}
