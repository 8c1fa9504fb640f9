//! A domain's sequence server: it issues numbers, and alone decides what becomes of each.

use std::collections::{BTreeMap, VecDeque};
use std::net::SocketAddr;
use std::time::Duration;

use router_common::units::Time;

use super::group::Group;
use super::journal::{self, BadJournal, Segment, Write};
use super::limits::{HEARTBEAT, WINDOW};
use super::log::{Entry, Head, Log, Message, Ruling};
use super::report::micros;
use super::round_trip::{Retry, back_off};
use super::sequence::{Number, Round};
use super::wire::{Commit, Data, Grant, Outgoing, Packet, Request};

/// The most numbers that are issued beyond the last ruling on disk. A restart voids that many
/// numbers, so every later release has to void at least as many.
const OUTSTANDING: usize = 1024;
/// The least time between two commits. A domain without messages delays the other domains by at
/// most this time and one trip across the network.
const TICK: Duration = Duration::from_millis(10);
/// A number is void if its message has not arrived after this long, plus four of its sender's
/// timeouts.
const HOLD: Duration = Duration::from_secs(1);
/// A shorter timeout in a sender's request is raised to this.
const LEAST_TIMEOUT: Duration = Duration::from_millis(10);
/// A longer timeout in a sender's request is lowered to this.
const LONGEST_TIMEOUT: Duration = Duration::from_secs(1);
/// How many rounds ahead each write sets the ceiling on disk, so that an idle domain seldom has to
/// write.
const LEASE: u64 = 4096;
/// How many runs of equal rulings each commit carries. The older ones are repeats, in case a
/// commit was lost.
const RUNS: usize = 6;
/// The journal is written anew once it is this many bytes longer than twice its size at the last
/// rewriting.
const GROWTH: usize = 4 << 20;
/// The most senders whose last request is remembered.
const MOST_SENDERS: usize = 65_536;
/// How long a sender's last request is remembered after it was granted.
const SENDER_MEMORY: Duration = Duration::from_secs(10);

/// A sender, with its latest request for numbers.
#[derive(Debug)]
struct KnownSender {
    address: SocketAddr,
    request: Request,
    /// When the request arrived, or when it was granted.
    heard: Time,
    /// Whether the request has yet to be granted.
    is_waiting: bool,
}

/// The numbers that were issued for one request, and that have no ruling yet.
#[derive(Debug)]
struct Allocation {
    address: SocketAddr,
    request: Request,
    first: Number,
    /// For each number from `first` on: the condition (see [`Data::after`]) and the message, once
    /// they have arrived.
    messages: VecDeque<Option<(Number, Message)>>,
    /// When the numbers whose messages have not arrived become void.
    void_at: Time,
    /// When to repeat the grant; none once all messages have arrived.
    reminder: Option<Retry>,
}

/// The part of a sequence server that issues its domain's numbers and gives the rulings on them.
#[derive(Debug)]
pub(super) struct Sequencer {
    pub(super) domain: usize,
    group: SocketAddr,
    /// The group's address and the domain's name, which tie the journal to this domain.
    owner: String,
    senders: BTreeMap<u64, KnownSender>,
    /// The IDs of the senders that wait for numbers, in the order of their requests.
    queue: VecDeque<u64>,
    allocations: VecDeque<Allocation>,
    next_number: Number,
    /// The highest round that the journal on disk allows this server to name.
    ceiling: Round,
    /// The latest rulings, the newest first, each with the count of consecutive numbers that share
    /// it.
    runs: VecDeque<(u16, Ruling)>,
    last_commit: Time,
    /// How long after the last commit the next one leaves, even if it has no news.
    commit_interval: Duration,
    /// When the senders that have been silent are next forgotten.
    next_sweep: Time,
    pub(super) writes: VecDeque<Write>,
    /// How many bytes the journal has.
    journal_size: usize,
    /// How many bytes the journal had when it was last written anew.
    compacted_size: usize,
}

