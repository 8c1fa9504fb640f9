//! A domain's sequence server: it issues numbers, and alone decides what becomes of each.

use std::collections::{BTreeMap, VecDeque};
use std::net::SocketAddr;
use std::time::Duration;

use router_common::units::Time;

use super::allocation::Allocation;
use super::census::Census;
use super::group::Group;
use super::journal::{BadJournal, JournalWriter, Segment};
use super::limits::{HEARTBEAT, WINDOW};
use super::log::{Entry, Head, Log, Ruling};
use super::packet::{Commit, Data, Outgoing, Packet, Request};
use super::parts::OpenMessages;
use super::report::micros;
use super::round_trip::Retry;
use super::sequence::{Number, Round};

/// The most numbers that are issued beyond the last ruling on disk. A restart voids that many
/// numbers, so every later release has to void at least as many.
const OUTSTANDING: usize = 1024;
/// The longest that a ruling is put off, so that one write and one commit serve for many.
const TICK: Duration = Duration::from_millis(10);
/// The least time between two commits, for each domain and each sender beyond the first, up to a
/// [`TICK`]. A lone sender thus never waits, and a crowd does not cause a commit in every domain for
/// every message.
const CROWDING: Duration = Duration::from_micros(100);
/// This many messages are ruled on at once, however many more are coming.
const FULL_BATCH: usize = OUTSTANDING / 4;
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

/// The part of a sequence server that issues its domain's numbers and gives the rulings on them.
#[derive(Debug)]
pub(super) struct Sequencer {
    pub(super) domain: usize,
    group: SocketAddr,
    /// How many domains the group has.
    domains: usize,
    /// The members that are sending, in any domain.
    pub(super) census: Census,
    open: OpenMessages,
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
    pub(super) journal: JournalWriter,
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
            domains: group.sequencers().len(),
            census: Census::default(),
            open: OpenMessages::default(),
            senders: BTreeMap::new(),
            queue: VecDeque::new(),
            allocations: VecDeque::new(),
            next_number: 0,
            ceiling: segment.ceiling,
            runs: VecDeque::new(),
            last_commit: Time::ZERO,
            commit_interval: TICK,
            next_sweep: now,
            journal: JournalWriter::new(owner),
        };
        log.handle_head(Head {
            trail: segment.trail,
            end: segment.first,
            horizon: segment.ceiling,
            open: 0,
        });
        log.advance(segment.first);
        let voids =
            std::iter::repeat_n(Entry::Void, if stored.is_some() { OUTSTANDING } else { 0 });
        segment.entries.into_iter().chain(voids).for_each(|entry| sequencer.append(log, entry));
        (sequencer.next_number, log.head.open) = (log.head.end, log.head.end);
        sequencer.journal.write_all(log, sequencer.ceiling);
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

    pub(super) fn handle_data(&mut self, data: Data) {
        // The first numbers of a packet may have had their rulings already.
        let last = data.number + data.messages.len() as u64 - 1;
        let later = self.allocations.partition_point(|allocation| allocation.first <= last);
        if let Some(index) = later.checked_sub(1) {
            self.allocations[index].handle_data(data);
        }
    }

    /// When the next commit is due. `latest` is the latest round of any domain.
    ///
    /// A commit leaves at once for a sender that has nothing more to send, and so is probably waiting,
    /// and for the other domains, which wait for this one's horizon. While senders have more, the
    /// commit waits for a full batch or for a [`TICK`].
    fn commit_due(&self, log: &Log, latest: Round) -> Time {
        let (last, complete) =
            (self.last_commit, self.allocations.iter().take_while(|it| it.is_complete()));
        let is_urgent =
            latest > log.head.horizon || complete.clone().any(|it| !it.request.is_backlogged);
        let due = match self.allocations.front() {
            _ if complete.map(|it| it.messages.len()).sum::<usize>() >= FULL_BATCH => last,
            _ if is_urgent => {
                let crowd = (self.census.senders() - 1) * self.domains;
                last + (CROWDING * crowd as u32).min(TICK)
            }
            Some(next) if next.messages[0].is_some() => last + TICK,
            Some(next) => next.void_at.max(last + TICK),
            None => last + self.commit_interval,
        };
        due.min(last + self.commit_interval)
    }

    /// When [`Self::handle_timeout`] is next due. `latest` is the latest round of any domain.
    pub(super) fn poll_timeout(&self, log: &Log, latest: Round) -> Time {
        let reminders = self.allocations.iter().filter_map(|allocation| allocation.reminder);
        reminders.map(|retry| retry.due).fold(self.commit_due(log, latest), Time::min)
    }

    pub(super) fn handle_timeout(
        &mut self,
        now: Time,
        log: &mut Log,
        latest: Round,
        out: &mut Outgoing,
    ) {
        if now >= self.commit_due(log, latest) {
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
    /// multicasts a commit.
    fn commit(&mut self, now: Time, log: &mut Log, latest: Round, out: &mut Outgoing) {
        let (before, round) = (log.head, latest.max(Round(log.head.horizon.0 + 1)));
        while let Some(allocation) = self.allocations.front_mut()
            && let Some(message) =
                allocation.messages.pop_front_if(|it| it.is_some() || now >= allocation.void_at)
        {
            allocation.first += 1;
            self.allocations.pop_front_if(|allocation| allocation.messages.is_empty());
            let holds = |after| after == 0 || matches!(log.ruling(after), Some(Ruling::Kept(_)));
            let message = message
                .filter(|(after, it)| holds(*after) && self.open.admit(now, log.head.end, it));
            self.append(
                log,
                message.map_or(Entry::Void, |(_, message)| Entry::Kept(round, message)),
            );
        }
        let has_decided = log.head.end > before.end;
        log.head.horizon = if has_decided { round } else { before.horizon.max(latest) };
        log.head.open = self.open.oldest(now).unwrap_or(log.head.end);
        if has_decided || log.head.horizon > self.ceiling {
            self.ceiling = Round(log.head.horizon.0 + LEASE);
            self.journal.write_from(log, before.end, self.ceiling);
        }
        // A commit with news is repeated soon, in case it is lost, and then ever less often.
        self.commit_interval = if log.head != before {
            2 * TICK
        } else {
            (2 * self.commit_interval).clamp(TICK, HEARTBEAT)
        };
        self.last_commit = now;
        let runs = self.runs.iter().copied().collect();
        let commit = Commit { domain: self.domain, head: log.head, clock: micros(now), runs };
        out.push_back((self.group, Packet::Commit(commit)));
    }
}
