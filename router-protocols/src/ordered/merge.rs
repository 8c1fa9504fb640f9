//! The one order of all domains: by round, then by domain, then by number.

use super::sequence::Round;

/// What a member knows of the next message of one domain.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Front {
    /// The earliest round that the message can have.
    pub round: Round,
    /// Whether the message has arrived with its ruling. If so, its round is exactly `round`.
    pub is_ready: bool,
}

/// A function that is given the front of each domain, and picks the domain whose message is
/// delivered next, if any can be.
pub type Merge = fn(&[Front]) -> Option<usize>;

/// The domain whose front has the earliest round, if its message is ready. No message of another
/// domain can then come before that one.
pub fn earliest(fronts: &[Front]) -> Option<usize> {
    let (domain, front) =
        fronts.iter().enumerate().min_by_key(|&(domain, it)| (it.round, domain))?;
    front.is_ready.then_some(domain)
}
