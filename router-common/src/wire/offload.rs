//! UDP checksums that a sender has left for hardware to finish, as senders on virtual devices do.
//!
//! The kernel keeps a note with such a packet that its checksum is unfinished. XDP loses that note,
//! and every receiver would then reject the packet.

use core::mem::offset_of;

use network_types::ip::{IpProto, Ipv4Hdr, Ipv6Hdr};
use network_types::udp::UdpHdr;

use super::address::Address;
use super::checksum;
use super::packet::{ETHERNET as IP, Packet, USUAL_TRANSPORT};
use super::preparse::PreParse;
use crate::verifier::{opaque, rounds};

/// The longest frame that XDP handles, which is one page.
const PAGE: usize = 4096;

/// A UDP datagram whose checksum field holds only the sum of the pseudo-header.
pub(crate) struct Unfinished {
    /// Where in the frame the UDP header lies.
    udp: usize,
    /// The datagram's length, as that header gives it.
    length: u16,
}

/// Finds out whether a packet is UDP with an unfinished checksum.
#[inline(always)]
pub(crate) fn unfinished<P: Packet + ?Sized>(packet: &P, preparse: PreParse) -> Option<Unfinished> {
    let udp = preparse.next_header(packet).filter(|_| preparse.protocol == IpProto::Udp as u8)?;
    let [_, _, _, _, l0, l1, c0, c1] =
        packet.load_usually::<{ UdpHdr::LEN }>(udp, USUAL_TRANSPORT)?;
    let length = u16::from_be_bytes([l0, l1]);
    let addresses = if preparse.is_ipv6 {
        sum_of_addresses(packet, offset_of!(Ipv6Hdr, src_addr), offset_of!(Ipv6Hdr, dst_addr), true)
    } else {
        sum_of_addresses(
            packet,
            offset_of!(Ipv4Hdr, src_addr),
            offset_of!(Ipv4Hdr, dst_addr),
            false,
        )
    }?;
    let pseudo_header = addresses + IpProto::Udp as u32 + u32::from(length);
    (u16::from_be_bytes([c0, c1]) == checksum::fold(pseudo_header))
        .then_some(Unfinished { udp, length })
}

#[inline(always)]
fn sum_of_addresses<P: Packet + ?Sized>(
    packet: &P,
    from: usize,
    to: usize,
    is_ipv6: bool,
) -> Option<u32> {
    let (from, to) =
        (Address::load(packet, IP + from, is_ipv6)?, Address::load(packet, IP + to, is_ipv6)?);
    Some(u32::from(from.sum()) + u32::from(to.sum()))
}

/// Deals with an unfinished checksum: it is removed in IPv4, which can do without, and finished in
/// IPv6. The result is none if the packet has no such checksum.
#[inline(always)]
pub(crate) fn settle<P: Packet + ?Sized>(packet: &mut P, preparse: PreParse) -> Option<()> {
    let Unfinished { udp, length } = unfinished(packet, preparse)?;
    let finished = if preparse.is_ipv6 {
        checksum::nonzero(!sum_of(packet, udp, udp + usize::from(length))?)
    } else {
        0
    };
    packet.store(udp + offset_of!(UdpHdr, check), finished.to_be_bytes())
}

#[inline(always)]
fn sum_of<P: Packet + ?Sized>(packet: &P, start: usize, end: usize) -> Option<u16> {
    let (mut at, mut sum) = (opaque(start as u64) as usize, opaque(0));
    for _ in rounds(PAGE / 32) {
        if opaque(at as u64) as usize + 32 > end {
            break;
        }
        let words: [u32; 8] = bytemuck::cast(packet.load::<32>(at)?);
        sum += words.iter().map(|&word| u64::from(word)).sum::<u64>();
        at += 32;
    }
    (at, sum) = (opaque(at as u64) as usize, opaque(sum));
    for _ in rounds(16) {
        if opaque(at as u64) as usize + 2 > end {
            break;
        }
        sum += u64::from(u16::from_ne_bytes(packet.load(at)?));
        at += 2;
    }
    if at < end {
        sum += u64::from(u16::from_ne_bytes([packet.load::<1>(at)?[0], 0]));
    }
    Some(checksum::of_words(sum))
}
