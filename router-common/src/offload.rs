//! UDP checksums that a sender has left for hardware to finish, as senders on virtual devices do.
//!
//! XDP loses the note that one is unfinished, and every receiver would then reject the packet.

use core::mem::offset_of;

use network_types::ip::{IpProto, Ipv4Hdr, Ipv6Hdr};
use network_types::udp::UdpHdr;

use crate::address::Address;
use crate::checksum;
use crate::ip::Glance;
use crate::packet::{ETHERNET as IP, Packet};
use crate::verifier::{opaque, rounds};

/// No XDP frame is longer.
const PAGE: usize = 4096;

/// Removes such a checksum from IPv4, which can do without, and finishes it for IPv6. Returns
/// none if there was no such checksum.
#[inline(always)]
pub(crate) fn settle<P: Packet + ?Sized>(packet: &mut P, glance: Glance) -> Option<()> {
    let udp = glance.next_header(packet).filter(|_| glance.protocol == IpProto::Udp as u8)?;
    let [_, _, _, _, l0, l1, c0, c1] = packet.load::<{ UdpHdr::LEN }>(udp)?;
    let length = u16::from_be_bytes([l0, l1]);
    let addresses = if glance.is_ipv6 {
        [offset_of!(Ipv6Hdr, src_addr), offset_of!(Ipv6Hdr, dst_addr)]
    } else {
        [offset_of!(Ipv4Hdr, src_addr), offset_of!(Ipv4Hdr, dst_addr)]
    };
    let sum = |at| Address::load(packet, IP + at, glance.is_ipv6).map(|it| u32::from(it.sum()));
    let pseudo_header =
        sum(addresses[0])? + sum(addresses[1])? + IpProto::Udp as u32 + u32::from(length);
    if u16::from_be_bytes([c0, c1]) != checksum::fold(pseudo_header) {
        return None;
    }
    let finished = if glance.is_ipv6 {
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