impl Sequencer {
    /// Starts the sequencer, and fills `log` from the `stored` journal. Without a journal, numbers
    /// start at `now` in microseconds, which puts them above those of any earlier run.
    pub(super) fn new(
        now: Time,
        group: &Group,
        domain: usize,
        stored: Option<&[u8]>,
        log: &mut Log,
    ) -> Result<Self, BadJournal> {
        let owner = format!("{} {}", group.address(), group.sequencer(domain).domain);
        let first = (now - Time::ZERO).as_micros() as u64 + 1;
        let fresh = Segment { ceiling: Round(0), trail: first, first, entries: Vec::new() };
        let segment = stored.map_or(Ok(fresh), |bytes| Segment::restore(&owner, bytes))?;
        let mut sequencer = Self {
            domain,
            group: group.address(),
            owner,
            senders: BTreeMap::new(),
            queue: VecDeque::new(),
            allocations: VecDeque::new(),
            next_number: 0,
            ceiling: segment.ceiling,
            runs: VecDeque::new(),
            last_commit: Time::ZERO,
            commit_interval: TICK,
            next_sweep: now,
            writes: VecDeque::new(),
            journal_size: 0,
            compacted_size: 0,
        };
        log.handle_head(Head {
            trail: segment.trail,
            end: segment.first,
            horizon: segment.ceiling,
        });
        log.advance(segment.first);
        let voids =
            std::iter::repeat_n(Entry::Void, if stored.is_some() { OUTSTANDING } else { 0 });
        segment.entries.into_iter().chain(voids).for_each(|entry| sequencer.append(log, entry));
        sequencer.next_number = log.head.end;
        sequencer.write_all(log);
        Ok(sequencer)
    }

    fn append(&mut self, log: &mut Log, entry: Entry) {
        match self.runs.front_mut() {
            Some((count, ruling))
                if *ruling == entry.ruling() && usize::from(*count) < OUTSTANDING =>
            {
                *count += 1;
            }
            _ => self.runs.push_front((1, entry.ruling())),
        }
        self.runs.truncate(RUNS);
        log.insert_entry(log.head.end, entry);
        log.head.end += 1;
    }

    /// A segment of the journal with the entries that `log` holds from the number `first` on.
    fn segment(&self, log: &Log, first: Number) -> Segment {
        let entries = (first..log.head.end).filter_map(|number| log.own_entry(number));
        Segment { ceiling: self.ceiling, trail: log.head.trail, first, entries: entries.collect() }
    }

    fn write_all(&mut self, log: &Log) {
        let mut bytes = journal::header(&self.owner);
        self.segment(log, log.head.trail).encode(&mut bytes);
        (self.journal_size, self.compacted_size) = (bytes.len(), bytes.len());
        self.writes.push_back(Write::Replace(bytes));
    }

    fn write_from(&mut self, log: &Log, first: Number) {
        if self.journal_size > GROWTH + 2 * self.compacted_size {
            return self.write_all(log);
        }
        let mut bytes = Vec::new();
        self.segment(log, first).encode(&mut bytes);
        self.journal_size += bytes.len();
        self.writes.push_back(Write::Append(bytes));
    }

    /// Queues a request for numbers. A repeated request is ignored, since the grant is repeated
    /// anyway until its messages arrive.
    pub(super) fn handle_request(&mut self, now: Time, address: SocketAddr, mut request: Request) {
        request.timeout = request.timeout.clamp(LEAST_TIMEOUT, LONGEST_TIMEOUT);
        let is_open = self.allocations.iter().any(|allocation| {
            allocation.request.member == request.member
                && allocation.request.request == request.request
        });
        let known = self.senders.get(&request.member);
        // A copy that the network has delayed would draw numbers that nobody uses.
        let is_stale = known.is_some_and(|it| {
            request.request < it.request.request
                || request.request == it.request.request && now - it.heard < HOLD
        });
        if is_open
            || is_stale
            || request.count == 0
            || known.is_none() && self.senders.len() >= MOST_SENDERS
        {
            return;
        }
        let sender = KnownSender { address, request, heard: now, is_waiting: true };
        if self.senders.insert(request.member, sender).is_none_or(|before| !before.is_waiting) {
            self.queue.push_back(request.member);
        }
    }

    pub(super) fn handle_data(&mut self, Data { number, after, message, .. }: Data) {
        let index = self
            .allocations
            .partition_point(|allocation| allocation.first <= number)
            .checked_sub(1);
        let Some(allocation) = index.map(|index| &mut self.allocations[index]) else { return };
        let place = usize::try_from(number - allocation.first)
            .ok()
            .and_then(|it| allocation.messages.get_mut(it));
        if let Some(place) = place.filter(|_| message.sender == allocation.request.member) {
            place.get_or_insert((after, message));
        }
        allocation.reminder.take_if(|_| allocation.messages.iter().all(Option::is_some));
    }

