//! One session towards its source: asking for repairs, and asking again until that is confirmed.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use router_common::repair::{Protocol, Rtt, Sequence, Session, Tsi};
use router_common::units::Time;
use router_common::wire::pgm::MAX_LIST;

use super::envelope::Envelope;
use super::nudging::Nudger;
use super::packet::{Body, NakList, Options, Packet, Timing};
use super::return_path::ReturnPath;
use super::rist::{self, Asker};
use super::uplink::Uplink;
use crate::action::Action;
use crate::port::Port;

/// After this many NAKs for a packet without a confirmation, it is left to the receivers to ask
/// again.
const MOST_TRIES: u8 = 6;
/// The most unconfirmed NAKs that are remembered for one session. Further NAKs are sent only once.
const MOST_PENDING: usize = 8192;
/// How often a source is asked for an SPM while none has passed the router.
const PATH_REQUEST_INTERVAL: Duration = Duration::from_secs(1);
/// From this try on, the fault is sought in the NAK's addresses, and each try is sent with several.
const SEARCHING_TRY: u8 = 3;
/// How many source ports each such try is sent from.
const PORTS_AT_ONCE: usize = 3;
/// RIST has no confirmation, so the router cannot tell a lost NACK from one for a packet that the source no
/// longer has. It repeats a NACK only once.
const MOST_RIST_TRIES: u8 = 2;
/// If so many retransmissions in a row come only after a second NACK, the round trip has grown.
const MOST_DOUBTFUL: u8 = 3;

/// The state of one session towards its source.
#[derive(Debug)]
pub struct Upstream {
    /// How many sequence numbers have been asked for upstream.
    pub asked: u64,
    /// How often a sequence number was asked for again, because its NAK was not confirmed.
    pub retries: u64,
    tsi: Tsi,
    pub(super) session: Session,
    pub(super) uplink: Uplink,
    pub(super) return_path: ReturnPath,
    /// The unconfirmed NAKs, by sequence number.
    pending: BTreeMap<u32, Pending>,
    nudger: Nudger,
    /// In RIST, the receiver that has asked last.
    asker: Option<Asker>,
    /// In RIST, how many retransmissions in a row have answered more than one NACK.
    doubtful: u8,
    /// The UDP port that the session's data comes from.
    pub(super) data_port: u16,
    next_path_request: Time,
}

/// A NAK for one packet that has gone upstream and has not been confirmed.
#[derive(Clone, Copy, Debug)]
struct Pending {
    first_sent: Time,
    sent: Time,
    tries: u8,
    /// The addresses of the latest try.
    envelope: Envelope,
}

impl Upstream {
    pub(super) fn new(tsi: Tsi, session: Session, uplink: Uplink) -> Self {
        Self {
            asked: 0,
            retries: 0,
            tsi,
            session,
            uplink,
            return_path: ReturnPath::default(),
            pending: BTreeMap::new(),
            nudger: Nudger::default(),
            asker: None,
            doubtful: 0,
            data_port: session.udp_port,
            next_path_request: Time::ZERO,
        }
    }

    /// The round-trip time to the next PGM node upstream (the paper's upRTT).
    pub fn rtt(&self) -> Rtt {
        self.uplink.rtt
    }

    /// How often the round-trip time has been measured.
    pub fn samples(&self) -> u64 {
        self.uplink.samples
    }

    /// How many probes have been sent.
    pub fn probes(&self) -> u64 {
        self.uplink.probes
    }

    fn send(&self, envelope: Envelope, body: Body<'_>, options: Options) -> Option<Action> {
        let packet = Packet { tsi: self.tsi, port: self.session.port, body, options };
        Some(Action::Transmit(self.session.arrival, envelope.close(&packet.encode())?))
    }

    /// The action that sends a packet other than a NAK upstream.
    pub(super) fn send_up(
        &self,
        ports: &[Port],
        body: Body<'_>,
        options: Options,
    ) -> Option<Action> {
        self.send(self.return_path.usual(&self.session, ports)?, body, options)
    }

    /// The action that asks the source for an SPM, if it speaks PGM.
    pub(super) fn request_path(&mut self, now: Time, ports: &[Port]) -> Option<Action> {
        (self.session.protocol() == Protocol::Pgm).then_some(())?;
        let envelope = self.return_path.next(now, &self.session, ports)?;
        self.send(envelope, Body::Spmr, Options::default())
    }

