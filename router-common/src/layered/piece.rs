//! One packet of a layered stream, as gates see it, and the edits that follow from their verdicts.

use bytemuck::{Pod, Zeroable};

use super::content::Role;
use super::stream::FIRST_SPREAD_LAYER;
use super::{GateKey, Label, Layer};
use crate::datagram::Datagram;
use crate::packet::Packet;
use crate::rtp;

/// The fields of a packet that are renumbered.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
#[repr(C, align(4))]
pub(crate) struct Numbers {
    pub(super) sequence: u16,
    /// The word that starts with a VP8 PictureID.
    pub(super) picture_id: u16,
}

impl Numbers {
    /// Writes them. `picture_id_at` counts from the UDP payload, and is zero if there is none.
    #[inline(always)]
    pub(crate) fn write<P: Packet + ?Sized>(
        self,
        packet: &mut P,
        datagram: &Datagram,
        picture_id_at: u16,
    ) -> Option<()> {
        datagram.set_payload_word(packet, rtp::SEQUENCE, self.sequence)?;
        if picture_id_at == 0 {
            return Some(());
        }
        datagram.set_payload_word(packet, picture_id_at.into(), self.picture_id)
    }
}

/// All that a gate needs to know, so that the packet is read only once.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub(crate) struct Piece {
    pub(super) key: GateKey,
    pub(super) ssrc: u32,
    pub(super) timestamp: u32,
    pub(crate) size: u32,
    pub(crate) numbers: Numbers,
    pub(super) label: Label,
}

impl Piece {
    /// Makes it a packet of `size` bytes that belongs to no layered stream.
    #[inline(always)]
    pub(crate) fn clear(&mut self, size: u32) {
        (self.size, self.label) = (size, Label::NONE);
    }

    #[inline(always)]
    pub(crate) fn layer(&self) -> Layer {
        self.label.layer
    }

    #[inline(always)]
    pub(crate) fn picture_id_at(&self) -> u16 {
        self.label.picture_id
    }

    /// Tells the routers below which layer a spread frame is in.
    #[inline(always)]
    pub(crate) fn mark<P: Packet + ?Sized>(&self, packet: &mut P, datagram: &Datagram) {
        if self.label.is_rewritten() && self.label.role.has(Role::SPREAD) {
            datagram.set_mark(packet, self.label.layer.0.wrapping_sub(FIRST_SPREAD_LAYER));
        }
    }
}
