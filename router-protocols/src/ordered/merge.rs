//! The one order of all domains: by round, then by domain, then by number.

use super::sequence::Round;

/// What a member knows of the next message of one domain.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Front {
    /// Its round is this or later.
    pub round: Round,
    /// Whether the message is at hand, and has exactly that round.
    pub is_ready: bool,
}

/// Picks the domain whose message is delivered next, if one can be.
pub type Merge = fn(&[Front]) -> Option<usize>;

/// The domain with the earliest front, if its message is at hand. No other can then come first.
pub fn earliest(fronts: &[Front]) -> Option<usize> {
    let (domain, front) =
        fronts.iter().enumerate().min_by_key(|&(domain, it)| (it.round, domain))?;
    front.is_ready.then_some(domain)
}
