//! The two kinds of packet that the kernel hands to a program.

use core::arch::asm;
use core::ffi::c_void;
use core::intrinsics::is_val_statically_known;
use core::mem::offset_of;

use aya_ebpf::bindings::{
    __sk_buff, BPF_F_MARK_MANGLED_0, BPF_F_PSEUDO_HDR, BPF_F_RECOMPUTE_CSUM, xdp_md,
};
use aya_ebpf::helpers::generated::{
    bpf_skb_change_head, bpf_skb_change_tail, bpf_skb_load_bytes, bpf_skb_vlan_pop,
    bpf_xdp_adjust_head, bpf_xdp_adjust_tail, bpf_xdp_load_bytes, bpf_xdp_store_bytes,
};
use aya_ebpf::programs::{TcContext, XdpContext};
use router_common::pipeline::Fingerprint;
use router_common::wire::{ETHERNET, Packet, VLAN_ID, VLAN_TAG, has_priority_tag};

use crate::by_words;

/// A buffer that can be read by words.
#[repr(align(8))]
struct Aligned<const N: usize>([u8; N]);

/// A pointer to the `N` bytes at a constant `offset`; null if the frame's first buffer lacks them. `DATA` is where
/// the program's `context` has its fields `data` and `data_end`.
///
/// Written in assembly because the optimiser would merge or drop checks that it can prove
/// needless and the verifier cannot.
#[inline(always)]
fn at<const N: usize, const DATA: usize>(context: *const c_void, offset: usize) -> *mut [u8; N] {
    let pointer: *mut [u8; N];
    // SAFETY: reads two fields of a live context.
    unsafe {
        asm!(
            "{pointer} = *(u32 *)({context} + {data})",
            "{pointer} += {offset}",
            "{offset} = {pointer}",
            "{offset} += {size}",
            "{end} = *(u32 *)({context} + {data_end})",
            "if {offset} <= {end} goto 3f",
            "{pointer} = 0",
            "3:",
            context = in(reg) context,
            offset = inout(reg) offset => _,
            pointer = out(reg) pointer,
            end = out(reg) _,
            size = const N,
            data = const DATA,
            data_end = const DATA + 4,
            options(nostack, readonly),
        );
    }
    pointer
}

/// A frame that XDP has been handed by the driver.
///
/// The bytes at a computed offset are reached through helpers. If such an offset were added to a
/// pointer, the verifier would keep apart all states that differ in anything that it was computed
/// from.
pub(crate) struct XdpPacket<'a> {
    context: &'a XdpContext,
}

impl<'a> XdpPacket<'a> {
    #[inline(always)]
    pub(crate) fn new(context: &'a XdpContext) -> Self {
        Self { context }
    }

    /// Takes a tag that only states a priority out of the frame, if it has one.
    #[inline(always)]
    pub(crate) fn remove_priority_tag(&mut self) {
        if has_priority_tag(self)
            && let Some(addresses) = self.load::<12>(0)
            // SAFETY: the context is live, and no pointer into the frame is held.
            && unsafe { bpf_xdp_adjust_head(self.context.ctx, VLAN_TAG as i32) } == 0
        {
            self.store(0, addresses);
        }
    }

    #[inline(always)]
    fn at<const N: usize>(&self, offset: usize) -> *mut [u8; N] {
        at::<N, { offset_of!(xdp_md, data) }>(self.context.ctx.cast(), offset)
    }
}

