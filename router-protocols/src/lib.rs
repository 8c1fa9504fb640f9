//! weir's state machines and wire formats. Nothing here does I/O or reads a clock.
//!
//! Input goes to `handle_*` methods along with the time, and what must happen next comes out of
//! `poll_*` methods. The daemon and the simulator drive the same machines.

mod address;
pub mod frame;
pub mod layered;
pub mod link;
pub mod membership;
mod meter;
pub mod ordered;
mod pacer;
pub mod priority;
pub mod quality;
pub mod repair;
pub mod router;

/// How the controller picks rates.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Policy {
    /// Each paper's algorithm with its published constants.
    Stepwise,
    /// Straight to the rate that measurement says will fit.
    #[default]
    Direct,
}

impl Policy {
    /// Both policies.
    pub const ALL: [Self; 2] = [Self::Stepwise, Self::Direct];

    /// Its name in the config.
    pub fn name(self) -> &'static str {
        match self {
            Self::Stepwise => "stepwise",
            Self::Direct => "direct",
        }
    }
}

/// A message that is cut short, or holds a value that it cannot have.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("malformed message")]
pub struct Malformed;

impl From<bytes::TryGetError> for Malformed {
    fn from(_: bytes::TryGetError) -> Self {
        Self
    }
}
