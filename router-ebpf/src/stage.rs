//! What a stage returns, in place of an action of XDP or TC, to name the stage that comes next.

/// The packet is a NAK or an NCF, and is to be merged into the repair state.
pub(crate) const MERGE: u32 = 0xff;
/// The packet has been routed, and the outputs that get a copy are to be chosen.
pub(crate) const CHOOSE: u32 = 0xfe;
