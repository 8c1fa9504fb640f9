//! Bounds-checked access to a frame, wherever it is held.

use super::checksum;
use crate::verifier::opaque;

/// Where the EtherType lies in an Ethernet frame.
const ETHER_TYPE: usize = 12;
/// The length of a VLAN tag.
pub const VLAN_TAG: usize = 4;
/// The bits of a tag that name its VLAN. A tag in which they are zero only states a priority.
pub const VLAN_ID: u16 = 0x0fff;
/// The length of an Ethernet header.
pub const ETHERNET: usize = 14;

/// Where the UDP header starts in a packet of the usual shape, which is IPv4 without options.
pub(crate) const USUAL_TRANSPORT: usize = ETHERNET + 20;
/// Where the UDP payload starts in IPv4 without options.
pub(crate) const USUAL_PAYLOAD: usize = USUAL_TRANSPORT + 8;
/// Where the RTP payload starts in IPv4 without options, if the RTP header has no extensions.
pub(crate) const USUAL_CONTENT: usize = USUAL_PAYLOAD + 12;

/// An Ethernet frame, held by a driver, by the kernel's stack or in a host's memory.
///
/// Offsets count from the start of the Ethernet header, even on a device whose frames have none.
pub trait Packet {
    /// Whether the frame is a socket buffer of the kernel's stack. Such a frame keeps any note that
    /// hardware has yet to finish its checksum, and meets the TC egress program wherever it is
    /// sent.
    const IS_SOCKET_BUFFER: bool = false;

    /// The frame's length in bytes.
    fn size(&self) -> u32;

    /// The `N` bytes at `offset`, if the frame has them.
    fn load<const N: usize>(&self, offset: usize) -> Option<[u8; N]>;

    /// Overwrites the `N` bytes at `offset`, if the frame has them.
    fn store<const N: usize>(&mut self, offset: usize, bytes: [u8; N]) -> Option<()>;

    /// Copies the whole frame to the start of `buffer`, if it fits there.
    fn copy_to<const N: usize>(&self, buffer: &mut [u8; N]) -> Option<()>;

    /// Copies the `count` bytes at `offset` to the start of `buffer`, if the frame has them and they fit.
    fn copy_part<const N: usize>(
        &self,
        offset: usize,
        count: usize,
        buffer: &mut [u8; N],
    ) -> Option<()> {
        let mut places = (offset..).zip(buffer.get_mut(..count)?);
        places.try_for_each(|(at, place)| self.load(at).map(|[byte]| *place = byte))
    }

    /// Overwrites the `N` bytes at `offset`, if the frame has them. Unlike [`Self::store`], this
    /// takes more bytes than BPF's stack can spare.
    fn store_part<const N: usize>(&mut self, offset: usize, bytes: &[u8; N]) -> Option<()> {
        self.store(offset, *bytes)
    }

    /// Cuts the frame off after `size` bytes. By default that does nothing, and the receiver takes
    /// the bytes beyond the IP packet for padding.
    fn truncate(&mut self, _size: usize) -> Option<()> {
        Some(())
    }

    /// The `N` bytes at `offset`, where `offset` is mostly the constant `usual`. XDP reads at a
    /// constant offset faster than [`Self::load`] does at a computed one.
    #[inline(always)]
    fn load_usually<const N: usize>(&self, offset: usize, _usual: usize) -> Option<[u8; N]> {
        self.load(offset)
    }

    /// The big-endian 16-bit word at `offset`, if the frame has it.
    #[inline(always)]
    fn word(&self, offset: usize) -> Option<u16> {
        self.load(offset).map(u16::from_be_bytes)
    }

    /// The EtherType, which names the protocol that the frame carries.
    #[inline(always)]
    fn ether_type(&self) -> Option<u16> {
        self.word(ETHER_TYPE)
    }

    /// Whether the frame has a VLAN tag that the driver has taken out of its bytes and keeps beside
    /// them. A priority tag, which names VLAN 0, does not count.
    #[inline(always)]
    fn has_hidden_tag(&self) -> bool {
        false
    }

    /// Takes a priority tag off the frame, if the driver keeps one beside its bytes.
    #[inline(always)]
    fn remove_hidden_priority_tag(&mut self) {}

    /// For a packet that segmentation offload has yet to cut into datagrams, the length of each
    /// one's payload; otherwise zero.
    #[inline(always)]
    fn segment_size(&self) -> u16 {
        0
    }

    /// The Ethernet address of the neighbour that the frame comes from; zero on a device without
    /// addresses.
    #[inline(always)]
    fn source_mac(&self) -> [u8; 6] {
        self.load(6).unwrap_or_default()
    }

