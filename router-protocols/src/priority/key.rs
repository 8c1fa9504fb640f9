//! How a receiver tells the intended file from any other that is offered in its group.

use std::fmt;

/// The length of the keyed hash that ends an offer.
pub(super) const TAG: usize = 16;

/// A secret that a sender shares with its receivers. It authenticates the offer, and through the
/// hash in the offer, the file. Nothing is encrypted.
#[derive(Clone, Copy)]
pub struct Key([u8; 32]);

impl Key {
    /// The key that follows from `secret`.
    pub fn new(secret: &[u8]) -> Self {
        Self(blake3::derive_key("weir file 1", secret))
    }

    pub(super) fn tag(&self, bytes: &[u8]) -> [u8; TAG] {
        let hash = blake3::keyed_hash(&self.0, bytes);
        std::array::from_fn(|index| hash.as_bytes()[index])
    }

    /// Whether `bytes` end with the tag of all that comes before it.
    pub(super) fn has_tagged(&self, bytes: &[u8]) -> bool {
        let is_right = |(body, tag): (&[u8], &[u8; TAG])| {
            constant_time_eq::constant_time_eq(tag, &self.tag(body))
        };
        bytes.split_last_chunk().is_some_and(is_right)
    }
}

impl fmt::Debug for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Key(..)")
    }
}

/// Which offers a receiver takes. By default it takes any.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct Trust {
    /// If set, only the offers of a sender with this key.
    pub key: Option<Key>,
    /// If set, only the offers of a file with this hash.
    pub hash: Option<[u8; 32]>,
}

/// Why a receiver has ignored an offer.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Distrust {
    /// The receiver has a key, and the sender has none.
    #[error("it is not signed; give the sender the same key")]
    NoKey,
    /// The sender has another key, or the offer has been tampered with.
    #[error("it is signed with another key; give both ends the same one")]
    WrongKey,
    /// The file is not the one that the receiver waits for.
    #[error("its file has another hash than the expected one")]
    WrongHash,
}
