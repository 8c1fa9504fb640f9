//! The edits that a router makes to IP and UDP headers.

use core::mem::offset_of;

use network_types::ip::{Ipv4Hdr, Ipv6Hdr};
use network_types::udp::UdpHdr;

use super::address::Address;
use super::checksum;
use super::datagram::Datagram;
use super::packet::{ETHERNET as IP, Packet};
use super::preparse;

impl Datagram {
    /// Mends the UDP checksum, if there is one, after a word of the payload or an address has changed.
    #[inline(always)]
    pub(crate) fn mend_checksum<P: Packet + ?Sized>(
        &self,
        packet: &mut P,
        old: u16,
        new: u16,
        is_address: bool,
    ) -> Option<()> {
        let Some(at) = self.udp_field(offset_of!(UdpHdr, check)) else { return Some(()) };
        packet.mend_udp_checksum(at, old, new, is_address)
    }

    /// Gives the packet the addresses `from` and `to`, which are of its own family, and keeps the
    /// checksums right.
    #[inline(always)]
    pub(crate) fn readdress<P: Packet + ?Sized>(
        &self,
        packet: &mut P,
        from: &Address,
        to: &Address,
    ) -> Option<()> {
        let is_ipv6 = self.is_ipv6();
        let (source, destination) = match is_ipv6 {
            true => (offset_of!(Ipv6Hdr, src_addr), offset_of!(Ipv6Hdr, dst_addr)),
            false => (offset_of!(Ipv4Hdr, src_addr), offset_of!(Ipv4Hdr, dst_addr)),
        };
        let first = from.store(packet, IP + source, is_ipv6)?;
        let second = to.store(packet, IP + destination, is_ipv6)?;
        // A checksum sees only the sum of the words, so both addresses make one change.
        let sum = |a: u16, b: u16| checksum::fold(u32::from(a) + u32::from(b));
        let (old, new) = (sum(first.old, second.old), sum(first.new, second.new));
        if !is_ipv6 {
            mend_header(packet, old, new)?;
        }
        self.mend_checksum(packet, old, new, true)
    }
}

/// Writes the [spread mark](Datagram::mark) of a packet that [can have one](Datagram::is_markable).
#[inline(always)]
pub(crate) fn set_mark<P: Packet + ?Sized>(packet: &mut P, mark: u8) -> Option<()> {
    edit_header(packet, offset_of!(Ipv4Hdr, id), |id| id & 0x3fff | u16::from(mark) << 14)
}

/// Writes the word at `offset` of the UDP payload that starts at `payload`, and keeps the checksum right.
#[inline(always)]
pub(crate) fn set_payload_word<P: Packet + ?Sized>(
    packet: &mut P,
    payload: usize,
    offset: usize,
    new: u16,
) -> Option<()> {
    let old = packet.word(payload + offset)?;
    if old == new {
        return Some(());
    }
    packet.store(payload + offset, new.to_be_bytes())?;
    // A word at an odd offset enters the sum with its bytes swapped.
    let swap = (offset as u32 & 1) * 8;
    mend_payload_sum(packet, payload, old.rotate_left(swap), new.rotate_left(swap))
}

/// Where in the frame the field at `offset` of the UDP header lies, if the payload starts at `payload`.
#[inline(always)]
fn udp_field(payload: usize, offset: usize) -> usize {
    payload.wrapping_sub(UdpHdr::LEN - offset)
}

/// The length that its UDP header gives the payload that starts at `payload`.
#[inline(always)]
pub(crate) fn stated_payload_length<P: Packet + ?Sized>(
    packet: &P,
    payload: usize,
) -> Option<usize> {
    let length = packet.word(udp_field(payload, offset_of!(UdpHdr, len)))?;
    Some(usize::from(length).wrapping_sub(UdpHdr::LEN))
}

/// Mends the checksum after some words of the UDP payload that starts at `payload` have changed their
/// sum from `old` to `new`.
#[inline(always)]
pub(crate) fn mend_payload_sum<P: Packet + ?Sized>(
    packet: &mut P,
    payload: usize,
    old: u16,
    new: u16,
) -> Option<()> {
    packet.mend_udp_checksum(udp_field(payload, offset_of!(UdpHdr, check)), old, new, false)
}

/// Cuts the last `bytes` off the UDP payload that starts at `payload`, and corrects the lengths. The
/// caller has taken those bytes out of the checksum.
#[inline(always)]
pub(crate) fn shorten<P: Packet + ?Sized>(
    packet: &mut P,
    payload: usize,
    bytes: u16,
) -> Option<()> {
    const IPV6_LENGTH: usize = IP + offset_of!(Ipv6Hdr, payload_len);
    let length_at = udp_field(payload, offset_of!(UdpHdr, len));
    let old = packet.word(length_at)?;
    let new = old.wrapping_sub(bytes);
    packet.store(length_at, new.to_be_bytes())?;
    // The checksum covers the length twice: in the UDP header, and beside the addresses.
    mend_payload_sum(packet, payload, old, new)?;
    packet.mend_udp_checksum(udp_field(payload, offset_of!(UdpHdr, check)), old, new, true)?;
    if preparse::is_ipv6(packet) {
        packet.store_unchecked_word(IPV6_LENGTH, packet.word(IPV6_LENGTH)?.wrapping_sub(bytes))?;
    } else {
        edit_header(packet, offset_of!(Ipv4Hdr, tot_len), |length| length.wrapping_sub(bytes))?;
    }
    packet.truncate(udp_field(payload, 0).wrapping_add(new.into()))
}

/// Lowers the TTL or the hop limit by one.
#[inline(always)]
pub(crate) fn lower_ttl<P: Packet + ?Sized>(packet: &mut P, is_ipv6: bool) -> Option<()> {
    const HOP_LIMIT: usize = IP + offset_of!(Ipv6Hdr, next_hdr);
    if is_ipv6 {
        return packet.store_unchecked_word(HOP_LIMIT, packet.word(HOP_LIMIT)?.wrapping_sub(1));
    }
    edit_header(packet, offset_of!(Ipv4Hdr, ttl), |word| word.wrapping_sub(0x100))
}

/// Changes the word at `offset` of the IPv4 header, which lies between its length and its checksum. A header
/// checksum that was wrong stays wrong.
///
/// Under TC each write is a call, and makes the kernel copy a frame that is shared. So there is at most one.
#[inline(always)]
fn edit_header<P: Packet + ?Sized>(
    packet: &mut P,
    offset: usize,
    edit: impl FnOnce(u16) -> u16,
) -> Option<()> {
    const START: usize = offset_of!(Ipv4Hdr, tot_len);
    const CHECKSUM: usize = (offset_of!(Ipv4Hdr, check) - START) / 2;
    let mut words: [[u8; 2]; CHECKSUM + 1] = bytemuck::cast(packet.load::<10>(IP + START)?);
    let word = words.get_mut((offset - START) / 2)?;
    let old = u16::from_be_bytes(*word);
    let new = edit(old);
    if new == old {
        return Some(());
    }
    *word = new.to_be_bytes();
    words[CHECKSUM] =
        checksum::replace(u16::from_be_bytes(words[CHECKSUM]), old, new).to_be_bytes();
    packet.store::<10>(IP + START, bytemuck::cast(words))
}

#[inline(always)]
fn mend_header<P: Packet + ?Sized>(packet: &mut P, old: u16, new: u16) -> Option<()> {
    const CHECKSUM: usize = IP + offset_of!(Ipv4Hdr, check);
    let mended = checksum::replace(packet.word(CHECKSUM)?, old, new);
    packet.store(CHECKSUM, mended.to_be_bytes())
}
