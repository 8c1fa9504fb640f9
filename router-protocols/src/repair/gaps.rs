//! The packets that a receiver is asking for, each with its timer (RFC 3208 §6.3).

use std::collections::BTreeMap;
use std::time::Duration;

use router_common::repair::Rtt;
use router_common::units::Time;
use router_common::wire::pgm::MAX_LIST;

use super::uplink::{Uplink, patience};

/// The most packets that are asked for at a time. A router serves a link this many at once. More
/// are asked for as repairs arrive.
const MOST_GAPS: usize = 256;
/// The longest wait before a NAK, until the round trips on the link are known.
const FIRST_BACKOFF: Duration = Duration::from_millis(30);

/// The states of a missing packet, as in RFC 3208 §6.3.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Phase {
    /// The receiver holds its NAK back, in case another receiver asks for the packet first.
    BackingOff,
    /// The receiver has sent a NAK, and waits for its confirmation (NCF).
    AwaitingConfirmation,
    /// A NAK has been confirmed, and the receiver waits for the repair.
    AwaitingRepair,
}

/// One missing packet.
#[derive(Clone, Copy, Debug)]
struct Gap {
    phase: Phase,
    /// When the present phase ends.
    due: Time,
    /// When the packet was found to be missing.
    noticed: Time,
    /// When the NAK was sent, if there has been only one. Only then does its confirmation give a
    /// round-trip time.
    asked_once: Option<Time>,
    naks: u8,
    /// How many times a confirmation has been followed by no repair.
    repairs_missed: u8,
}

/// The packets that a receiver lacks, and the round trips that time its NAKs.
#[derive(Debug)]
pub(super) struct Gaps {
    /// The missing packets, by their places in the stream (sequence numbers that do not wrap).
    open: BTreeMap<u64, Gap>,
    pub(super) uplink: Uplink,
    /// The round trip from the node above to the source, as that node has told it.
    pub(super) above_rtt: Rtt,
    /// The longest round trip from any node on this link to the node above (supRTT).
    pub(super) sibling_rtt: Rtt,
    random: fastrand::Rng,
}

impl Gaps {
    pub(super) fn new(mut random: fastrand::Rng, probe_interval: Option<Duration>) -> Self {
        let uplink = Uplink::new(random.u32(..), 0, probe_interval);
        Self {
            open: BTreeMap::new(),
            uplink,
            above_rtt: Rtt::ZERO,
            sibling_rtt: Rtt::UNKNOWN,
            random,
        }
    }

    /// The round trip from this receiver to the source (srcRTT).
    pub(super) fn source_rtt(&self) -> Rtt {
        self.above_rtt + self.uplink.rtt
    }

    pub(super) fn has_room(&self) -> bool {
        self.open.len() < MOST_GAPS
    }

    /// When to send a NAK: after a random part of the longest round trip on the link, in which
    /// another receiver's NAK can be confirmed.
    pub(super) fn backoff(&mut self, now: Time) -> Time {
        now + self.sibling_rtt.get().unwrap_or(FIRST_BACKOFF).mul_f64(self.random.f64())
    }

    pub(super) fn open(&mut self, now: Time, place: u64, due: Time) {
        let gap = Gap {
            phase: Phase::BackingOff,
            due,
            noticed: now,
            asked_once: None,
            naks: 0,
            repairs_missed: 0,
        };
        self.open.insert(place, gap);
    }

    /// Notes that the packet at `place` has arrived. Returns for how long it was missing, if it
    /// was.
    pub(super) fn fill(&mut self, now: Time, place: u64) -> Option<Duration> {
        self.open.remove(&place).map(|gap| now - gap.noticed)
    }

    /// Takes the confirmation of a NAK for the packet at `place`. Returns when this receiver asked
    /// for the packet, if it has asked exactly once.
    pub(super) fn confirm(&mut self, now: Time, place: u64) -> Option<Time> {
        // The NCF has taken part of the round trip already.
        let (source_rtt, waited) = (self.source_rtt(), self.uplink.rtt.get().unwrap_or_default());
        // Later NCFs do not restart the wait, or a neighbour could put the next NAK off for ever.
        let gap = self.open.get_mut(&place).filter(|gap| gap.phase != Phase::AwaitingRepair)?;
        (gap.phase, gap.due) = (
            Phase::AwaitingRepair,
            now + patience(source_rtt, gap.repairs_missed).saturating_sub(waited),
        );
        gap.asked_once.take()
    }

    pub(super) fn poll_timeout(&self) -> Option<Time> {
        self.open.values().map(|gap| gap.due).min()
    }

    /// The places of the packets to ask for in one NAK, if any are due.
    pub(super) fn poll_nak(&mut self, now: Time) -> Option<Vec<u64>> {
        self.poll_timeout().filter(|&due| due <= now)?;
        let (backoff, mut wanted, mut is_unconfirmed) = (self.backoff(now), Vec::new(), false);
        for (&place, gap) in self.open.iter_mut().filter(|(_, gap)| gap.due <= now) {
            match gap.phase {
                Phase::BackingOff if wanted.len() < MAX_LIST => {
                    wanted.push(place);
                    gap.asked_once = (gap.naks == 0).then_some(now);
                    gap.naks = gap.naks.saturating_add(1);
                    (gap.phase, gap.due) =
                        (Phase::AwaitingConfirmation, now + self.uplink.patience());
                    continue;
                }
                Phase::BackingOff => continue,
                Phase::AwaitingConfirmation => is_unconfirmed = true,
                Phase::AwaitingRepair => gap.repairs_missed = gap.repairs_missed.saturating_add(1),
            }
            (gap.phase, gap.due) = (Phase::BackingOff, backoff);
        }
        if is_unconfirmed {
            self.uplink.handle_timeout();
        }
        Some(wanted).filter(|wanted| !wanted.is_empty())
    }
}
