//! The receivers that a sender has heard of, and whether it still has to wait for any of them.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::time::Duration;

use router_common::units::Time;

use super::failure::Failure;
use super::response::{Content, Progress, Response, Status};
use crate::latest::Latest;

/// The most receivers that a sender keeps track of. Further ones are served, but are not waited for
/// or counted.
const MOST_MEMBERS: usize = 65_536;
/// A poll no longer waits for a receiver that has left this many in a row unanswered.
const MOST_MISSED: u8 = 3;
/// A receiver that has answered no poll for this long is called silent.
const SILENCE: Duration = Duration::from_secs(5);
/// How long a receiver that is silent or was interrupted has to come back, before it counts as failed.
const GRACE: Duration = Duration::from_secs(30);
/// A receiver that appears this soon after another at its address has failed was started beside that
/// one, and is no second attempt.
const SIMULTANEOUS: Duration = Duration::from_millis(100);

/// One receiver, as the sender knows it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Member {
    /// The receiver's random ID, which is new at each start.
    pub id: u64,
    /// The address that the receiver gives as its own.
    pub address: IpAddr,
    /// How far the receiver has got.
    pub progress: Progress,
    /// Why the receiver has given up, if it has and has said why.
    pub failure: Option<Failure>,
    /// Whether the receiver has stopped answering before its end.
    pub is_silent: bool,
    /// How long after the start of the sending the sender first heard of the present `progress`.
    pub after: Duration,
    /// Whether the receiver had a part of the file before this sender sent it any.
    is_resuming: bool,
    /// How many packets the receiver lacks, if it has answered the current poll in full.
    missing: Option<u32>,
    heard: Time,
    /// When the first poll began that the receiver has not answered, and how many have followed it.
    unanswered: Option<(Time, u8)>,
}

/// What is to be expected of a receiver.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Outlook {
    /// It is at work, or has not been silent for long.
    Busy,
    /// It was interrupted a short while ago, and may be started again.
    MayReturn,
    Failed,
    /// It is done, or a later receiver on its host has taken its place.
    Closed,
}

/// The receivers that a sender has heard of, by their random IDs.
#[derive(Debug, Default)]
pub(super) struct Roster {
    members: BTreeMap<u64, Member>,
    /// For each address, when the latest receiver there was first heard.
    arrivals: BTreeMap<IpAddr, Time>,
    /// The receivers that have ended. An offer has room for this many.
    pub(super) acknowledged: Latest<64>,
    /// The receivers that have asked to be greeted. An offer has room for this many.
    pub(super) greeted: Latest<32>,
    /// How many receivers have yet to answer the current poll.
    pub(super) awaited: usize,
    /// How many receivers have the whole file.
    pub(super) done: usize,
}

impl Member {
    /// Since when the receiver has left polls unanswered, if those are too many to be chance.
    fn absent_since(&self) -> Option<Time> {
        let (since, missed) = self.unanswered.filter(|_| !self.progress.is_end())?;
        (missed >= MOST_MISSED).then_some(since)
    }

    fn is_awaited(&self) -> bool {
        self.progress == Progress::Receiving
            && self.missing.is_none()
            && self.absent_since().is_none()
    }
}

impl Roster {
    pub(super) fn members(&self) -> impl ExactSizeIterator<Item = &Member> {
        self.members.values()
    }

    /// Takes a response, while the sender polls for or sends the repair round `round`. `start` is
    /// when the sending began.
    pub(super) fn handle_response(
        &mut self,
        now: Time,
        start: Time,
        round: u32,
        &Response { id, address, content, .. }: &Response<'_>,
    ) {
        let (Status { progress, held, failure, is_ungreeted }, missing) = match content {
            Content::Status(status) => (status, None),
            Content::Need(needs) => (
                Progress::Receiving.into(),
                (needs.is_last && needs.round == round).then_some(needs.missing),
            ),
            Content::Congestion(_) | Content::Want(_) => return,
        };
        if progress.is_end() {
            self.acknowledged.insert(id);
        } else if is_ungreeted {
            self.greeted.insert(id);
        }
        let before = self.members.get(&id).copied();
        if before.map_or(self.members.len() >= MOST_MEMBERS, |member| member.progress.is_end()) {
            return;
        }
        if before.is_none() {
            self.arrivals.insert(address, now);
        }
        let member = Member {
            id,
            address,
            progress,
            failure,
            is_silent: false,
            after: before.filter(|it| it.progress == progress).map_or(now - start, |it| it.after),
            is_resuming: held > 0,
            missing: missing.or(before.and_then(|it| it.missing)),
            heard: now,
            unanswered: None,
        };
        self.awaited += usize::from(member.is_awaited());
        self.awaited -= usize::from(before.is_some_and(|it| it.is_awaited()));
        self.done += usize::from(progress == Progress::Done);
        self.members.insert(id, member);
    }

    /// Whether a pass over the whole file is of use: some receiver has started with nothing, or
    /// none has been heard yet.
    pub(super) fn wants_first_pass(&self) -> bool {
        self.members.is_empty()
            || self.members().any(|it| it.progress == Progress::Receiving && !it.is_resuming)
    }