    fn nak(
        &self,
        now: Time,
        envelope: Envelope,
        numbers: &[Sequence],
        options: Options,
    ) -> Option<Action> {
        // As OpenPGM's receivers do, the NAK names the address in the SPMs as that of the source.
        let (source, group) = (self.session.path.into(), self.session.group.into());
        let body = Body::Nak(NakList { numbers: numbers.into(), source, group });
        self.send(envelope, body, Options { timing: self.uplink.stamp_nak(now), ..options })
    }

    /// Makes a NAK for those of `numbers` that are not being asked for already. `nak` holds the
    /// options of the receiver's NAK.
    pub(super) fn ask(
        &mut self,
        now: Time,
        ports: &[Port],
        mut numbers: Vec<Sequence>,
        nak: &Options,
    ) -> Option<Action> {
        numbers.retain(|number| !self.pending.contains_key(&number.0));
        numbers.first()?;
        let envelope = self.return_path.next(now, &self.session, ports)?;
        self.note_request(now, &numbers, envelope);
        // The congestion report is passed on, because a PGMCC sender finds its worst receiver by
        // the reports in NAKs.
        self.nak(
            now,
            envelope,
            &numbers,
            Options { congestion: nak.congestion, ..Options::default() },
        )
    }

    /// Notes that `numbers` have been asked for, with these addresses.
    fn note_request(&mut self, now: Time, numbers: &[Sequence], envelope: Envelope) {
        for number in numbers {
            if let Some(pending) = self.pending.get_mut(&number.0) {
                *pending = Pending {
                    sent: now,
                    tries: pending.tries.saturating_add(1),
                    envelope,
                    ..*pending
                };
                self.retries += 1;
                continue;
            }
            self.asked += 1;
            if self.pending.len() < MOST_PENDING {
                self.pending
                    .insert(number.0, Pending { first_sent: now, sent: now, tries: 1, envelope });
            }
        }
    }

    /// Makes the NACKs of RIST that ask for `numbers` in the name of `asker`, unless that receiver's own
    /// `is_relayed`.
    pub(super) fn ask_as(
        &mut self,
        now: Time,
        asker: Asker,
        numbers: &[Sequence],
        is_relayed: bool,
    ) -> Vec<Action> {
        let envelope = self.asker.insert(asker).envelope;
        let is_repeated = self.is_repeated_by_asker(numbers);
        self.note_request(now, numbers, envelope);
        if is_relayed && !is_repeated { Vec::new() } else { self.nacks(numbers, is_repeated) }
    }

    /// Whether `numbers` are a single one, which the latest asker has asked for in vain.
    fn is_repeated_by_asker(&self, numbers: &[Sequence]) -> bool {
        let ([number], Some(asker)) = (numbers, &self.asker) else { return false };
        self.pending.get(&number.0).is_some_and(|it| it.envelope == asker.envelope)
    }

    /// The NACKs for `numbers`. For a second, librist's source ignores a request that `is_repeated`, unless
    /// another has come between. So such a NACK first asks for the newest packet, which goes no further than
    /// this router.
    fn nacks(&self, numbers: &[Sequence], is_repeated: bool) -> Vec<Action> {
        let Some(asker) = &self.asker else { return Vec::new() };
        let between = Some(self.session.lead).filter(|_| is_repeated && asker.asks_for_ranges);
        let numbers: Vec<_> = between.into_iter().chain(numbers.iter().copied()).collect();
        let frames =
            numbers.chunks(rist::MOST_NUMBERS).filter_map(|it| asker.nack(self.tsi.ssrc(), it));
        frames.map(|frame| Action::Transmit(self.session.arrival, frame)).collect()
    }

    /// Takes a retransmission of RIST, which is all that confirms a NACK.
    pub(super) fn handle_retransmission(&mut self, now: Time, number: Sequence) {
        let Some(pending) = self.pending.remove(&number.0) else { return };
        self.doubtful = if pending.tries == 1 { 0 } else { self.doubtful + 1 };
        if pending.tries == 1 || self.doubtful == MOST_DOUBTFUL || self.rtt() == Rtt::UNKNOWN {
            self.doubtful = 0;
            self.uplink.handle_retransmission((now - pending.first_sent).into());
        }
    }

