//! Judges a run by what the applications sent and were given. It knows nothing of the protocol.

use std::collections::{BTreeMap, BTreeSet};

use router_common::units::Time;

/// A sender's `count`th message.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct MessageId {
    pub(super) sender: u64,
    pub(super) count: usize,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Ending {
    /// It was there when the group had long been at rest.
    #[default]
    Survived,
    Crashed,
    ToldBehind,
}

/// One life of one member.
#[derive(Clone, Debug, Default)]
pub(super) struct History {
    pub(super) id: u64,
    pub(super) joined: Option<Time>,
    /// When it sent each message.
    pub(super) sent: Vec<Time>,
    pub(super) delivered: Vec<MessageId>,
    pub(super) ending: Ending,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Violation {
    Invented(MessageId),
    Duplicate(MessageId),
    /// Two members differ on what comes next to it: one has another order, or a gap.
    Order(MessageId),
    /// It does not follow its sender's one before.
    Overtaking(MessageId),
    /// A member should have it, and was not told that it has not.
    Missed(MessageId),
    NeverJoined(u64),
}

pub(super) fn check(histories: &[History]) -> Result<(), Violation> {
    let sent = |history: &History| {
        let id = |(count, &at): (usize, &Time)| (MessageId { sender: history.id, count }, at);
        history.sent.iter().enumerate().map(id).collect::<Vec<_>>()
    };
    let all_sent: BTreeMap<MessageId, Time> = histories.iter().flat_map(sent).collect();
    let (mut next, mut previous) = (BTreeMap::new(), BTreeMap::new());
    for history in histories {
        check_alone(history, &all_sent)?;
        for &[first, second] in history.delivered.array_windows() {
            if *next.entry(first).or_insert(second) != second
                || *previous.entry(second).or_insert(first) != first
            {
                return Err(Violation::Order(first));
            }
        }
    }
    // What anybody has delivered, or a survivor has sent, belongs to the group's sequence.
    let survivors = || histories.iter().filter(|it| it.ending == Ending::Survived);
    let owed: BTreeSet<MessageId> = (histories.iter().flat_map(|it| it.delivered.iter().copied()))
        .chain(survivors().flat_map(sent).map(|(id, _)| id))
        .collect();
    for history in histories {
        let has: BTreeSet<_> = history.delivered.iter().collect();
        let is_due = |id: &MessageId| history.joined.is_some_and(|joined| all_sent[id] > joined);
        let missed = match (history.ending, history.joined) {
            (Ending::Survived, None) => return Err(Violation::NeverJoined(history.id)),
            (Ending::Survived, _) => {
                let after_its_last = history.delivered.last().and_then(|last| next.get(last));
                after_its_last.or(owed.iter().find(|id| is_due(id) && !has.contains(id)))
            }
            // It may have stopped anywhere, but must not have started late.
            _ => {
                let before = |id: &&MessageId| previous.get(*id);
                let earlier = std::iter::successors(history.delivered.first(), before).skip(1);
                earlier.take(previous.len()).find(|id| is_due(id))
            }
        };
        missed.map_or(Ok(()), |&id| Err(Violation::Missed(id)))?;
    }
    Ok(())
}

fn check_alone(history: &History, all_sent: &BTreeMap<MessageId, Time>) -> Result<(), Violation> {
    let (mut seen, mut latest) = (BTreeSet::new(), BTreeMap::new());
    for &id in &history.delivered {
        if !all_sent.contains_key(&id) {
            return Err(Violation::Invented(id));
        } else if !seen.insert(id) {
            return Err(Violation::Duplicate(id));
        } else if latest.insert(id.sender, id.count).is_some_and(|count| count + 1 != id.count) {
            return Err(Violation::Overtaking(id));
        }
    }
    Ok(())
}
