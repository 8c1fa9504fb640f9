//! The parts of a tree that do not arrive.

use std::path::PathBuf;

/// How many omissions are named.
const MOST_NAMED: usize = 20;

/// The reason for a symbolic link that no receiver makes.
pub(super) const LEADS_OUTSIDE: &str = "it is a link that may lead out of the tree";

/// The parts of a tree that are left out on purpose.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Omissions {
    /// The first few, each with the reason.
    pub named: Vec<(PathBuf, &'static str)>,
    /// How many more there are.
    pub more: usize,
}

impl Omissions {
    pub(super) fn push(&mut self, path: PathBuf, reason: &'static str) {
        if self.named.len() < MOST_NAMED {
            self.named.push((path, reason));
        } else {
            self.more += 1;
        }
    }
}