impl Packet for XdpPacket<'_> {
    #[inline(always)]
    fn size(&self) -> u32 {
        // The first buffer is the whole frame, as the programs are not loaded for frames in several
        // buffers.
        let size: u64;
        // SAFETY: reads `data` and `data_end`, the first two fields of a live context.
        unsafe {
            asm!(
                "{size} = *(u32 *)({context} + 4)",
                "{start} = *(u32 *)({context} + 0)",
                "{size} -= {start}",
                context = in(reg) self.context.ctx,
                size = out(reg) size,
                start = out(reg) _,
                options(nostack, readonly, pure),
            );
        }
        size as u32
    }

    #[inline(always)]
    fn load<const N: usize>(&self, offset: usize) -> Option<[u8; N]> {
        if is_val_statically_known(offset) {
            // SAFETY: the pointer is null or within the packet.
            return unsafe { self.at(offset).as_ref() }.map(by_words::read);
        }
        let mut bytes = Aligned([0; N]);
        let (frame, into) = (self.context.ctx, bytes.0.as_mut_ptr().cast());
        // SAFETY: the context is live, and `into` has room for `N` bytes.
        (unsafe { bpf_xdp_load_bytes(frame, offset as u32, into, N as u32) } == 0)
            .then_some(bytes.0)
    }

    #[inline(always)]
    fn load_usually<const N: usize>(&self, offset: usize, usual: usize) -> Option<[u8; N]> {
        if offset == usual {
            // SAFETY: the pointer is null or within the packet.
            return unsafe { self.at(usual).as_ref() }.map(by_words::read);
        }
        self.load(offset)
    }

    #[inline(always)]
    fn store<const N: usize>(&mut self, offset: usize, bytes: [u8; N]) -> Option<()> {
        if is_val_statically_known(offset) {
            // SAFETY: the pointer is null or within the packet, which this program alone holds.
            return unsafe { self.at(offset).as_mut() }.map(|place| by_words::write(place, bytes));
        }
        self.store_part(offset, &bytes)
    }

    #[inline(always)]
    fn store_part<const N: usize>(&mut self, offset: usize, bytes: &[u8; N]) -> Option<()> {
        let (frame, from) = (self.context.ctx, bytes.as_ptr().cast_mut().cast());
        // SAFETY: the context is live, and `from` holds `N` bytes, which the helper only reads.
        (unsafe { bpf_xdp_store_bytes(frame, offset as u32, from, N as u32) } == 0).then_some(())
    }

    #[inline(always)]
    fn truncate(&mut self, size: usize) -> Option<()> {
        let change = (size as u32).wrapping_sub(self.size()) as i32;
        // SAFETY: the context is live, and no pointer into the frame is held.
        (unsafe { bpf_xdp_adjust_tail(self.context.ctx, change) } == 0).then_some(())
    }

    #[inline(always)]
    fn copy_to<const N: usize>(&self, buffer: &mut [u8; N]) -> Option<()> {
        self.copy_part(0, self.size() as usize, buffer)
    }

    #[inline(always)]
    fn copy_part<const N: usize>(
        &self,
        offset: usize,
        count: usize,
        buffer: &mut [u8; N],
    ) -> Option<()> {
        let (into, size) = (buffer.as_mut_ptr().cast(), within(count as u32, N)?);
        // SAFETY: the context is live, and `into` has room for `size` bytes.
        (unsafe { bpf_xdp_load_bytes(self.context.ctx, offset as u32, into, size) } == 0)
            .then_some(())
    }
}

/// A socket buffer. Its bytes may be scattered, or shared with a clone.
pub(crate) struct TcPacket<'a> {
    context: &'a TcContext,
    /// On a device whose frames have no Ethernet header, the length of such a header; otherwise
    /// zero.
    missing: usize,
}

impl<'a> TcPacket<'a> {
    #[inline(always)]
    pub(crate) fn new(context: &'a TcContext, missing: usize) -> Self {
        Self { context, missing }
    }

    #[inline(always)]
    fn buffer(&self) -> &__sk_buff {
        // SAFETY: the context is live.
        unsafe { &*self.context.skb.skb }
    }

    /// The index of the device that the packet has arrived by; zero if the router has made it.
    #[inline(always)]
    pub(crate) fn input(&self) -> u32 {
        self.buffer().ingress_ifindex
    }

    #[inline(always)]
    pub(crate) fn fingerprint(&self) -> Fingerprint {
        Fingerprint::of(self, self.input())
    }

    /// Whether the packet still counts against the buffer of the socket that has sent it, as one from a veth does.
    #[inline(always)]
    pub(crate) fn has_owner(&self) -> bool {
        /// The loader makes this non-zero for test runs, in which the kernel gives every packet a socket.
        #[unsafe(no_mangle)]
        static IGNORES_OWNER: u8 = 0;
        // SAFETY: the static is valid, and is read volatile because the compiler takes it to be zero. The union
        // has only this field.
        unsafe {
            (&raw const IGNORES_OWNER).read_volatile() == 0
                && !self.buffer().__bindgen_anon_2.sk.is_null()
        }
    }

