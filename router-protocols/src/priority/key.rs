//! How a receiver tells the intended file from any other that is offered in its group.

use crate::signing::Signer;

/// A secret that a sender shares with its receivers. It authenticates the offer, and through the
/// hash in the offer, the file. Nothing is encrypted.
#[derive(Clone, Copy, Debug)]
pub struct Key(pub(super) Signer);

impl Key {
    /// The key that follows from `secret`.
    pub fn new(secret: &[u8]) -> Self {
        Self(Signer::new("weir file 1", secret))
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
