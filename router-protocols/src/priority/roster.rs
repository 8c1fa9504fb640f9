//! The receivers that a sender has heard of.

use std::collections::{BTreeMap, VecDeque};
use std::net::IpAddr;
use std::time::Duration;

use router_common::units::Time;

use super::message::{Content, MOST_ACKNOWLEDGED, Progress, Response};

/// The most receivers that a sender keeps track of. Further ones are served, but are not waited for
/// or counted.
const MOST_MEMBERS: usize = 65_536;
/// A receiver that has left this many polls in a row unanswered is no longer waited for.
const MOST_MISSED: u8 = 3;

/// One receiver of a file, as the sender knows it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Member {
    /// The address that the receiver gives as its own.
    pub address: IpAddr,
    /// How far the receiver has got.
    pub progress: Progress,
    /// How long after the start of the first pass the sender first heard of the present `progress`.
    pub after: Duration,
    /// How many packets the receiver lacks, if it has answered the current poll in full.
    missing: Option<u32>,
    polls_missed: u8,
}

/// The receivers that a sender has heard of, by their random IDs.
#[derive(Debug, Default)]
pub(super) struct Roster {
    members: BTreeMap<u64, Member>,
    /// The IDs of the receivers that have most recently ended, the latest first.
    pub(super) acknowledged: VecDeque<u64>,
    /// How many receivers have yet to answer the current poll.
    pub(super) awaited: usize,
    /// How many receivers have the whole file.
    pub(super) done: usize,
}

impl Member {
    fn is_awaited(&self) -> bool {
        self.progress == Progress::Receiving
            && self.missing.is_none()
            && self.polls_missed < MOST_MISSED
    }
}

impl Roster {
    pub(super) fn members(&self) -> impl ExactSizeIterator<Item = &Member> {
        self.members.values()
    }

    /// Takes a response, while the sender polls for or sends the repair round `round`. `start` is
    /// when the first pass began.
    pub(super) fn handle_response(
        &mut self,
        now: Time,
        start: Time,
        round: u32,
        response: &Response<'_>,
    ) {
        let (progress, missing) = match response.content {
            Content::Status(progress) => (progress, None),
            Content::Need(needs) => (
                Progress::Receiving,
                (needs.is_last && needs.round == round).then_some(needs.missing),
            ),
            Content::Congestion(_) | Content::Want(_) => return,
        };
        if progress.is_end() && !self.acknowledged.contains(&response.id) {
            self.acknowledged.push_front(response.id);
            self.acknowledged.truncate(MOST_ACKNOWLEDGED);
        }
        let before = self.members.get(&response.id).copied();
        if before.map_or(self.members.len() >= MOST_MEMBERS, |member| member.progress.is_end()) {
            return;
        }
        let after = before.filter(|it| it.progress == progress).map_or(now - start, |it| it.after);
        let missing = missing.or(before.and_then(|it| it.missing));
        let member =
            Member { address: response.address, progress, after, missing, polls_missed: 0 };
        self.awaited += usize::from(member.is_awaited());
        self.awaited -= usize::from(before.is_some_and(|it| it.is_awaited()));
        self.done += usize::from(progress == Progress::Done);
        self.members.insert(response.id, member);
    }

    /// The smallest number of packets that any receiver lacks, among those that have answered the
    /// poll.
    pub(super) fn fewest_missing(&self) -> Option<u32> {
        self.members()
            .filter(|it| it.progress == Progress::Receiving)
            .filter_map(|it| it.missing)
            .min()
    }

    /// Forgets the answers to the last poll, and notes which receivers did not give one.
    pub(super) fn start_poll(&mut self, is_first: bool) {
        for member in self.members.values_mut() {
            let has_missed = member.missing.take().is_none() && !is_first;
            member.polls_missed = member.polls_missed.saturating_add(has_missed.into());
        }
        self.awaited = self.members().filter(|it| it.is_awaited()).count();
    }
}
