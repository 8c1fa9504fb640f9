//! A PGM sender and receiver on simulated hosts.

use std::net::{IpAddr, SocketAddr};
use std::ops::Range;
use std::task::Poll;
use std::time::Duration;

use router_common::repair::{Sequence, Tsi};
use router_common::units::Time;
use router_protocols::repair::{
    Broken, Pace, Receiver, ReceiverConfig, Sender, SenderConfig, Transmit,
};

use crate::host::{Program, Socket};
use crate::network::PortId;

/// The bytes of data in each packet, as in the paper.
pub(super) const PAYLOAD: usize = 1000;

fn send(socket: &mut Socket<'_, '_>, (to, payload): Transmit) {
    if to.ip().is_multicast() {
        socket.multicast(to.port(), &payload);
    } else {
        socket.unicast(to, &payload);
    }
}

/// A sender that sends all that its pace allows for a time. Each packet is filled with its count.
pub(super) struct Sending {
    pace: Pace,
    during: Range<Time>,
    pushed: u64,
    port: u16,
    pub(super) sender: Option<Sender>,
}

impl Sending {
    pub(super) fn new(pace: Pace, during: Range<Time>) -> Self {
        Self { pace, during, pushed: 0, port: 0, sender: None }
    }
}

impl Program for Sending {
    fn is_member(&self) -> bool {
        false
    }

    fn reacts(&self) -> bool {
        true
    }

    fn handle_packet(&mut self, now: Time, source: IpAddr, _: u16, payload: &[u8]) {
        if let Some(sender) = &mut self.sender {
            sender.handle_packet(now, SocketAddr::new(source, self.port), payload);
        }
    }

    fn handle_timeout(&mut self, socket: &mut Socket<'_, '_>) -> Option<Time> {
        let now = socket.world.now();
        self.port = socket.group.port();
        let sender = self.sender.get_or_insert_with(|| {
            let config = SenderConfig {
                tsi: Tsi { id: *b"simsim", port: 1 },
                source: socket.world.address(0).into(),
                group: socket.group.into(),
                // Every run crosses the wrap.
                first: Sequence(u32::MAX - 50),
                pace: self.pace,
                window_bytes: 32 << 20,
                linger: Duration::MAX,
            };
            Sender::new(now, config)
        });
        loop {
            if now >= self.during.end && sender.wants_data() {
                sender.close(now);
            } else if self.during.contains(&now) && sender.stats().packets == self.pushed {
                sender.push(vec![self.pushed as u8; PAYLOAD].into());
                self.pushed += 1;
            }
            let Some(transmit) = sender.poll_transmit(now) else { break };
            send(socket, transmit);
        }
        let next = sender.poll_timeout();
        Some(if now < self.during.start { next.min(self.during.start) } else { next })
    }
}

/// A receiver's round-trip time to the source (srcRTT) at the moment of one repair.
#[derive(Clone, Copy)]
pub(super) struct RttSample {
    /// The second of the run at which the repair arrived.
    pub(super) second: f64,
    /// What the receiver took its srcRTT to be, if it had an estimate.
    pub(super) estimate: Option<Duration>,
    /// The sum of the delays and queues of all links to the source and back.
    pub(super) truth: Duration,
}

impl RttSample {
    /// Returns the error of the estimate as a fraction of the truth. A missing estimate counts as zero.
    pub(super) fn relative_error(&self) -> f64 {
        self.estimate.unwrap_or_default().abs_diff(self.truth).div_duration_f64(self.truth)
    }
}

/// A receiver that reads the stream, and compares the round trips that it measures with the true ones.
pub(super) struct Receiving {
    probe_interval: Option<Duration>,
    /// Both ends of each link between the source and the receiver.
    path: Vec<PortId>,
    pub(super) receiver: Option<Receiver>,
    /// The number of packets that the receiver has read with the right content.
    pub(super) read: u64,
    /// How the stream has ended for the receiver, once it has.
    pub(super) end: Option<Result<(), Broken>>,
    /// One sample for each repair that the receiver has waited for.
    pub(super) rtt_samples: Vec<RttSample>,
    /// The sum of each repair's delay, divided by the true round-trip time to the source.
    pub(super) normalised_delays: f64,
    /// The receiver's total time of waiting for repairs when this program last ran.
    repair_time: Duration,
}

impl Receiving {
    pub(super) fn new(probe_interval: Option<Duration>, path: Vec<PortId>) -> Self {
        let (rtt_samples, repair_time) = (Vec::new(), Duration::ZERO);
        Self {
            probe_interval,
            path,
            receiver: None,
            read: 0,
            end: None,
            rtt_samples,
            normalised_delays: 0.0,
            repair_time,
        }
    }
}

impl Program for Receiving {
    fn is_member(&self) -> bool {
        true
    }

    fn reacts(&self) -> bool {
        true
    }

    fn handle_packet(&mut self, now: Time, source: IpAddr, _: u16, payload: &[u8]) {
        if let Some(receiver) = &mut self.receiver {
            receiver.handle_packet(now, source, payload);
        }
    }

    fn handle_timeout(&mut self, socket: &mut Socket<'_, '_>) -> Option<Time> {
        let now = socket.world.now();
        let receiver = self.receiver.get_or_insert_with(|| {
            let (address, seed) = (socket.world.address(0).into(), socket.world.random().u64(..));
            let (group, probe_interval) = (socket.group.into(), self.probe_interval);
            Receiver::new(ReceiverConfig { address, group, late: false, probe_interval, seed })
        });
        let stats = receiver.stats();
        let waited =
            stats.repair_time - std::mem::replace(&mut self.repair_time, stats.repair_time);
        if !waited.is_zero() {
            let truth = self.path.iter().map(|&port| socket.world.latency(port)).sum();
            self.normalised_delays += waited.div_duration_f64(truth);
            let second = (now - Time::ZERO).as_secs_f64();
            self.rtt_samples.push(RttSample { second, estimate: stats.source_rtt, truth });
        }
        while self.end.is_none()
            && let Poll::Ready(result) = receiver.poll_data(now)
        {
            match result {
                Ok(Some(bytes)) => {
                    self.read += u64::from(bytes.first() == Some(&(self.read as u8)));
                }
                ended => self.end = Some(ended.map(drop)),
            }
        }
        while let Some(transmit) = receiver.poll_transmit(now) {
            send(socket, transmit);
        }
        receiver.poll_timeout()
    }
}
