//! The protocols whose repairs weir helps with.

/// A protocol of reliable multicast. Its number is the value of [`Rule::reliable`](crate::maps::Rule).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
#[repr(u8)]
pub enum Protocol {
    /// Pragmatic General Multicast (RFC 3208).
    #[default]
    Pgm = 1,
    /// The simple profile of Reliable Internet Stream Transport (VSF TR-06-1).
    Rist = 2,
}

impl Protocol {
    /// Every protocol.
    pub const ALL: &[Self] = &[Self::Pgm, Self::Rist];

    /// The protocol's name in the config and in reports.
    pub fn name(self) -> &'static str {
        match self {
            Self::Pgm => "pgm",
            Self::Rist => "rist",
        }
    }

    /// The protocol that the maps hold as `number`. In sessions of layout 1, that is zero.
    #[inline(always)]
    pub fn from_number(number: u8) -> Self {
        if number == Self::Rist as u8 { Self::Rist } else { Self::Pgm }
    }
}
