//! A domain's sequence server: it issues numbers, and alone decides what becomes of each.

use std::collections::{BTreeMap, VecDeque};
use std::net::SocketAddr;
use std::time::Duration;

use router_common::units::Time;

use super::journal::{self, BadJournal, Segment, Write};
use super::log::{Entry, Head, Log, Message, Verdict};
use super::report::micros;
use super::round_trip::back_off;
use super::wire::{Commit, Data, Grant, Packet, Request};
use super::{Group, HEARTBEAT, Number, Outgoing, Round, WINDOW};

/// The most numbers that are issued beyond the last verdict on disk. A restart voids that many, so
/// every later release has to void at least as many.
const OUTSTANDING: usize = 1024;
/// The least time between two commits. An idle domain delays the others by no more, and one trip.
const TICK: Duration = Duration::from_millis(10);
/// A number whose message has not come after this long, and four of its holder's timeouts, is void.
const HOLD: Duration = Duration::from_secs(1);
const TIMEOUTS: [Duration; 2] = [Duration::from_millis(10), Duration::from_secs(1)];
/// How many rounds one write allows, so that an idle domain seldom writes.
const LEASE: u64 = 4096;
/// How many runs of verdicts each commit repeats.
const RUNS: usize = 6;
/// The journal is written anew when it has grown by this much, and by its size at that time.
const GROWTH: usize = 4 << 20;
/// The most senders whose last request is remembered, and for how long.
const SENDERS: (usize, Duration) = (65_536, Duration::from_secs(10));

#[derive(Debug)]
struct Sender {
    address: SocketAddr,
    request: Request,
    heard: Time,
    /// Until it has its numbers.
    is_waiting: bool,
}

/// The numbers of one request that have no verdict yet.
#[derive(Debug)]
struct Lot {
    address: SocketAddr,
    request: Request,
    first: Number,
    /// For each number: its condition and its message.
    messages: VecDeque<Option<(Number, Message)>>,
    void_at: Time,
    /// When to repeat the grant, and how often that has been done.
    reminder: Option<(Time, u32)>,
}

#[derive(Debug)]
pub(super) struct Sequencer {
    pub(super) domain: usize,
    group: SocketAddr,
    owner: String,
    senders: BTreeMap<u64, Sender>,
    queue: VecDeque<u64>,
    lots: VecDeque<Lot>,
    next_number: Number,
    ceiling: Round,
    runs: VecDeque<(u16, Verdict)>,
    /// When the last commit left, and how long after it the next does at the latest.
    committed: (Time, Duration),
    next_sweep: Time,
    pub(super) writes: VecDeque<Write>,
    /// The journal's size when it was last written anew, and now.
    sizes: [usize; 2],
}

