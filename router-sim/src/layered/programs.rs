//! `weir layered send` and `recv`, on simulated hosts.

use std::net::IpAddr;

use router_common::layered::{Layer, StreamKey};
use router_common::units::Time;
use router_protocols::layered::{Receiver, Sender, StreamProfile};

use super::trace::{REPORT_INTERVAL, Trace};
use crate::host::{Program, Socket};

/// A sender of constant-rate layers.
pub(super) struct Sending {
    profile: StreamProfile,
    sender: Option<Sender>,
}

impl Sending {
    pub(super) fn new(profile: StreamProfile) -> Self {
        Self { profile, sender: None }
    }
}

impl Program for Sending {
    fn is_member(&self) -> bool {
        false
    }

    fn handle_timeout(&mut self, socket: &mut Socket<'_, '_>) -> Option<Time> {
        let now = socket.world.now();
        let sender = self.sender.get_or_insert_with(|| {
            let (source, group) = (socket.world.address(0), socket.group);
            let stream = StreamKey::new(source.into(), (*group.ip()).into(), group.port());
            Sender::new(now, stream, self.profile.clone(), socket.world.random().u64(..))
        });
        while let Some((port, payload)) = sender.poll_transmit(now) {
            socket.multicast(port, &payload);
        }
        Some(sender.poll_timeout())
    }
}

/// A receiver that keeps a report on each [`REPORT_INTERVAL`].
pub(super) struct Receiving {
    /// The highest layer that the receiver asks for.
    most: Layer,
    receiver: Option<Receiver>,
    pub(super) trace: Trace,
}

impl Receiving {
    pub(super) fn new(most: Layer) -> Self {
        Self { most, receiver: None, trace: Trace::default() }
    }
}

impl Program for Receiving {
    fn is_member(&self) -> bool {
        true
    }

    fn handle_packet(&mut self, now: Time, source: IpAddr, port: u16, payload: &[u8]) {
        if let Some(receiver) = &mut self.receiver {
            receiver.handle_packet(now, source, port, payload);
        }
    }

    fn handle_timeout(&mut self, socket: &mut Socket<'_, '_>) -> Option<Time> {
        let now = socket.world.now();
        let receiver =
            self.receiver.get_or_insert_with(|| Receiver::new(now, socket.group.into(), self.most));
        self.trace.0.push(((now - Time::ZERO).as_secs_f64(), receiver.take_report(now)));
        if let Some((to, payload)) = receiver.poll_transmit(now) {
            socket.unicast(to, &payload);
        }
        Some(now + REPORT_INTERVAL)
    }
}
