//! The paper's server, whose quality is a straight line over its rate, and a client that counts.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use router_common::quality::DEFAULT_EXTENSION_ID;
use router_common::units::{Rate, Time};
use router_protocols::frame::UDP_OVERHEAD;
use router_protocols::quality::rtp::{HEADER, Header, Reception};
use router_protocols::quality::{Gop, Psnr, RateControl, RateLimits, Steps};

use super::topology::Video;
use crate::host::{Program, Socket};
use crate::network::at;

/// The length of a group of pictures (GOP). A server changes its rate only between two GOPs.
pub(super) const GOP: Duration = Duration::from_millis(400);
const PACKET: u32 = 1000;
const LIMITS: RateLimits =
    RateLimits { start: Rate::kbit(2000), least: Rate::kbit(100), most: Rate::kbit(100_000) };

/// The rate at which a server has sent one GOP.
#[derive(Clone, Copy)]
pub(super) struct GopRate {
    /// The second of the run at which the GOP began.
    pub(super) second: f64,
    /// The GOP's rate in bit/s.
    pub(super) rate: f64,
}

/// A server that sends filler at the rate which routers advise, and states its video's PSNR for that rate.
pub(super) struct Server {
    video: Video,
    client: SocketAddr,
    control: RateControl,
    sequence: u16,
    next_gop: Time,
    /// Every GOP that the server has begun, in order.
    pub(super) gops: Vec<GopRate>,
}

impl Server {
    pub(super) fn new(video: Video, client: SocketAddr, steps: Steps, token: u32) -> Self {
        let (control, start) = (RateControl::new(LIMITS, steps, token), video.during.start);
        Self {
            video,
            client,
            control,
            sequence: 0,
            next_gop: at(start) + GOP,
            gops: vec![GopRate { second: start, rate: LIMITS.start.0 as f64 }],
        }
    }
}

impl Program for Server {
    fn is_member(&self) -> bool {
        false
    }

    fn handle_packet(&mut self, now: Time, _: IpAddr, _: u16, payload: &[u8]) {
        self.control.handle_notice(now, payload);
    }

    fn handle_timeout(&mut self, socket: &mut Socket<'_, '_>) -> Option<Time> {
        let (now, rate) = (socket.world.now(), self.control.rate());
        let second = (now - Time::ZERO).as_secs_f64();
        if now >= self.next_gop {
            let psnr = Psnr::from_decibels(self.video.decibels_at(rate.0 as f64));
            let next = self.control.next_gop(now, Gop { rate, psnr });
            self.gops.push(GopRate { second, rate: next.0 as f64 });
            self.next_gop += GOP;
        }
        self.sequence = self.sequence.wrapping_add(1);
        let statement = Some((DEFAULT_EXTENSION_ID, self.control.statement()));
        let header =
            Header { ssrc: 1, sequence: self.sequence, timestamp: 0, is_last: true, statement };
        socket.unicast(self.client, &header.encode(&[0; PACKET as usize - UDP_OVERHEAD - HEADER]));
        let jitter = 0.5 + socket.world.random().f64();
        (second < self.video.during.end)
            .then(|| now + self.control.rate().time_for(PACKET).mul_f64(jitter))
    }
}

/// A client that counts the packets that arrive and those that are missing.
#[derive(Default)]
pub(super) struct Client(pub(super) Reception);

impl Program for Client {
    fn is_member(&self) -> bool {
        false
    }

    fn handle_packet(&mut self, _: Time, _: IpAddr, _: u16, payload: &[u8]) {
        Header::parse(payload).iter().for_each(|header| self.0.record(header));
    }

    fn handle_timeout(&mut self, _: &mut Socket<'_, '_>) -> Option<Time> {
        None
    }
}
