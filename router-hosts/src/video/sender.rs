//! The sockets of a video server.

use std::net::{IpAddr, SocketAddr};
use std::pin::pin;
use std::time::Duration;

use router_common::quality::DEFAULT_EXTENSION_ID;
use router_protocols::quality::{self as protocol, rtp};
use tokio::net::UdpSocket;

use super::{
    Budget, Constraint, Demand, Gop, MAX_PACKET, Psnr, Rate, RateControl, RateLimits, Steps,
    VideoFormat,
};
use crate::clock::Clock;
use crate::socket::{RtpSockets, is_loss};
use crate::{Endpoint, SocketError};

/// The pause between the last packet and the RTCP goodbye. A player stops at the goodbye, so the
/// goodbye must not overtake the packets that wait in the player's socket.
const LAST_WAIT: Duration = Duration::from_millis(200);

/// How a [`Sender`] chooses its rate.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct SenderOptions {
    /// Where the rate starts, and what it stays between.
    pub limits: RateLimits,
    /// The ID of the header extension that routers read, from 1 to 14.
    pub extension_id: u8,
}

impl Default for SenderOptions {
    fn default() -> Self {
        let limits =
            RateLimits { start: Rate::kbit(300), least: Rate::kbit(50), most: Rate::kbit(20_000) };
        Self { limits, extension_id: DEFAULT_EXTENSION_ID }
    }
}

/// Sends an encoder's frames to a host or a group, and tells the encoder what rate to aim for.
#[derive(Debug)]
pub struct Sender {
    endpoint: Endpoint,
    address: IpAddr,
    rtp: UdpSocket,
    rtcp: UdpSocket,
    /// For a multicast stream: hears the RTCP reports that stock receivers send to the group.
    group_rtcp: Option<UdpSocket>,
    machine: protocol::Sender,
    clock: Clock,
}

impl Sender {
    /// Opens the sender's sockets. RTCP uses the port above the endpoint's.
    pub fn open(endpoint: Endpoint, options: SenderOptions) -> Result<Self, SocketError> {
        let RtpSockets { rtp, rtcp } = endpoint.sender_pair().map_err(endpoint.error("send to"))?;
        let join = || endpoint.member(rtcp_address(endpoint).port());
        let group_rtcp = endpoint.group.ip().is_multicast().then(join).transpose();
        let token = getrandom::u32().map_err(std::io::Error::other);
        let token = token.map_err(endpoint.error("make a token for"))?;
        let control = RateControl::new(options.limits, Steps::default(), token);
        Ok(Self {
            address: endpoint.own_address().map_err(endpoint.error("send to"))?,
            group_rtcp: group_rtcp.map_err(endpoint.error("join"))?,
            machine: protocol::Sender::new(
                control,
                endpoint.group.ip(),
                options.extension_id,
                fastrand::u64(..),
            ),
            clock: Clock::start(),
            endpoint,
            rtp,
            rtcp,
        })
    }

    /// The SDP file that a player opens.
    pub fn description(&self) -> String {
        rtp::description(self.address, self.endpoint.group, self.endpoint.ttl)
    }

    /// Starts at `start`, or else at the rate that suits `format`, in place of the start in the
    /// options. The rate then rises even if nobody reports. Call it before the first frame.
    pub fn suit(&mut self, format: VideoFormat, start: Option<Rate>) {
        self.machine.suit(format, start);
    }

    /// What the next frame may spend, for a [`QuantiserControl`](super::QuantiserControl).
    pub fn budget(&self) -> Budget {
        self.machine.budget(self.clock.now())
    }

    /// Tells the routers what the present scene needs, without waiting for the end of the group of
    /// pictures.
    pub fn restate(&mut self, demand: Demand) {
        self.machine.restate(self.clock.now(), demand);
    }

    /// What keeps the rate from being higher.
    pub fn constraint(&self) -> Constraint {
        self.machine.control.constraint(self.clock.now())
    }

    /// For an encoder with its own rate control: the bit rate to set it to. It allows for headers, and
    /// for how far the encoder has missed its earlier targets.
    pub fn target(&self) -> Rate {
        self.machine.target()
    }

    /// Whether a router has sent a notice lately.
    pub fn is_advised(&self) -> bool {
        self.machine.control.is_advised(self.clock.now())
    }

    /// Whether so much is waiting that the next frame should not be encoded.
    pub fn is_behind(&self) -> bool {
        self.machine.is_behind()
    }

    /// Queues the NAL units, without start codes, of the frame that is shown at `time`.
    pub fn push_frame<'a>(&mut self, time: Duration, units: impl IntoIterator<Item = &'a [u8]>) {
        self.machine.push_frame(time, units);
    }

    /// Ends a group of pictures that lasted `length` and had the quality `psnr`, and returns its
    /// figures. [`Self::target`] then gives the target for the next group.
    pub fn end_gop(&mut self, length: Duration, psnr: Psnr) -> Gop {
        self.machine.end_gop(self.clock.now(), length, psnr)
    }

    /// Sends what is queued, and hears routers and receivers, until `work` is done.
    pub async fn serve_during<T>(
        &mut self,
        work: impl Future<Output = T>,
    ) -> Result<T, SocketError> {
        let mut work = pin!(work);
        loop {
            tokio::select! {
                result = &mut work => return Ok(result),
                result = self.serve() => result?,
            }
        }
    }

    /// Sends the queued packets, and tells the receivers that the stream has ended.
    pub async fn finish(mut self) -> Result<(), SocketError> {
        while self.machine.poll_timeout().is_some() {
            self.serve().await?;
        }
        tokio::time::sleep(LAST_WAIT).await;
        let sent = self.rtcp.send_to(&self.machine.goodbye(), rtcp_address(self.endpoint)).await;
        self.check(sent)
    }

    /// Sends the packets that fall due, or takes one notice or report. Dropping the future loses
    /// nothing.
    async fn serve(&mut self) -> Result<(), SocketError> {
        let [mut notice, mut report, mut group_report] = [[0; MAX_PACKET]; 3];
        let due = async {
            self.clock.sleep_until(self.machine.poll_timeout()?).await;
            self.rtp.writable().await.ok()
        };
        let from_group = async { self.group_rtcp.as_ref()?.recv(&mut group_report).await.ok() };
        let read = tokio::select! {
            Some(()) = due => {
                while let Some(packet) = self.machine.poll_transmit(self.clock.now()) {
                    self.check(self.rtp.try_send_to(&packet, self.endpoint.group))?;
                }
                return Ok(());
            }
            Some(size) = from_group => Ok(&group_report[..size]),
            read = self.rtcp.recv(&mut report) => read.map(|size| &report[..size]),
            read = self.rtp.recv(&mut notice) => read.map(|size| &notice[..size]),
        };
        let bytes = read.map_err(self.endpoint.error("hear the receivers of"))?;
        if !self.machine.handle_notice(self.clock.now(), bytes) {
            self.machine.handle_rtcp(self.clock.now(), bytes);
        }
        Ok(())
    }

    fn check(&self, sent: std::io::Result<usize>) -> Result<(), SocketError> {
        match sent {
            Err(error) if !is_loss(&error) => Err(self.endpoint.error("send to")(error)),
            _ => Ok(()),
        }
    }
}

fn rtcp_address(endpoint: Endpoint) -> SocketAddr {
    SocketAddr::new(endpoint.group.ip(), endpoint.group.port().wrapping_add(1))
}