    /// Sets the frame's Ethernet addresses. A frame without an Ethernet header is given one first.
    #[inline(always)]
    fn set_macs(&mut self, from: [u8; 6], to: [u8; 6]) -> Option<()> {
        self.store(0, to)?;
        self.store(6, from)
    }

    /// Overwrites a word that no checksum in the packet covers, such as IPv6's hop limit. The sum
    /// of the whole packet changes with it, and the kernel may have to be told.
    #[inline(always)]
    fn store_unchecked_word(&mut self, offset: usize, word: u16) -> Option<()> {
        self.store(offset, word.to_be_bytes())
    }

    /// Mends the UDP checksum at `offset` after a word of the payload or of an address has changed.
    #[inline(always)]
    fn mend_udp_checksum(
        &mut self,
        offset: usize,
        old: u16,
        new: u16,
        _is_address: bool,
    ) -> Option<()> {
        match self.word(offset)? {
            0 => Some(()),
            sum => self
                .store(offset, checksum::nonzero(checksum::replace(sum, old, new)).to_be_bytes()),
        }
    }
}

impl Packet for [u8] {
    fn size(&self) -> u32 {
        self.len() as u32
    }

    fn load<const N: usize>(&self, offset: usize) -> Option<[u8; N]> {
        self.get(offset..)?.first_chunk().copied()
    }

    fn store<const N: usize>(&mut self, offset: usize, bytes: [u8; N]) -> Option<()> {
        *self.get_mut(offset..)?.first_chunk_mut()? = bytes;
        Some(())
    }

    fn copy_to<const N: usize>(&self, buffer: &mut [u8; N]) -> Option<()> {
        buffer.get_mut(..self.len()).map(|start| start.copy_from_slice(self))
    }
}

/// Whether two Ethernet addresses are equal, and not the zeroes that stand for no address. `==` would
/// compile to a call of `memcmp` in BPF.
#[inline(always)]
pub(crate) fn is_same_station(one: [u8; 6], other: [u8; 6]) -> bool {
    let number = |[a, b, c, d, e, f]: [u8; 6]| u64::from_ne_bytes([a, b, c, d, e, f, 0, 0]);
    number(one) == number(other) && number(one) != 0
}

/// A part of a packet. Offsets count from its start, and reads stop at its end.
pub(crate) struct Span<'a, P: ?Sized> {
    pub(crate) packet: &'a P,
    pub(crate) start: usize,
    pub(crate) end: usize,
}

impl<P: Packet + ?Sized> Span<'_, P> {
    #[inline(always)]
    pub(crate) fn len(&self) -> usize {
        self.end.saturating_sub(self.start)
    }

    #[inline(always)]
    pub(crate) fn load<const N: usize>(&self, offset: usize) -> Option<[u8; N]> {
        if self.start + offset + N > self.end {
            return None;
        }
        self.packet.load(self.start + offset)
    }

    /// The first `N` bytes of the span, which mostly starts at the offset `usual` of the frame.
    #[inline(always)]
    pub(crate) fn first<const N: usize>(&self, usual: usize) -> Option<[u8; N]> {
        if self.start + N > self.end {
            return None;
        }
        self.packet.load_usually(self.start, usual)
    }

    /// The eight bytes at `offset` as a big-endian number, with zeros for any that lie beyond the
    /// span. It is fastest for the payload of an RTP packet of the usual shape.
    #[inline(always)]
    pub(crate) fn first_bytes(&self, offset: usize) -> u64 {
        // Near the end, the read starts earlier by as many bytes as are lacking. There are always
        // headers before a span to start in.
        let lacking = 8 - self.len().saturating_sub(offset).min(8);
        let start = (self.start + offset).wrapping_sub(lacking);
        let bytes = self.packet.load_usually(start, USUAL_CONTENT + offset).unwrap_or_default();
        u64::from_be_bytes(bytes) << (4 * lacking) << (4 * lacking)
    }

    /// The same span, with bounds that are [opaque] to the verifier.
    #[inline(always)]
    pub(crate) fn opaque(self) -> Self {
        let [start, end] = [self.start, self.end].map(|it| opaque(it as u64) as usize);
        Self { start, end, ..self }
    }

    #[inline(always)]
    pub(crate) fn word(&self, offset: usize) -> Option<usize> {
        self.load(offset).map(|word| u16::from_be_bytes(word).into())
    }

    #[inline(always)]
    pub(crate) fn part(&self, start: usize, end: usize) -> Self {
        let (start, end) = (self.start + start, self.end.min(self.start + end));
        Self { packet: self.packet, start, end }
    }
}
