//! The two counters that give a message its place in the order.

/// The position of a message in the sequence of its domain.
pub type Number = u64;

/// A tick of the logical clock that the sequence servers share.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Round(pub u64);