impl Sequencer {
    /// Fills `log` from the `stored` journal. Without one, numbers start at the microseconds of
    /// `now`, and so above those of any earlier life.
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
            lots: VecDeque::new(),
            next_number: 0,
            ceiling: segment.ceiling,
            runs: VecDeque::new(),
            committed: (Time::ZERO, TICK),
            next_sweep: now,
            writes: VecDeque::new(),
            sizes: [0; 2],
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
            Some((count, verdict))
                if *verdict == entry.verdict() && usize::from(*count) < OUTSTANDING =>
            {
                *count += 1;
            }
            _ => self.runs.push_front((1, entry.verdict())),
        }
        self.runs.truncate(RUNS);
        log.insert_entry(log.head.end, entry);
        log.head.end += 1;
    }

    /// What `log` holds from `first` on.
    fn segment(&self, log: &Log, first: Number) -> Segment {
        let entries = (first..log.head.end).filter_map(|number| log.own_entry(number));
        Segment { ceiling: self.ceiling, trail: log.head.trail, first, entries: entries.collect() }
    }

    fn write_all(&mut self, log: &Log) {
        let mut bytes = journal::header(&self.owner);
        self.segment(log, log.head.trail).encode(&mut bytes);
        self.sizes = [bytes.len(); 2];
        self.writes.push_back(Write::Replace(bytes));
    }

    fn write_from(&mut self, log: &Log, first: Number) {
        if self.sizes[1] > GROWTH + 2 * self.sizes[0] {
            return self.write_all(log);
        }
        let mut bytes = Vec::new();
        self.segment(log, first).encode(&mut bytes);
        self.sizes[1] += bytes.len();
        self.writes.push_back(Write::Append(bytes));
    }

    /// A request that is repeated needs no answer: the grant is repeated until its messages come.
    pub(super) fn handle_request(&mut self, now: Time, address: SocketAddr, mut request: Request) {
        request.timeout = request.timeout.clamp(TIMEOUTS[0], TIMEOUTS[1]);
        let is_open = self.lots.iter().any(|lot| {
            lot.request.member == request.member && lot.request.request == request.request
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
            || known.is_none() && self.senders.len() >= SENDERS.0
        {
            return;
        }
        let sender = Sender { address, request, heard: now, is_waiting: true };
        if self.senders.insert(request.member, sender).is_none_or(|before| !before.is_waiting) {
            self.queue.push_back(request.member);
        }
    }

    pub(super) fn handle_data(&mut self, Data { number, after, message, .. }: Data) {
        let index = self.lots.partition_point(|lot| lot.first <= number).checked_sub(1);
        let Some(lot) = index.map(|index| &mut self.lots[index]) else { return };
        let place =
            usize::try_from(number - lot.first).ok().and_then(|it| lot.messages.get_mut(it));
        if let Some(place) = place.filter(|_| message.sender == lot.request.member) {
            place.get_or_insert((after, message));
        }
        lot.reminder.take_if(|_| lot.messages.iter().all(Option::is_some));
    }

    /// `latest` is the latest round of any domain.
    pub(super) fn poll_timeout(&self, log: &Log, latest: Round) -> Time {
        let (last, patience) = self.committed;
        let decidable =
            self.lots.front().map(|lot| if lot.messages[0].is_some() { last } else { lot.void_at });
        let news = decidable.into_iter().chain((latest > log.head.horizon).then_some(last));
        let reminders = self.lots.iter().filter_map(|lot| lot.reminder).map(|(due, _)| due);
        news.map(|at| at.max(last + TICK)).chain(reminders).fold(last + patience, Time::min)
    }

    pub(super) fn handle_timeout(
        &mut self,
        now: Time,
        log: &mut Log,
        latest: Round,
        out: &mut Outgoing,
    ) {
        if now >= self.committed.0 + TICK {
            self.commit(now, log, latest, out);
        }
        self.issue(now, log);
        for lot in &mut self.lots {
            lot.remind(now, out);
        }
        if now >= self.next_sweep {
            self.senders.retain(|_, sender| sender.is_waiting || now - sender.heard < SENDERS.1);
            self.next_sweep = now + SENDERS.1;
        }
    }

    fn issue(&mut self, now: Time, log: &Log) {
        let limit = (log.head.end + OUTSTANDING as u64).min(log.head.trail + WINDOW);
        while let Some(sender) = self.queue.front().and_then(|member| self.senders.get_mut(member))
            && self.next_number + u64::from(sender.request.count) <= limit
        {
            let Sender { address, request, .. } = *sender;
            (sender.is_waiting, sender.heard) = (false, now);
            self.queue.pop_front();
            self.lots.push_back(Lot {
                address,
                request,
                first: self.next_number,
                messages: vec![None; request.count.into()].into(),
                void_at: now + HOLD + 4 * request.timeout,
                reminder: Some((now, 0)),
            });
            self.next_number += u64::from(request.count);
        }
    }

    /// Decides what it can, catches up with the `latest` round, and tells the group.
    fn commit(&mut self, now: Time, log: &mut Log, latest: Round, out: &mut Outgoing) {
        let (before, round) = (log.head, latest.max(Round(log.head.horizon.0 + 1)));
        while let Some(lot) = self.lots.front_mut()
            && let Some(message) =
                lot.messages.pop_front_if(|it| it.is_some() || now >= lot.void_at)
        {
            lot.first += 1;
            self.lots.pop_front_if(|lot| lot.messages.is_empty());
            let holds = |after| after == 0 || matches!(log.verdict(after), Some(Verdict::Kept(_)));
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
        // News is repeated soon, in case it is lost.
        let patience = match self.committed {
            _ if log.head != before => 2 * TICK,
            (last, patience) if now >= last + patience => (2 * patience).clamp(TICK, HEARTBEAT),
            _ => return,
        };
        self.committed = (now, patience);
        let runs = self.runs.iter().copied().collect();
        let commit = Commit { domain: self.domain, head: log.head, clock: micros(now), runs };
        out.push_back((self.group, Packet::Commit(commit)));
    }
}

impl Lot {
    /// Grants the numbers whose messages have not come, if that is due.
    fn remind(&mut self, now: Time, out: &mut Outgoing) {
        let Some((_, tries)) = self.reminder.filter(|&(due, _)| due <= now) else { return };
        self.reminder = Some((now + back_off(self.request.timeout, tries / 2), tries + 1));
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