    /// Whether the kernel keeps a tag beside the frame that only states a priority.
    #[inline(always)]
    pub(crate) fn has_hidden_priority_tag(&self) -> bool {
        self.buffer().vlan_present != 0 && self.buffer().vlan_tci as u16 & VLAN_ID == 0
    }

    /// The offset in the socket buffer of what lies at `offset` of an Ethernet frame. An offset
    /// within a missing Ethernet header becomes one that every helper refuses.
    #[inline(always)]
    fn real(&self, offset: usize) -> usize {
        offset.wrapping_sub(self.missing)
    }

    /// Adds an Ethernet header if the frame has none. The kernel takes it off again if the output
    /// has none either.
    #[inline(always)]
    pub(crate) fn add_ethernet_header(&mut self) -> Option<()> {
        if self.missing == 0 {
            return Some(());
        }
        // SAFETY: the buffer is live, and no pointer into it is held.
        (unsafe { bpf_skb_change_head(self.context.skb.skb, ETHERNET as u32, 0) } == 0)
            .then_some(())?;
        self.missing = 0;
        self.store(ETHERNET - 2, self.ether_type()?.to_be_bytes())
    }

    /// Sets the addresses of a frame that has an Ethernet header, without a call.
    ///
    /// The kernel starts a program that can get here by copying the headers of any frame that is shared. At
    /// ingress hardly any is, but at egress most are, so no egress program may use this.
    #[inline(always)]
    pub(crate) fn set_macs_in_place(&mut self, from: [u8; 6], to: [u8; 6]) {
        // SAFETY: the pointer is null or within the packet, which the kernel has made this program's own.
        if let Some(place) = unsafe { self.at::<12>(0).as_mut() } {
            by_words::write(place, bytemuck::cast([to, from]));
        }
    }

    #[inline(always)]
    fn at<const N: usize>(&self, offset: usize) -> *mut [u8; N] {
        at::<N, { offset_of!(__sk_buff, data) }>(self.context.skb.skb.cast(), offset)
    }

    /// The `N` bytes at a constant `offset` of the socket buffer, if they lie in its linear part.
    #[inline(always)]
    fn linear<const N: usize>(&self, offset: usize) -> Option<[u8; N]> {
        // SAFETY: the pointer is null or within the packet.
        unsafe { self.at(offset).as_ref() }.map(by_words::read)
    }

    /// The `N` bytes at `offset` of the socket buffer, wherever they lie.
    #[inline(always)]
    fn gather<const N: usize>(&self, offset: usize) -> Option<[u8; N]> {
        let mut bytes = Aligned([0; N]);
        let (buffer, into) = (self.context.skb.skb.cast(), bytes.0.as_mut_ptr().cast());
        // SAFETY: the buffer is live, and `into` has room for `N` bytes.
        (unsafe { bpf_skb_load_bytes(buffer, offset as u32, into, N as u32) } == 0)
            .then_some(bytes.0)
    }

    /// Copies the `count` bytes at `offset` of the socket buffer to the start of `into`.
    #[inline(always)]
    fn copy(&self, offset: usize, count: u32, into: &mut [u8]) -> Option<()> {
        let (size, into) = (within(count, into.len())?, into.as_mut_ptr().cast());
        // SAFETY: the buffer is live, and `into` has room for `size` bytes.
        (unsafe { bpf_skb_load_bytes(self.context.skb.skb.cast(), offset as u32, into, size) } == 0)
            .then_some(())
    }
}