    /// How many packets each receiver lacks that has answered the poll.
    fn missing(&self) -> impl Iterator<Item = u32> {
        self.members().filter(|it| it.progress == Progress::Receiving).filter_map(|it| it.missing)
    }

    pub(super) fn fewest_missing(&self) -> Option<u32> {
        self.missing().min()
    }

    pub(super) fn most_missing(&self) -> u32 {
        self.missing().max().unwrap_or(0)
    }

    /// Forgets the answers to the last poll, and notes which receivers did not give one.
    pub(super) fn start_poll(&mut self, now: Time) {
        for member in self.members.values_mut() {
            let again = member.unanswered.map(|(since, missed)| (since, missed.saturating_add(1)));
            (member.missing, member.unanswered) = (None, again.or(Some((now, 0))));
            member.is_silent = member.absent_since().is_some_and(|since| now - since >= SILENCE);
        }
        self.awaited = self.members().filter(|it| it.is_awaited()).count();
    }

    fn outlook(&self, now: Time, member: &Member) -> Outlook {
        let is_replaced = |margin| {
            self.arrivals.get(&member.address).is_some_and(|&at| at > member.heard + margin)
        };
        let unless_replaced = |since: Time, meanwhile| {
            let outlook = if now - since < GRACE { meanwhile } else { Outlook::Failed };
            if is_replaced(Duration::ZERO) { Outlook::Closed } else { outlook }
        };
        match (member.progress, member.failure) {
            (Progress::Done, _) => Outlook::Closed,
            // Release 0.1.0 gives no reason, so it may have been interrupted too.
            (Progress::Failed, None | Some(Failure::Interrupted)) => {
                unless_replaced(member.heard, Outlook::MayReturn)
            }
            (Progress::Failed, _) if is_replaced(SIMULTANEOUS) => Outlook::Closed,
            (Progress::Failed, _) => Outlook::Failed,
            _ => {
                member.absent_since().map_or(Outlook::Busy, |at| unless_replaced(at, Outlook::Busy))
            }
        }
    }

    /// How many receivers are at work, and answer.
    pub(super) fn listening(&self) -> usize {
        self.members().filter(|it| !it.progress.is_end() && it.absent_since().is_none()).count()
    }

    /// Whether no receiver is at work any more.
    pub(super) fn has_ended(&self, now: Time) -> bool {
        self.members().all(|it| self.outlook(now, it) != Outlook::Busy)
    }

    /// Whether a sender that waits for `wanted` receivers has its answer: so many are done, or so
    /// many have ended one way or the other, and no other is on its way.
    pub(super) fn is_settled(&self, now: Time, wanted: usize) -> bool {
        let mut failed = BTreeSet::new();
        let is_quiet = |member: &Member| match self.outlook(now, member) {
            Outlook::Busy | Outlook::MayReturn => false,
            outlook => {
                failed.extend((outlook == Outlook::Failed).then_some(member.address));
                true
            }
        };
        self.done >= wanted
            || self.members.len() >= wanted
                && self.members().all(is_quiet)
                && self.done + failed.len() >= wanted
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// After how many seconds a sender that waits for two receivers is settled, if it is within a
    /// minute. Each of `events` has its second, the receiver's ID, its host, and what it reports.
    fn settled_after(events: &[(u64, u64, u8, Status)]) -> Option<u64> {
        let mut roster = Roster::default();
        (0..60).find(|&second| {
            let now = Time::ZERO + Duration::from_secs(second);
            roster.start_poll(now);
            for &(_, id, host, status) in events.iter().filter(|event| event.0 == second) {
                let (address, content) = ([10, 0, 0, host].into(), Content::Status(status));
                let response = Response { id, address, is_relayed: false, content };
                roster.handle_response(now, Time::ZERO, 0, &response);
            }
            roster.is_settled(now, 2)
        })
    }

    #[test]
    fn a_failure_ends_the_wait_at_once_and_an_absence_after_half_a_minute() {
        let [busy, done] = [Progress::Receiving, Progress::Done].map(Status::from);
        let [full, interrupted] = [Failure::NoRoom, Failure::Interrupted]
            .map(|failure| Status { failure: Some(failure), ..Progress::Failed.into() });
        for (events, after) in [
            (&[(1, 1, 1, full), (5, 2, 2, done)][..], Some(5)),
            (&[(1, 1, 1, full), (1, 2, 1, done)], Some(1)),
            (&[(1, 1, 1, interrupted), (5, 2, 2, done)], Some(31)),
            (&[(1, 1, 1, busy), (5, 2, 2, done)], Some(32)),
            (&[(1, 1, 1, busy), (5, 2, 2, done), (20, 1, 1, done)], Some(20)),
            // However often one host tries, the second host is still waited for.
            (&[(1, 1, 1, full), (2, 2, 1, full)], None),
            (&[(1, 1, 1, full), (2, 2, 1, done)], None),
            (&[(1, 1, 1, busy), (2, 2, 1, done)], None),
        ] {
            assert_eq!(settled_after(events), after, "{events:?}");
        }
    }
}
