//! A server's *region*: the members and servers directly below it in the tree, and which numbers
//! they still need.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::time::Duration;

use router_common::units::Time;

use super::group::MOST_SERVERS;
use super::packet::{Ack, LEFT, Packet};
use super::revision::Revision;
use super::sequence::Number;

/// A member or a server that has been silent for this long is dropped from the region.
const SILENCE: Duration = Duration::from_secs(5);
/// A member that has delivered nothing for this long, though it could have, is no longer waited
/// for.
const STALL: Duration = Duration::from_secs(10);
/// A member that has sent a message within this time is told of congestion at once.
const SENDING: Duration = Duration::from_secs(2);
/// The most members in one region. Further members get no answer, and move on to another server.
const MOST_MEMBERS: usize = 4096;

/// A member or a server in the region.
#[derive(Debug)]
struct Child {
    address: SocketAddr,
    /// For each domain, the lowest number that the child still needs.
    needs: Vec<Number>,
    revision: Revision,
    heard: Time,
    /// When the child last delivered something, or had nothing to deliver.
    moved: Time,
    /// Which of the child's data packets have arrived, if any has.
    receipt: Option<Arrivals>,
}

/// Which data packets of one sender have arrived.
#[derive(Clone, Copy, Debug, Default)]
struct Arrivals {
    /// The highest serial that has arrived.
    highest: u64,
    /// A bit for each of the 32 serials below `highest`, set if it has arrived.
    earlier: u32,
    /// When the latest packet arrived.
    at: Time,
}

/// The children of one server, by their IDs.
#[derive(Debug, Default)]
pub(super) struct Region(BTreeMap<u64, Child>);

/// Whether `id` is a server's index, as opposed to a member's random ID.
fn is_server(id: u64) -> bool {
    id < MOST_SERVERS as u64
}

impl Region {
    /// Takes an ACK that came from `address`. Returns whether the ACK's author is now in the
    /// region.
    pub(super) fn handle_ack(&mut self, now: Time, address: SocketAddr, ack: &Ack) -> bool {
        let is_full = self.0.len() >= MOST_MEMBERS && !is_server(ack.author);
        if ack.needs[0] == LEFT || is_full && !self.0.contains_key(&ack.author) {
            self.0.remove(&ack.author);
            return false;
        }
        let new = || Child {
            address,
            needs: ack.needs.clone(),
            revision: ack.revision,
            heard: now,
            moved: now,
            receipt: None,
        };
        let child = self.0.entry(ack.author).or_insert_with(new);
        if child.needs != ack.needs {
            child.needs.clone_from(&ack.needs);
            child.moved = now;
        }
        (child.address, child.revision, child.heard) = (address, ack.revision, now);
        true
    }

    /// Notes that a data packet has arrived. Returns the receipt for it with its destination, if
    /// `sender` is in the region.
    pub(super) fn handle_data(
        &mut self,
        now: Time,
        sender: u64,
        serial: u64,
    ) -> Option<(SocketAddr, Packet)> {
        let child = self.0.get_mut(&sender).filter(|_| serial != 0)?;
        let Arrivals { highest, earlier, .. } = child.receipt.unwrap_or_default();
        let shifted = |bits: u64, by: u64| if by <= 32 { bits << by } else { 0 };
        let bits = u64::from(earlier) << 1 | 1;
        let bits = shifted(bits, serial.saturating_sub(highest))
            | shifted(1, highest.saturating_sub(serial));
        let (serial, earlier) = (serial.max(highest), (bits >> 1) as u32);
        child.receipt = Some(Arrivals { highest: serial, earlier, at: now });
        Some((child.address, Packet::Receipt { serial, earlier }))
    }

    /// For each domain, the lowest number that a child still needs, and at most that in `ends`.
    /// Silent children are dropped. While the whole group `is_held` up, no member counts as
    /// stalled.
    pub(super) fn needs(&mut self, now: Time, ends: &[Number], is_held: bool) -> Vec<Number> {
        let mut lowest = ends.to_vec();
        self.0.retain(|&id, child| {
            if is_held
                || is_server(id)
                || child.needs.iter().zip(ends).all(|(need, end)| need >= end)
            {
                child.moved = now;
            }
            if now - child.moved <= STALL {
                lowest
                    .iter_mut()
                    .zip(&child.needs)
                    .for_each(|(lowest, &need)| *lowest = need.min(*lowest));
            }
            now - child.heard <= SILENCE
        });
        lowest
    }

    /// The oldest revision among the server and the nodes below it.
    pub(super) fn revision(&self) -> Revision {
        self.0.values().map(|child| child.revision).fold(Revision::OWN, Revision::min)
    }

    /// The addresses of the children that have to hear of congestion: all servers, and the members
    /// that are sending.
    pub(super) fn senders(&self, now: Time) -> impl Iterator<Item = SocketAddr> {
        let sends = move |child: &Child| child.receipt.is_some_and(|it| now - it.at <= SENDING);
        self.0.iter().filter(move |&(&id, it)| is_server(id) || sends(it)).map(|(_, it)| it.address)
    }
}
