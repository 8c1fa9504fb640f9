//! Entering the sequence numbers of a request into the repair state. That is the same for a NAK of PGM and a
//! NACK of RIST.

use bytemuck::{Pod, Zeroable};

use super::branch::Credit;
use super::merging::Asked;
use crate::atomic;
use crate::maps::repair::{Branch, BranchKey, Notice, Repair, RepairKey, Session};
use crate::maps::{Reason, Slot, State};
use crate::units::Time;
use crate::verifier::verified_apart;
use crate::wire::pgm::{Sequence, Tsi};

/// No window is as long as this.
const ABSURD_DISTANCE: u32 = 1 << 28;

/// A request for repairs from one interface, while it is being merged.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub(crate) struct Request {
    pub(crate) time: Time,
    /// A time after which the request's sender is known to have lacked the packets.
    pub(super) lacked: Time,
    /// Until when a repair can be expected that this request is the first for.
    pub(super) due: Time,
    pub(super) tsi: Tsi,
    pub(super) tally: Tally,
    /// How many repairs the request's branch may ask for.
    credit: u32,
    pub(crate) slot: Slot,
    bridged: u8,
    /// One if the branch pays for asking again, and otherwise zero.
    pays_for_repeats: u8,
    padding: u8,
}

/// What has become of the sequence numbers in one NAK or NCF.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub(super) struct Tally {
    /// One bit for each number of which no repair was expected yet, for [`Notice::first`](super::Notice::first).
    pub(super) first: u64,
    /// One bit for each number that the NAK's interface was not yet waiting for, for
    /// [`Notice::new_here`](super::Notice::new_here).
    pub(super) new_here: u64,
    /// How many numbers the NAK has.
    pub(super) seen: u64,
    /// How many numbers were outside the source's window, or beyond the branch's credit.
    pub(super) refused: u64,
    /// How many numbers were so far from the window that no receiver can be missing them.
    absurd: u64,
    /// How many numbers the controller has to hear of.
    pub(super) passed: u64,
    /// How many numbers have cost credit.
    pub(super) charged: u64,
    /// How many numbers the NAK's interface was not yet waiting for.
    pub(super) lost: u64,
    /// How many numbers are due an NCF.
    pub(super) to_confirm: u64,
    /// How many numbers the source has not sent yet. Such a NAK is not confirmed, as its NCF would
    /// make receivers miss all packets up to that number.
    pub(super) unsent: u64,
}

impl Tally {
    /// Why the request as such goes no further.
    #[inline(always)]
    pub(super) fn reason(&self) -> Reason {
        if self.refused != 0 { Reason::RefusedNak } else { Reason::MergedNak }
    }
}

impl Request {
    /// Starts on the request that `notice` describes.
    #[inline(always)]
    pub(super) fn begin(&mut self, notice: &Notice, credit: Credit) {
        (self.time, self.lacked, self.tsi) = (notice.time, notice.time, notice.tsi);
        (self.slot, self.bridged) = (notice.slot, notice.bridged);
        (self.credit, self.pays_for_repeats) =
            (credit.requests as u32, credit.pays_for_repeats.into());
        self.tally = Tally::zeroed();
    }

    #[inline(always)]
    pub(super) fn branch(&self) -> BranchKey {
        BranchKey::new(self.tsi, self.slot)
    }

    /// What the controller is to be told of the request.
    #[inline(always)]
    pub(super) fn notice(&self) -> Notice {
        let (Tally { first, new_here, .. }, bridged) = (self.tally, self.bridged);
        Notice { first, new_here, bridged, ..Notice::new(self.time, self.tsi, self.slot) }
    }

    /// Takes one sequence number, which has the bit `index` in the notice.
    #[inline(always)]
    pub(super) fn enter(
        &mut self,
        index: usize,
        number: Sequence,
        session: &Session,
        state: &mut impl State,
    ) -> Asked {
        let key = RepairKey { tsi: self.tsi, number };
        let is_held = check(self, session, &key) != 0;
        let repair = if is_held { state.repair(&key, self.has_credit()) } else { None };
        let asked =
            repair.map_or(Asked::REFUSED, |it| Asked::from_bits_retain(ask(it, self, session)));
        let [first, new_here] = [Asked::FIRST, Asked::NEW_HERE].map(|flag| asked.count(flag));
        // With a cache, each branch that joins a request gets a repair of its own.
        let (passed, tally) = (first | new_here & u64::from(session.is_cached), &mut self.tally);
        tally.first |= first << (index % 64);
        tally.new_here |= new_here << (index % 64);
        tally.passed += passed;
        tally.charged += passed & (new_here | u64::from(self.pays_for_repeats));
        tally.lost += new_here;
        tally.to_confirm += asked.count(Asked::TO_CONFIRM);
        tally.refused += asked.count(Asked::REFUSED);
        asked
    }

    #[inline(always)]
    fn has_credit(&self) -> bool {
        self.tally.charged < self.credit.into()
    }

    /// Adds the request to the counts of its `branch`, and charges that for it.
    #[inline(always)]
    pub(super) fn settle(&self, branch: &mut Branch) {
        let tally = &self.tally;
        branch.await_repairs(tally.charged);
        if tally.absurd != 0 {
            branch.distrust(self.time);
        }
        atomic::add(&mut branch.naks, tally.seen);
        if tally.passed | tally.refused | tally.lost != 0 {
            atomic::add(&mut branch.passed, tally.passed);
            atomic::add(&mut branch.refused, tally.refused);
            atomic::add(&mut branch.losses, tally.lost);
        }
    }
}

verified_apart! {
    /// Counts a sequence number of `request`, and returns non-zero if the source may hold that packet.
    fn check(request: &mut Request, session: &Session, key: &RepairKey) -> u64 {
        let (tally, ahead) = (&mut request.tally, key.number.since(session.lead));
        tally.seen += 1;
        tally.unsent += u64::from(ahead > 0);
        let is_held = session.holds(request.time, key.number);
        tally.absurd += u64::from(!is_held & (ahead.unsigned_abs() > ABSURD_DISTANCE));
        is_held.into()
    }

    /// Has `request` ask for one `repair`, and returns the bits of what has been [`Asked`].
    fn ask(repair: &mut Repair, request: &Request, session: &Session) -> u64 {
        let Request { time, lacked, due, slot, .. } = *request;
        // It costs no further repair to ask again, nor to join another branch's request to the source. But to
        // ask again for what is overdue sends a NAK upstream, with which a flood could bury a source that lags.
        let is_waiting = repair.waiting.contains(slot);
        let is_free = if repair.is_expected(time) {
            is_waiting | (session.is_cached == 0)
        } else {
            is_waiting & (request.pays_for_repeats == 0)
        };
        if !is_free && !request.has_credit() {
            return Asked::REFUSED.bits();
        }
        repair.forget_before(session.started_at);
        repair.wait_in_queue(session, time, due);
        repair.ask(time, lacked, slot, due).bits()
    }
}
