//! Steering a repair to the interfaces that have asked for it.

use crate::atomic;
use crate::maps::repair::{Branch, BranchKey, Protocol, RepairKey, Session};
use crate::maps::{Reason, State};
use crate::units::Time;
use crate::wire::pgm::Sequence;

/// A copy of a repair that is about to leave by one output.
pub(super) struct RepairCopy {
    pub(super) key: BranchKey,
    pub(super) number: Sequence,
    /// Whether the copy may leave only if it has been asked for.
    pub(super) is_steered: bool,
    /// Whether the repair comes from the router's own cache.
    pub(super) is_local: bool,
    pub(super) now: Time,
}

impl RepairCopy {
    /// Decides whether the copy leaves, counts it, and returns its branch if it does. The result is none if
    /// there is no room for the branch's state, and the copy then leaves too.
    #[inline(always)]
    pub(super) fn steer<'a>(
        &self,
        session: &Session,
        state: &'a mut impl State,
    ) -> Option<Result<&'a mut Branch, Reason>> {
        let crossed = state.branch(&self.key)?.crossed(self.now);
        let repair = state.repair(&RepairKey { tsi: self.key.tsi, number: self.number }, false);
        // In RIST, the controller may follow a repair with a second copy.
        let may_repeat = self.is_local & (session.protocol() == Protocol::Rist);
        let is_awaited = repair.is_some_and(|repair| {
            repair.serve(self.now, self.key.slot, crossed)
                | may_repeat & repair.served.outputs.contains(self.key.slot)
        });
        let branch = state.branch(&self.key)?;
        if self.is_steered && !is_awaited {
            atomic::add(&mut branch.spared, 1);
            return Some(Err(Reason::SparedRepair));
        }
        branch.count_repair(session, self.is_local);
        Some(Ok(branch))
    }
}
