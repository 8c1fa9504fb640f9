//! The addresses with which a router's PGM feedback goes upstream.
//!
//! Several sockets on the source's host may share the session's UDP port, as those of a publisher and a
//! subscriber do. That host picks one of them by a hash of each packet's addresses and ports, and only
//! the source's own answers. So NAKs try one source port after another, and stay with one that is
//! confirmed.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use router_common::repair::Session;
use router_common::units::Time;

use super::envelope::{End, Envelope};
use crate::port::Port;

/// The first of the dynamic ports (RFC 6335 §6), from which source ports are taken.
const DYNAMIC_PORTS: u16 = 0xc000;
/// How long a bridge goes on sending in the name of one receiver, which may have left meanwhile.
const NAME_LIFETIME: Duration = Duration::from_secs(10);

/// The way from the router to the next node towards the source of one session.
#[derive(Debug, Default)]
pub(super) struct ReturnPath {
    /// How the latest packet from a receiver was addressed. A router without an address of its own
    /// sends in that receiver's name.
    feedback: Option<Feedback>,
    /// The addresses of a NAK that has been confirmed, and since when they are in use.
    proven: Option<(Envelope, Time)>,
    /// How many source ports have been tried.
    tried: u16,
}

/// How a packet from a receiver was addressed.
#[derive(Clone, Copy, Debug)]
struct Feedback {
    envelope: Envelope,
    /// Whether one bridge joins the receiver's interface to the session's, and would have passed the
    /// packet on unchanged.
    is_bridged: bool,
}

impl ReturnPath {
    pub(super) fn handle_feedback(&mut self, envelope: Envelope, is_bridged: bool) {
        self.feedback = Some(Feedback { envelope, is_bridged });
    }

    /// Notes that a NAK with these addresses has been confirmed.
    pub(super) fn handle_confirmation(&mut self, now: Time, envelope: Envelope) {
        if self.proven.is_none_or(|(proven, _)| proven != envelope) {
            self.proven = Some((envelope, now));
        }
    }

    /// Notes that NAKs go unconfirmed again and again.
    pub(super) fn handle_silence(&mut self) {
        self.proven = None;
    }

    /// The addresses for a packet whose answer has to come back to the session's own port. A bridge sends
    /// in the name of a receiver, because it may have no address of its own.
    pub(super) fn usual(&self, session: &Session, ports: &[Port]) -> Option<Envelope> {
        let end =
            |mac, address: IpAddr| End { mac, address: SocketAddr::new(address, session.udp_port) };
        let port = ports.get(session.arrival.index())?;
        Some(match self.feedback {
            Some(Feedback { envelope: Envelope { from, to }, is_bridged: true }) => {
                Envelope { from: end(from.mac, from.address.ip()), to }
            }
            feedback => {
                let receiver = feedback.map(|it| it.envelope.from.address.ip());
                let own = port.address_like(session.group).or(receiver)?;
                Envelope {
                    from: end(port.mac, own),
                    to: end(session.neighbour, session.path.into()),
                }
            }
        })
    }

    /// The addresses for a NAK or an SPMR: those that are known to work, or else the next to try.
    pub(super) fn next(
        &mut self,
        now: Time,
        session: &Session,
        ports: &[Port],
    ) -> Option<Envelope> {
        let mut envelope = self.usual(session, ports)?;
        let is_bridged = self.feedback.is_some_and(|it| it.is_bridged);
        match self.proven {
            Some((proven, since)) if is_bridged && now - since < NAME_LIFETIME => envelope = proven,
            Some((proven, _)) => envelope.from.address.set_port(proven.from.address.port()),
            None => {
                if self.tried != 0 && session.udp_port != 0 {
                    envelope.from.address.set_port(DYNAMIC_PORTS | self.tried);
                }
                self.tried = self.tried.wrapping_add(1);
            }
        }
        Some(envelope)
    }
}