    pub(super) fn handle_confirmation(
        &mut self,
        now: Time,
        numbers: &[Sequence],
        timing: Option<&Timing>,
    ) {
        // Another weir echoes the timing option, and looks after the source itself.
        for &number in
            numbers.iter().filter(|it| timing.is_none() && self.pending.contains_key(&it.0))
        {
            self.nudger.handle_confirmation(now, number);
        }
        let confirmed = numbers.iter().filter_map(|number| self.pending.remove(&number.0));
        let surest = confirmed.min_by_key(|it| (it.tries, it.sent));
        if let Some(pending) = surest {
            self.return_path.handle_confirmation(now, pending.envelope);
        }
        let asked = surest.filter(|it| it.tries == 1).map(|it| it.sent);
        self.uplink.handle_confirmation(now, timing, asked);
    }

    /// Takes a repair, which need not be asked for any longer.
    pub(super) fn handle_repair(
        &mut self,
        now: Time,
        ports: &[Port],
        number: Sequence,
    ) -> Option<Action> {
        self.pending.remove(&number.0);
        self.nudger.handle_repair(now, number).then(|| self.nudge(now, ports))?
    }

    /// A poll response without content, which every source ignores.
    fn nudge(&mut self, now: Time, ports: &[Port]) -> Option<Action> {
        let envelope = self.return_path.next(now, &self.session, ports)?;
        self.send(envelope, Body::Probe, Options::default())
    }

    pub(super) fn handle_timeout(
        &mut self,
        now: Time,
        ports: &[Port],
        actions: &mut VecDeque<Action>,
    ) {
        if self.session.protocol() == Protocol::Rist {
            // As a rule, a receiver asks again before this.
            let again = self.overdue(now, self.uplink.patience() * 3 / 2, MOST_RIST_TRIES);
            return actions.extend(self.nacks(&again, self.is_repeated_by_asker(&again)));
        }
        self.ask_again(now, ports, actions);
        if self.nudger.handle_timeout(now, self.uplink.patience()) {
            actions.extend(self.nudge(now, ports));
        }
        if self.session.has_path == 0
            && now >= self.next_path_request
            && now - self.session.last_seen < PATH_REQUEST_INTERVAL
        {
            self.next_path_request = now + PATH_REQUEST_INTERVAL;
            actions.extend(self.request_path(now, ports));
        }
        // A file transfer is not probed, because it has no timers that would use a round-trip time.
        if self.session.mark.table == 0
            && self.return_path.usual(&self.session, ports).is_some()
            && let timing @ Some(_) = self.uplink.poll_probe(now)
        {
            actions.extend(self.send_up(
                ports,
                Body::Probe,
                Options { timing, ..Options::default() },
            ));
        }
    }

    /// The numbers that `patience` has run out on, and that have had fewer than `most_tries`. They count as
    /// asked for again.
    fn overdue(&mut self, now: Time, patience: Duration, most_tries: u8) -> Vec<Sequence> {
        let mut again = Vec::new();
        self.pending.retain(|&number, pending| {
            let is_overdue = now - pending.sent >= patience;
            let is_repeated = is_overdue && pending.tries < most_tries;
            if is_repeated {
                (pending.sent, pending.tries) = (now, pending.tries + 1);
                again.push(Sequence(number));
            }
            !is_overdue || is_repeated
        });
        if !again.is_empty() {
            self.uplink.handle_timeout();
            self.retries += again.len() as u64;
        }
        again
    }

    /// Repeats the NAKs of PGM whose confirmation is overdue.
    fn ask_again(&mut self, now: Time, ports: &[Port], actions: &mut VecDeque<Action>) {
        let again = self.overdue(now, self.uplink.patience(), MOST_TRIES);
        let has_failed =
            |it: &Sequence| self.pending.get(&it.0).is_some_and(|it| it.tries >= SEARCHING_TRY);
        let is_searching = self.session.udp_port != 0 && again.iter().any(has_failed);
        if is_searching {
            self.return_path.handle_silence();
        }
        for numbers in again.chunks(MAX_LIST) {
            for _ in 0..if is_searching { PORTS_AT_ONCE } else { 1 } {
                let Some(envelope) = self.return_path.next(now, &self.session, ports) else {
                    return;
                };
                for number in numbers {
                    self.pending.entry(number.0).and_modify(|it| it.envelope = envelope);
                }
                actions.extend(self.nak(now, envelope, numbers, Options::default()));
            }
        }
    }
}
