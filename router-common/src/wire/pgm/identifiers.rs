//! The names of a PGM session and of a packet in it.

use core::fmt;

use bytemuck::{Pod, Zeroable};

use crate::wire::rist;

/// A transport session identifier (TSI), which names one PGM session.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Pod, Zeroable)]
#[repr(C, align(4))]
pub struct Tsi {
    /// The global source ID (GSI), which the source chooses for its host.
    pub id: [u8; 6],
    /// The data-source port, which tells the sessions of one host apart. It is PGM's own, and no
    /// UDP port.
    pub port: u16,
}

impl Tsi {
    /// The name under which the maps hold the RIST stream with this `ssrc`, and its retransmissions.
    #[inline(always)]
    pub fn of_rist(ssrc: u32) -> Self {
        let [a, b, c, d] = (ssrc & !rist::RETRANSMISSION).to_be_bytes();
        Self { id: [0, 0, a, b, c, d], port: 0 }
    }

    /// The SSRC of the RIST stream that has this name.
    pub fn ssrc(self) -> u32 {
        let [_, _, ssrc @ ..] = self.id;
        u32::from_be_bytes(ssrc)
    }
}

impl fmt::Display for Tsi {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.id.iter().try_for_each(|byte| write!(f, "{byte:02x}"))?;
        write!(f, ".{}", self.port)
    }
}

/// The sequence number of a PGM packet. Numbers wrap, so they compare only by their distance.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Pod, Zeroable)]
#[repr(transparent)]
pub struct Sequence(pub u32);

impl Sequence {
    /// How many packets after `other` this one comes; negative if it comes before.
    #[inline(always)]
    pub fn since(self, other: Self) -> i32 {
        self.0.wrapping_sub(other.0) as i32
    }

    /// The sequence number that comes `count` packets after this one.
    #[inline(always)]
    #[must_use]
    pub fn plus(self, count: i32) -> Self {
        Self(self.0.wrapping_add_signed(count))
    }
}
