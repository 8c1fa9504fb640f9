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
use crate::network::Exit;

/// The paper's size of data.
pub(super) const PAYLOAD: usize = 1000;

fn send(socket: &mut Socket<'_, '_>, (to, payload): Transmit) {
    if to.ip().is_multicast() {
        socket.multicast(to.port(), &payload);
    } else {
        socket.unicast(to, &payload);
    }
}

/// Sends all it can for a time. Each packet is filled with its count.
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

/// Reads the stream, and compares what it measures with the truth.
pub(super) struct Receiving {
    probe_interval: Option<Duration>,
    /// The links from the source to here, in both directions.
    way: Vec<Exit>,
    pub(super) receiver: Option<Receiver>,
    /// How many packets it has read, each the right one.
    pub(super) read: u64,
    pub(super) end: Option<Result<(), Broken>>,
    /// At each repair: the second, and the estimated and the true srcRTT.
    pub(super) rtts: Vec<(f64, Option<Duration>, Duration)>,
    /// The sum of each repair's delay over the true srcRTT.
    pub(super) normalised_delays: f64,
    repair_time: Duration,
}

impl Receiving {
    pub(super) fn new(probe_interval: Option<Duration>, way: Vec<Exit>) -> Self {
        let (rtts, repair_time) = (Vec::new(), Duration::ZERO);
        Self {
            probe_interval,
            way,
            receiver: None,
            read: 0,
            end: None,
            rtts,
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
            let truth = self.way.iter().map(|&exit| socket.world.latency(exit)).sum();
            self.normalised_delays += waited.div_duration_f64(truth);
            self.rtts.push(((now - Time::ZERO).as_secs_f64(), stats.source_rtt, truth));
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
