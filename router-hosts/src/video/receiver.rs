//! A receiver that counts a video's packets, and reports their loss to its server.

use std::net::SocketAddr;
use std::time::Duration;

use router_protocols::frame::udp_overhead;
use router_protocols::quality::rtp::{Header, Reception};
use tokio::net::UdpSocket;

use super::{MAX_PACKET, Psnr, Rate, Time};
use crate::clock::Clock;
use crate::{Endpoint, ParseError, SocketError};

/// The time between two RTCP reports to the server.
const REPORT_INTERVAL: Duration = Duration::from_millis(400);

/// What has arrived of a video over some period.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Report {
    /// The length of the period that the report covers.
    pub elapsed: Duration,
    /// How many packets arrived.
    pub received: u64,
    /// How many packets were lost.
    pub lost: u64,
    /// The size of the packets that arrived, counted as whole Ethernet frames.
    pub bytes: u64,
    /// The quality that the server last stated for its pictures, if it states one.
    pub psnr: Option<Psnr>,
}

impl Report {
    /// What has arrived between the `earlier` report and this one.
    #[must_use]
    pub fn since(&self, earlier: &Self) -> Self {
        let received = self.received.saturating_sub(earlier.received);
        Self {
            elapsed: self.elapsed.saturating_sub(earlier.elapsed),
            received,
            lost: self.lost.saturating_sub(earlier.lost),
            bytes: self.bytes.saturating_sub(earlier.bytes),
            psnr: self.psnr.filter(|_| received > 0),
        }
    }

    /// The mean rate over the report's period.
    pub fn rate(&self) -> Rate {
        Rate::of(self.bytes, self.elapsed)
    }

    /// The fraction of the packets that were lost, from 0 to 1.
    pub fn loss(&self) -> f64 {
        self.lost as f64 / (self.lost + self.received).max(1) as f64
    }
}

/// Receives one RTP stream, and counts its packets without decoding them.
#[derive(Debug)]
pub struct Receiver {
    endpoint: Endpoint,
    rtp: UdpSocket,
    rtcp: UdpSocket,
    /// The receiver's own identifier in its RTCP reports.
    ssrc: u32,
    reception: Reception,
    total: Report,
    next_report: Time,
    clock: Clock,
    /// What was wrong with the latest packet that was not RTP.
    parse_error: Option<ParseError>,
}

impl Receiver {
    /// Listens at an address of this host, or joins a group.
    pub fn join(endpoint: Endpoint) -> Result<Self, SocketError> {
        Ok(Self {
            rtp: endpoint.member(endpoint.group.port()).map_err(endpoint.error("listen at"))?,
            rtcp: endpoint.unicast().map_err(endpoint.error("report on"))?,
            ssrc: fastrand::u32(..),
            reception: Reception::default(),
            total: Report::default(),
            next_report: Time::ZERO + REPORT_INTERVAL,
            clock: Clock::start(),
            parse_error: None,
            endpoint,
        })
    }

    /// What has arrived since the receiver joined.
    pub fn total(&self) -> Report {
        let Reception { expected, received, .. } = self.reception;
        let elapsed = self.clock.now() - Time::ZERO;
        Report { elapsed, received, lost: expected - received, ..self.total }
    }

    /// What was wrong with the latest packet that was ignored because it could not be read.
    pub fn parse_error(&self) -> Option<ParseError> {
        self.parse_error
    }

    /// Waits for a packet, and counts it. Dropping the future loses nothing.
    pub async fn receive(&mut self) -> Result<(), SocketError> {
        let mut packet = [0; MAX_PACKET];
        let read = self.rtp.recv_from(&mut packet).await;
        let (size, from) = read.map_err(self.endpoint.error("receive from"))?;
        let is_wanted = self.endpoint.source.is_none_or(|source| source == from.ip());
        let header = Header::parse(&packet[..size]).inspect_err(|&it| self.parse_error = Some(it));
        let Some(header) = header.ok().filter(|_| is_wanted) else {
            return Ok(());
        };
        self.reception.record(&header);
        self.total.bytes += (udp_overhead(from.ip()) + size) as u64;
        self.total.psnr = header.statement.and_then(|(_, it)| it.last).map(|(_, psnr)| psnr);
        if self.clock.now() >= self.next_report
            && let Some(report) = self.reception.report(self.ssrc)
        {
            self.next_report = self.clock.now() + REPORT_INTERVAL;
            // A server that cannot be reached goes on without reports.
            let server = SocketAddr::new(from.ip(), from.port().wrapping_add(1));
            let _ = self.rtcp.try_send_to(&report, server);
        }
        Ok(())
    }
}