impl Packet for TcPacket<'_> {
    const IS_SOCKET_BUFFER: bool = true;

    #[inline(always)]
    fn size(&self) -> u32 {
        self.context.len() + self.missing as u32
    }

    #[inline(always)]
    fn load<const N: usize>(&self, offset: usize) -> Option<[u8; N]> {
        let offset = self.real(offset);
        let is_direct = is_val_statically_known(offset) && offset < usize::from(u8::MAX);
        is_direct.then(|| self.linear(offset)).flatten().or_else(|| self.gather(offset))
    }

    #[inline(always)]
    fn load_usually<const N: usize>(&self, offset: usize, usual: usize) -> Option<[u8; N]> {
        let is_direct = is_val_statically_known(self.missing) && offset == usual;
        let linear = is_direct.then(|| self.linear(self.real(usual))).flatten();
        linear.or_else(|| self.gather(self.real(offset)))
    }

    #[inline(always)]
    fn store<const N: usize>(&mut self, offset: usize, bytes: [u8; N]) -> Option<()> {
        self.store_part(offset, &bytes)
    }

    #[inline(always)]
    fn store_part<const N: usize>(&mut self, offset: usize, bytes: &[u8; N]) -> Option<()> {
        self.context.store(self.real(offset), bytes, 0).ok()
    }

    #[inline(always)]
    fn truncate(&mut self, size: usize) -> Option<()> {
        // SAFETY: the buffer is live, and no pointer into it is held.
        (unsafe { bpf_skb_change_tail(self.context.skb.skb, self.real(size) as u32, 0) } == 0)
            .then_some(())
    }

    #[inline(always)]
    fn copy_to<const N: usize>(&self, buffer: &mut [u8; N]) -> Option<()> {
        if self.missing == 0 {
            return self.copy(0, self.context.len(), buffer);
        }
        let header = buffer.first_chunk_mut::<ETHERNET>()?;
        *header = [0; ETHERNET];
        *header.last_chunk_mut()? = self.ether_type()?.to_be_bytes();
        self.copy(0, self.context.len(), buffer.get_mut(ETHERNET..)?)
    }

    #[inline(always)]
    fn copy_part<const N: usize>(
        &self,
        offset: usize,
        count: usize,
        buffer: &mut [u8; N],
    ) -> Option<()> {
        self.copy(self.real(offset), count as u32, buffer)
    }

    #[inline(always)]
    fn ether_type(&self) -> Option<u16> {
        Some(u16::from_be(self.buffer().protocol as u16))
    }

    #[inline(always)]
    fn has_hidden_tag(&self) -> bool {
        self.buffer().vlan_present != 0 && !self.has_hidden_priority_tag()
    }

    #[inline(always)]
    fn remove_hidden_priority_tag(&mut self) {
        if self.has_hidden_priority_tag() {
            // SAFETY: the buffer is live, and no pointer into it is held.
            unsafe { bpf_skb_vlan_pop(self.context.skb.skb) };
        }
    }

    #[inline(always)]
    fn segment_size(&self) -> u16 {
        self.buffer().gso_size as u16
    }

    #[inline(always)]
    fn set_macs(&mut self, from: [u8; 6], to: [u8; 6]) -> Option<()> {
        self.add_ethernet_header()?;
        self.store::<12>(0, bytemuck::cast([to, from]))
    }

    /// Has the kernel update the sum of the whole packet, which a NIC may have given it.
    #[inline(always)]
    fn store_unchecked_word(&mut self, offset: usize, word: u16) -> Option<()> {
        self.context.store(self.real(offset), &word.to_be(), BPF_F_RECOMPUTE_CSUM.into()).ok()
    }

    /// Leaves the mending to the kernel, which knows whether hardware has yet to finish the
    /// checksum.
    #[inline(always)]
    fn mend_udp_checksum(
        &mut self,
        offset: usize,
        old: u16,
        new: u16,
        is_address: bool,
    ) -> Option<()> {
        let part = if is_address { BPF_F_PSEUDO_HDR } else { 0 };
        let flags = u64::from(BPF_F_MARK_MANGLED_0 | part) | size_of::<u16>() as u64;
        self.context
            .l4_csum_replace(self.real(offset), old.to_be().into(), new.to_be().into(), flags)
            .ok()
    }
}

/// Returns `size` if it is from 1 to `most`, having checked that in a way that the verifier can
/// follow.
#[inline(always)]
fn within(size: u32, most: usize) -> Option<u32> {
    // Linux 6.1 learns nothing from a test for zero.
    let mut last = u64::from(size).wrapping_sub(1);
    if last >= most as u64 {
        return None;
    }
    // SAFETY: touches one register.
    unsafe {
        asm!("if {0} < {most} goto 2f", "{0} = 0", "2:", inout(reg) last, most = in(reg) most, options(nostack, nomem));
    }
    Some(last as u32 + 1)
}