    /// When [`Self::handle_timeout`] is next due. `latest` is the latest round of any domain.
    pub(super) fn poll_timeout(&self, log: &Log, latest: Round) -> Time {
        let last = self.last_commit;
        let decidable = self.allocations.front().map(|allocation| {
            if allocation.messages[0].is_some() { last } else { allocation.void_at }
        });
        let news = decidable.into_iter().chain((latest > log.head.horizon).then_some(last));
        let reminders = self
            .allocations
            .iter()
            .filter_map(|allocation| allocation.reminder)
            .map(|retry| retry.due);
        news.map(|at| at.max(last + TICK))
            .chain(reminders)
            .fold(last + self.commit_interval, Time::min)
    }

    pub(super) fn handle_timeout(
        &mut self,
        now: Time,
        log: &mut Log,
        latest: Round,
        out: &mut Outgoing,
    ) {
        if now >= self.last_commit + TICK {
            self.commit(now, log, latest, out);
        }
        self.issue(now, log);
        for allocation in &mut self.allocations {
            allocation.remind(now, out);
        }
        if now >= self.next_sweep {
            self.senders
                .retain(|_, sender| sender.is_waiting || now - sender.heard < SENDER_MEMORY);
            self.next_sweep = now + SENDER_MEMORY;
        }
    }

    /// Issues numbers to the waiting senders, as far as the limits on undecided and unstable
    /// numbers allow.
    fn issue(&mut self, now: Time, log: &Log) {
        let limit = (log.head.end + OUTSTANDING as u64).min(log.head.trail + WINDOW);
        while let Some(sender) = self.queue.front().and_then(|member| self.senders.get_mut(member))
            && self.next_number + u64::from(sender.request.count) <= limit
        {
            let KnownSender { address, request, .. } = *sender;
            (sender.is_waiting, sender.heard) = (false, now);
            self.queue.pop_front();
            self.allocations.push_back(Allocation {
                address,
                request,
                first: self.next_number,
                messages: vec![None; request.count.into()].into(),
                void_at: now + HOLD + 4 * request.timeout,
                reminder: Some(Retry { due: now, tries: 0 }),
            });
            self.next_number += u64::from(request.count);
        }
    }

    /// Gives the rulings that can be given, catches up with the `latest` round of any domain, and
    /// multicasts a commit if one is due.
    fn commit(&mut self, now: Time, log: &mut Log, latest: Round, out: &mut Outgoing) {
        let (before, round) = (log.head, latest.max(Round(log.head.horizon.0 + 1)));
        while let Some(allocation) = self.allocations.front_mut()
            && let Some(message) =
                allocation.messages.pop_front_if(|it| it.is_some() || now >= allocation.void_at)
        {
            allocation.first += 1;
            self.allocations.pop_front_if(|allocation| allocation.messages.is_empty());
            let holds = |after| after == 0 || matches!(log.ruling(after), Some(Ruling::Kept(_)));
            let message = message.filter(|&(after, _)| holds(after));
            self.append(
                log,
                message.map_or(Entry::Void, |(_, message)| Entry::Kept(round, message)),
            );
        }
        let has_decided = log.head.end > before.end;
        log.head.horizon = if has_decided { round } else { before.horizon.max(latest) };
        if has_decided || log.head.horizon > self.ceiling {
            self.ceiling = Round(log.head.horizon.0 + LEASE);
            self.write_from(log, before.end);
        }
        // A commit with news is repeated soon, in case it is lost, and then ever less often.
        self.commit_interval = if log.head != before {
            2 * TICK
        } else if now >= self.last_commit + self.commit_interval {
            (2 * self.commit_interval).clamp(TICK, HEARTBEAT)
        } else {
            return;
        };
        self.last_commit = now;
        let runs = self.runs.iter().copied().collect();
        let commit = Commit { domain: self.domain, head: log.head, clock: micros(now), runs };
        out.push_back((self.group, Packet::Commit(commit)));
    }
}

impl Allocation {
    /// Sends a grant for the numbers whose messages have not arrived, if one is due.
    fn remind(&mut self, now: Time, out: &mut Outgoing) {
        let Some(Retry { tries, .. }) = self.reminder.filter(|it| it.due <= now) else { return };
        let due = now + back_off(self.request.timeout, tries / 2);
        self.reminder = Some(Retry { due, tries: tries + 1 });
        let mut first = self.first;
        for run in self.messages.make_contiguous().chunk_by(|a, b| a.is_some() == b.is_some()) {
            if run[0].is_none() {
                let Request { member, request, .. } = self.request;
                let grant = Packet::Grant(Grant { member, request, first, count: run.len() as u8 });
                out.push_back((self.address, grant));
            }
            first += run.len() as u64;
        }
    }
}
