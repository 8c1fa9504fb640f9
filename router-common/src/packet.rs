//! Bounds-checked access to a frame, wherever it is held.

use crate::checksum;

/// Where an Ethernet frame's type lies, and its payload.
const ETHER_TYPE: usize = 12;
/// The length of an Ethernet header.
pub const ETHERNET: usize = 14;

/// Where UDP starts in IPv4 without options.
pub(crate) const USUAL_TRANSPORT: usize = ETHERNET + 20;
/// Where its payload does.
pub(crate) const USUAL_PAYLOAD: usize = USUAL_TRANSPORT + 8;
/// Where the payload of RTP without extensions does.
const USUAL_CONTENT: usize = USUAL_PAYLOAD + 12;

/// An Ethernet frame. Offsets count from its first byte, even on a device that has no such header.
pub trait Packet {
    /// Whether the kernel's stack holds it. Then it keeps any note that hardware has yet to finish
    /// its checksum, and meets the TC egress program wherever it is sent.
    const IS_SOCKET_BUFFER: bool = false;

    /// Its length in bytes.
    fn size(&self) -> u32;

    /// The `N` bytes at `offset`, if the frame has them.
    fn load<const N: usize>(&self, offset: usize) -> Option<[u8; N]>;

    /// Overwrites the `N` bytes at `offset`, if the frame has them.
    fn store<const N: usize>(&mut self, offset: usize, bytes: [u8; N]) -> Option<()>;

    /// Copies all of it to the start of `buffer`, if there is room.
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

    /// [`Self::load`], for an `offset` that is mostly the constant `usual`, which XDP reads faster.
    #[inline(always)]
    fn load_usually<const N: usize>(&self, offset: usize, _usual: usize) -> Option<[u8; N]> {
        self.load(offset)
    }

    /// The big-endian word at `offset`.
    #[inline(always)]
    fn word(&self, offset: usize) -> Option<u16> {
        self.load(offset).map(u16::from_be_bytes)
    }

    /// What it carries.
    #[inline(always)]
    fn ether_type(&self) -> Option<u16> {
        self.word(ETHER_TYPE)
    }

    /// Whether it has a VLAN tag that has been taken out of its bytes.
    #[inline(always)]
    fn has_hidden_tag(&self) -> bool {
        false
    }

    /// If offload has yet to cut it into datagrams, the payload of each; otherwise zero.
    #[inline(always)]
    fn segment_size(&self) -> u16 {
        0
    }

    /// The neighbour that it comes from; zero on a device without addresses.
    #[inline(always)]
    fn source_mac(&self) -> [u8; 6] {
        self.load(6).unwrap_or_default()
    }

    /// Addresses it, and gives it an Ethernet header for that if it has none.
    #[inline(always)]
    fn set_macs(&mut self, from: [u8; 6], to: [u8; 6]) -> Option<()> {
        self.store(0, to)?;
        self.store(6, from)
    }

    /// [`Self::store`], for a word that no checksum in the packet makes up for.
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

/// A part of a packet. Offsets count from its start, and reads stop at its end.
pub(crate) struct Window<'a, P: ?Sized> {
    pub(crate) packet: &'a P,
    pub(crate) start: usize,
    pub(crate) end: usize,
}

impl<P: Packet + ?Sized> Window<'_, P> {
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

    /// Its first bytes, which mostly lie at `usual` in the frame.
    #[inline(always)]
    pub(crate) fn first<const N: usize>(&self, usual: usize) -> Option<[u8; N]> {
        if self.start + N > self.end {
            return None;
        }
        self.packet.load_usually(self.start, usual)
    }

    /// The eight bytes at `offset` as a big-endian number, with zeros for any that it lacks. It is
    /// fastest for the payload of a usual RTP packet.
    #[inline(always)]
    pub(crate) fn first_bytes(&self, offset: usize) -> u64 {
        // The read starts as much earlier as bytes are lacking. There are always headers to start in.
        let lacking = 8 - self.len().saturating_sub(offset).min(8);
        let start = (self.start + offset).wrapping_sub(lacking);
        let bytes = self.packet.load_usually(start, USUAL_CONTENT + offset).unwrap_or_default();
        u64::from_be_bytes(bytes) << (4 * lacking) << (4 * lacking)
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
