//! The receiver's side of PGMCC, the congestion control for PGM: it measures its loss rate, and
//! acknowledges data while the source names it as the *acker*.

use std::net::IpAddr;
use std::time::Duration;

use router_common::repair::Sequence;
use router_common::units::Time;

use super::packet::{Body, Congestion};

/// The weight of each packet in the moving average of the loss rate.
const LOSS_WEIGHT: f64 = 1.0 / 128.0;
/// When the source asks for a volunteer, each receiver waits for a random part of this time, so
/// that the first answer spares the others theirs.
const ELECTION: Duration = Duration::from_millis(50);
/// How often a receiver whose reader is behind tells the source so.
const COMPLAINT_INTERVAL: Duration = Duration::from_millis(100);

/// Decides when a receiver sends ACKs, and what its feedback says about loss.
#[derive(Debug)]
pub(super) struct Acknowledger {
    address: IpAddr,
    /// The newest original data packet that has arrived.
    newest: Option<Sequence>,
    /// A bit for each of the 32 packets up to `newest`, set if it has arrived.
    received: u32,
    /// The moving average of the fraction of packets that are lost.
    loss: f64,
    /// The source's latest PGMCC timestamp, and when it arrived; none if the source uses no PGMCC.
    heard: Option<(u32, Time)>,
    /// The newest packet that ACKs name. It stands still while the reader is behind, which stops
    /// the source.
    shown_newest: Sequence,
    /// The value of `received` that ACKs carry, which stands still along with `shown_newest`.
    shown_received: u32,
    is_behind: bool,
    /// When the next ACK is due, if one is.
    pub(super) due: Option<Time>,
}

impl Acknowledger {
    pub(super) fn new(address: IpAddr) -> Self {
        Self {
            address,
            newest: None,
            received: u32::MAX,
            loss: 0.0,
            heard: None,
            shown_newest: Sequence(0),
            shown_received: u32::MAX,
            is_behind: false,
            due: None,
        }
    }

    /// Takes an original data packet, whose PGMCC option is `wish`. `chance` is a random number
    /// from 0 to 1.
    pub(super) fn handle_data(
        &mut self,
        now: Time,
        number: Sequence,
        wish: Option<Congestion>,
        chance: f64,
    ) {
        let advance = self.newest.map_or(1, |newest| number.since(newest));
        if advance > 0 {
            self.newest = Some(number);
            self.received = self.received.unbounded_shl(advance as u32) | 1;
            let kept = 1.0 - LOSS_WEIGHT;
            self.loss = (1.0 - (1.0 - self.loss) * kept.powi(advance - 1)) * kept;
        } else {
            self.received |= 1_u32.unbounded_shl(advance.unsigned_abs());
        }
        let Some(wish) = wish else { return };
        self.heard = Some((wish.timestamp, now));
        if self.is_behind {
            self.due.get_or_insert(now);
        } else if wish.address.is_unspecified() {
            self.due.get_or_insert(now + ELECTION.mul_f64(chance));
        } else {
            self.due = (wish.address == self.address).then_some(now);
        }
    }

    /// Notes whether the reader has left too much unread.
    pub(super) fn set_behind(&mut self, now: Time, is_behind: bool) {
        if std::mem::replace(&mut self.is_behind, is_behind) != is_behind && self.heard.is_some() {
            self.due = Some(now);
        }
        if !is_behind {
            self.shown_newest = self.newest.unwrap_or_default();
            self.shown_received = self.received;
        }
    }

    /// The PGMCC option for a NAK or an ACK, if the source uses PGMCC.
    pub(super) fn report(&self, now: Time) -> Option<Congestion> {
        let (timestamp, at) = self.heard?;
        let timestamp = timestamp.wrapping_add((now - at).as_millis() as u32);
        let loss = if self.is_behind { u16::MAX } else { (self.loss * 65_536.0) as u16 };
        Some(Congestion { timestamp, loss, address: self.address })
    }

    pub(super) fn poll_ack(&mut self, now: Time) -> Option<Body<'static>> {
        self.due.take_if(|due| *due <= now)?;
        self.due = self.is_behind.then_some(now + COMPLAINT_INTERVAL);
        Some(Body::Ack { newest: self.shown_newest, received: self.shown_received })
    }
}
