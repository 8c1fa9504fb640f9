//! Merging one NACK of RIST.
//!
//! A NACK that asks only for what nobody has yet goes on to the source as it is. Any other is made void,
//! and the controller asks for what is new in it. If that comes to nothing, the receivers' next NACK goes on
//! whole, and after each further failure one more does. So whatever makes a source deaf to one NACK, such as
//! NAT or its own memory of the last request, delays a repair but does not prevent it.

use core::time::Duration;

use bytemuck::{Pod, Zeroable};

use crate::atomic;
use crate::layered::history;
use crate::maps::State;
use crate::maps::repair::{Branch, BranchKey, HistoryHead, Notice, Session};
use crate::repair::merging::Asked;
use crate::repair::request::Request;
use crate::verifier::{mask, repeat, verified_apart};
use crate::wire::Packet;
use crate::wire::pgm::Sequence;
use crate::wire::rist::Nack;

/// The most sequence numbers that are read of one compound packet. Their receiver asks for the rest again.
const MOST_NUMBERS: u32 = 4096;
/// After this long a silence, the last packets of a stream may have been lost above the router.
const LONGEST_PAUSE: Duration = Duration::from_millis(150);

/// A NACK that is being merged.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub(super) struct Merger {
    pub(super) request: Request,
    /// A copy of the head of the branch's history; all zero if the branch has the source's numbers.
    history: HistoryHead,
    branch: BranchKey,
    pub(super) nack: Nack,
    /// The number that the lowest bits in the request's tally stand for.
    base: Sequence,
    /// How many more numbers may be read of the compound packet.
    allowed: u32,
    /// How many numbers the branch has lost by itself.
    own_losses: u32,
    /// Zero if the NACK must not go on as it is.
    may_relay: u8,
    /// Non-zero as long as every number is one that nobody has asked for yet.
    is_all_new: u8,
    /// Non-zero if any number has been asked for in vain.
    is_repeated: u8,
    padding: u8,
}

impl Merger {
    /// Starts on a compound packet.
    #[inline(always)]
    pub(super) fn allow_all_numbers(&mut self) {
        self.allowed = MOST_NUMBERS;
    }

    /// Starts on the NACK whose `request` has begun. `is_forwarded` says whether a plain router would pass its
    /// packet on.
    #[inline(always)]
    pub(super) fn begin(&mut self, session: &Session, branch: &Branch, is_forwarded: bool) {
        (self.history, self.branch) = (branch.history, self.request.branch());
        if !self.history.is_kept(session.lead.0 as u16) {
            self.history.length = 0;
        }
        (self.may_relay, self.is_all_new, self.is_repeated, self.own_losses) =
            (is_forwarded.into(), 1, 0, 0);
    }

    /// Enters each sequence number into the repair state, and voids the NACK unless it is to go on. Returns
    /// whether it is.
    #[inline(always)]
    pub(super) fn merge<P: Packet + ?Sized>(
        &mut self,
        packet: &mut P,
        state: &mut impl State,
    ) -> bool {
        repeat(self.allowed.min(MOST_NUMBERS) as usize, |_| {
            let Some(number) = self.nack.next(packet) else { return false };
            self.allowed = self.allowed.saturating_sub(1);
            if let Some(original) = self.map_back(number, state) {
                self.enter(original, packet, state);
            }
            true
        });
        self.conclude(packet, state)
    }

    /// The source's number for the packet that the branch knows by `number`; none if there is no such packet.
    #[inline(never)]
    fn map_back(&mut self, number: u16, state: &mut impl State) -> Option<u16> {
        if self.history.length == 0 {
            return Some(number);
        }
        let original = history::original(state, &self.branch, &self.history, number);
        self.may_relay &= u8::from(original == Some(number));
        self.request.tally.seen += u64::from(original.is_none());
        original
    }

    #[inline(never)]
    fn enter<P: Packet + ?Sized>(&mut self, original: u16, packet: &P, state: &mut impl State) {
        let Some(session) = state.view_session(&self.request.tsi) else { return };
        let number = session.extend(original);
        // GStreamer asks for any packet that is late. Whether one is lost shows as soon as the next comes.
        if number.since(session.lead) > 0
            && !self.request.time.is_past(session.last_seen, LONGEST_PAUSE)
        {
            self.request.tally.seen += 1;
            self.may_relay = 0;
            return;
        }
        if self.request.tally.first | self.request.tally.new_here == 0 {
            self.base = number;
        } else if number.since(self.base) as u32 >= u64::BITS {
            self.tell_controller(packet, state, false);
            (self.base, self.is_all_new) = (number, 0);
        }
        let asked = self.request.enter(number.since(self.base) as usize, number, &session, state);
        note(self, &session, &number, &asked.bits());
    }

    /// Punts the NACK for the numbers that the controller has yet to hear of, if there are any.
    #[inline(never)]
    fn tell_controller<P: Packet + ?Sized>(
        &mut self,
        packet: &P,
        state: &mut impl State,
        is_relayed: bool,
    ) {
        let notice =
            Notice { number: self.base, is_relayed: is_relayed.into(), ..self.request.notice() };
        if notice.first | notice.new_here != 0 {
            state.notify(&notice, packet);
        }
        (self.request.tally.first, self.request.tally.new_here) = (0, 0);
    }

    #[inline(never)]
    fn conclude<P: Packet + ?Sized>(&mut self, packet: &mut P, state: &mut impl State) -> bool {
        let is_relayed =
            self.may_relay & (self.is_all_new | self.is_repeated) & u8::from(self.nack.is_read())
                != 0;
        self.tell_controller(packet, state, is_relayed);
        if let Some(branch) = state.branch(&self.branch) {
            self.request.settle(branch);
            atomic::add(&mut branch.own_losses, self.own_losses.into());
        }
        let Request { slot, tally, .. } = &self.request;
        if !is_relayed
            && self.nack.void(packet).is_some()
            && (tally.passed == 0) | (tally.refused != 0)
        {
            state.count(*slot, tally.reason(), packet.size());
        }
        is_relayed
    }
}

verified_apart! {
    /// Notes what the bits of what has been `asked` for the packet `number` mean for the NACK as a whole.
    fn note(merger: &mut Merger, session: &Session, number: &Sequence, asked: &u64) {
        let (asked, is_cached) = (Asked::from_bits_retain(*asked), u64::from(session.is_cached));
        let has_arrived = mask(session.has_arrived(*number));
        let [first, repeated] = [Asked::FIRST, Asked::REPEATED].map(|flag| asked.count(flag));
        let own_loss = has_arrived & asked.count(Asked::NEW_HERE) & asked.count(Asked::UNSERVED);
        merger.own_losses = merger.own_losses.wrapping_add(own_loss as u32);
        merger.may_relay &= !(asked.count(Asked::REFUSED) | has_arrived & is_cached) as u8;
        merger.is_all_new &= first as u8;
        merger.is_repeated |= repeated as u8;
        let tally = &mut merger.request.tally;
        tally.passed += repeated & !first;
        tally.first |= repeated << (number.since(merger.base) as u32 % u64::BITS);
        // Without a cache, the controller has nothing to do for a branch that joins a request.
        tally.new_here &= is_cached.wrapping_neg();
    }
}
