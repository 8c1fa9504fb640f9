//! The queues between a member's application and its task, which are bounded in messages and in bytes.

use std::sync::Arc;

use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::{MAX_MESSAGE, MAX_PART};

/// How many messages may wait in each direction.
pub(super) const LENGTH: usize = 1024;

/// The bytes that the long messages in one queue may have together.
#[derive(Clone, Debug)]
pub(super) struct Budget(Arc<Semaphore>);

/// A message's share of a [`Budget`], which is given back when this is dropped.
pub(super) type Share = Option<OwnedSemaphorePermit>;

impl Budget {
    pub(super) fn new() -> Self {
        Self(Semaphore::new(4 * MAX_MESSAGE).into())
    }

    /// Waits for the share of a message of up to [`MAX_MESSAGE`] bytes.
    pub(super) async fn take(&self, length: usize) -> Share {
        if length <= MAX_PART {
            None
        } else {
            self.0.clone().acquire_many_owned(length as u32).await.ok()
        }
    }

    /// Whether any message would get its share at once.
    pub(super) fn has_room(&self) -> bool {
        self.0.available_permits() >= MAX_MESSAGE
    }

    /// The share of a message, for the only user of a budget that [has room](Self::has_room).
    pub(super) fn take_now(&self, length: usize) -> Share {
        (length > MAX_PART).then(|| self.0.clone().try_acquire_many_owned(length as u32).ok())?
    }
}
