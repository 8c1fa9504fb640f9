//! The two counters that give a message its place in the order.

/// A place in a domain's sequence.
pub type Number = u64;

/// A tick of the logical clock that the sequence servers share.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Round(pub u64);
