//! Judges a run by what the applications sent and were given. The checker knows nothing of the protocol.

use std::collections::{BTreeMap, BTreeSet};

use router_common::units::Time;

/// Names a message by its sender, and by the number of messages which that sender sent before it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct MessageId {
    pub(super) sender: u64,
    pub(super) count: usize,
}

/// How a member's life has ended.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Ending {
    /// The member was still running when the group had long been at rest.
    #[default]
    Survived,
    /// The member was killed.
    Crashed,
    /// The member was told that it lacks messages which the group no longer holds.
    ToldBehind,
}

/// All that one member has sent and delivered between one start and its end.
#[derive(Clone, Debug, Default)]
pub(super) struct History {
    pub(super) id: u64,
    pub(super) joined: Option<Time>,
    /// When the member sent each of its messages.
    pub(super) sent: Vec<Time>,
    pub(super) delivered: Vec<MessageId>,
    /// How many of the delivered messages had several parts.
    pub(super) long_deliveries: usize,
    pub(super) ending: Ending,
}

/// A breach of the promises of an ordered group.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Violation {
    /// A member has delivered this message, which nobody has sent.
    Invented(MessageId),
    /// A member has delivered this message twice.
    Duplicate(MessageId),
    /// Two members differ on what comes next to this message: one has another order, or a gap.
    Order(MessageId),
    /// This message was delivered without directly following the previous one of its sender.
    Overtaking(MessageId),
    /// A member lacks this message, and was not told that it is behind.
    Missed(MessageId),
    /// The member with this identifier has survived, but never managed to join.
    NeverJoined(u64),
}

/// Returns the first violation that the `histories` of all members of one run show.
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
            // A member that did not survive may have stopped anywhere, but must not have started late.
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
