//! A test stream of constant-rate layers, and a receiver that reports on each.
//!
//! ```no_run
//! # async fn example() -> Result<(), Box<dyn std::error::Error>> {
//! use std::time::Duration;
//!
//! use router_hosts::Endpoint;
//! use router_hosts::layered::{Layer, Receiver};
//!
//! let mut receiver = Receiver::join(Endpoint::new("239.1.1.1:5004".parse()?), Layer::TOP)?;
//! let report = receiver.receive_for(Duration::from_secs(1)).await?;
//! println!("{} decodable, {:.1}% lost", report.goodput(), 100.0 * report.loss());
//! # Ok(()) }
//! ```

use std::convert::Infallible;
use std::time::Duration;

pub use router_common::layered::Layer;
use router_common::layered::{SIGNALLING_PORT, StreamKey};
pub use router_common::units::Rate;
use router_common::units::Time;
use router_protocols::layered as protocol;
pub use router_protocols::layered::{BadProfile, LayerReport, Report, StreamProfile};
use tokio::net::UdpSocket;

use crate::clock::Clock;
#[expect(deprecated, reason = "a released name keeps its path")]
pub use crate::compat::old_layered::{BadPlan, Plan};
use crate::{Endpoint, ParseError, SocketError};

/// The size of the buffers into which packets are read.
const MAX_PAYLOAD: usize = 2048;

/// Sends a test stream with the layers of `profile`, until the future is dropped.
pub async fn send(endpoint: Endpoint, profile: StreamProfile) -> Result<Infallible, SocketError> {
    let (socket, source) = endpoint.sender().map_err(endpoint.error("send to"))?;
    let (clock, group) = (Clock::start(), endpoint.group.ip());
    let stream = StreamKey::new(source.into(), group.into(), endpoint.group.port());
    let mut sender = protocol::Sender::new(clock.now(), stream, profile, fastrand::u64(..));
    loop {
        clock.sleep_until(sender.poll_timeout()).await;
        while let Some((port, payload)) = sender.poll_transmit(clock.now()) {
            socket.send_to(&payload, (group, port)).await.map_err(endpoint.error("send to"))?;
        }
    }
}

/// A member of a layered stream's group.
#[derive(Debug)]
pub struct Receiver {
    endpoint: Endpoint,
    data: UdpSocket,
    announcements: UdpSocket,
    requests: UdpSocket,
    machine: protocol::Receiver,
    clock: Clock,
    /// When the period of the last report ended.
    reported_until: Time,
}

impl Receiver {
    /// Joins the group, and asks the router above for no layer higher than `most`.
    pub fn join(endpoint: Endpoint, most: Layer) -> Result<Self, SocketError> {
        let clock = Clock::start();
        Ok(Self {
            data: endpoint.member(endpoint.group.port()).map_err(endpoint.error("join"))?,
            announcements: endpoint.member(SIGNALLING_PORT).map_err(endpoint.error("join"))?,
            requests: endpoint.unicast().map_err(endpoint.error("signal for"))?,
            machine: protocol::Receiver::new(Time::ZERO, endpoint.group, most),
            reported_until: Time::ZERO,
            endpoint,
            clock,
        })
    }

    /// The highest layer that the router above can send, if that router has announced it.
    pub fn available(&self) -> Option<Layer> {
        self.machine.available()
    }

    /// What was wrong with the latest packet that was ignored because it could not be read.
    pub fn parse_error(&self) -> Option<ParseError> {
        self.machine.parse_error()
    }

    /// Receives until `period` after the end of the last report, and reports on that time.
    pub async fn receive_for(&mut self, period: Duration) -> Result<Report, SocketError> {
        let end = self.reported_until + period;
        let (mut data, mut announcement) = ([0; MAX_PAYLOAD], [0; MAX_PAYLOAD]);
        while self.clock.now() < end {
            let (result, port, buffer) = tokio::select! {
                result = self.data.recv_from(&mut data) => (result, self.endpoint.group.port(), &data),
                result = self.announcements.recv_from(&mut announcement) => (result, SIGNALLING_PORT, &announcement),
                () = self.clock.sleep_until(self.machine.poll_timeout().min(end)) => {
                    if let Some((router, payload)) = self.machine.poll_transmit(self.clock.now()) {
                        // A receiver that cannot reach the router gets every layer that fits.
                        let _ = self.requests.send_to(&payload, router).await;
                    }
                    continue;
                }
            };
            let (size, from) = result.map_err(self.endpoint.error("receive from"))?;
            self.machine.handle_packet(self.clock.now(), from.ip(), port, &buffer[..size]);
        }
        let now = self.clock.now();
        // The next period starts where this one should have ended, so that reports do not drift,
        // unless a whole period has been missed.
        self.reported_until = if now - end < period { end } else { now };
        Ok(self.machine.take_report(now))
    }
}
