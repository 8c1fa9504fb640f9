//! The keyed hash, or *tag*, that ends a packet between hosts that share a secret.

use std::fmt;

/// The length of a tag.
pub(crate) const TAG: usize = 16;

/// Makes and checks the tags of one protocol.
#[derive(Clone, Copy)]
pub(crate) struct Signer([u8; 32]);

impl Signer {
    /// Each protocol has a `context` of its own, so that the same `secret` gives it other tags.
    pub(crate) fn new(context: &str, secret: &[u8]) -> Self {
        Self(blake3::derive_key(context, secret))
    }

    /// Appends the tag of `bytes` to them.
    pub(crate) fn sign(&self, bytes: &mut Vec<u8>) {
        bytes.extend(self.tag(bytes));
    }

    /// Whether `bytes` end with the tag of all that comes before it.
    pub(crate) fn has_signed(&self, bytes: &[u8]) -> bool {
        let is_right = |(body, tag): (&[u8], &[u8; TAG])| {
            constant_time_eq::constant_time_eq(tag, &self.tag(body))
        };
        bytes.split_last_chunk().is_some_and(is_right)
    }

    fn tag(&self, bytes: &[u8]) -> [u8; TAG] {
        let hash = blake3::keyed_hash(&self.0, bytes);
        std::array::from_fn(|index| hash.as_bytes()[index])
    }
}

impl fmt::Debug for Signer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("..")
    }
}
