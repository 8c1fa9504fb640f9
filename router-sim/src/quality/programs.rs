//! A server whose quality is a straight line over its rate, and a client that counts.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use router_common::quality::DEFAULT_EXTENSION_ID;
use router_common::units::{Rate, Time};
use router_protocols::Policy;
use router_protocols::frame::UDP_OVERHEAD;
use router_protocols::quality::rtp::{HEADER, Header, Reception};
use router_protocols::quality::{Demand, Gop, Psnr, RateControl, RateLimits, Steps};

use super::topology::Video;
use crate::host::{Program, Socket};
use crate::network::at;

/// The length of a group of pictures (GOP).
pub(super) const GOP: Duration = Duration::from_millis(400);
/// The time from one picture to the next.
const FRAME: Duration = Duration::from_millis(40);
const PACKET: u32 = 1000;
const LIMITS: RateLimits =
    RateLimits { start: Rate::kbit(2000), least: Rate::kbit(100), most: Rate::kbit(100_000) };

/// How often a server changes its rate and states its quality.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Adaptation {
    /// Between two GOPs, as in the paper.
    EachGop,
    /// With each picture, as `weir video send` does.
    EachFrame,
}

/// How the routers and the servers of one run work.
#[derive(Clone, Copy)]
pub(super) struct Settings {
    pub(super) policy: Policy,
    /// The steps of `stepwise`, at routers and servers alike.
    pub(super) steps: Steps,
    pub(super) adaptation: Adaptation,
}

/// A rate that a server has taken up.
#[derive(Clone, Copy)]
pub(super) struct RateChange {
    /// The second of the run from which the rate holds.
    pub(super) second: f64,
    /// The rate in bit/s.
    pub(super) rate: f64,
}

/// A server that sends filler at the rate which routers advise, and states its video's PSNR for that rate.
pub(super) struct Server {
    video: Video,
    client: SocketAddr,
    control: RateControl,
    adaptation: Adaptation,
    rate: Rate,
    sequence: u16,
    next_gop: Time,
    next_frame: Time,
    /// The rate of every GOP or picture that the server has begun, in order.
    pub(super) rates: Vec<RateChange>,
}

impl Server {
    pub(super) fn new(video: Video, client: SocketAddr, settings: Settings, token: u32) -> Self {
        let (control, start) =
            (RateControl::new(LIMITS, settings.steps, token), video.during.start);
        Self {
            video,
            client,
            control,
            adaptation: settings.adaptation,
            rate: LIMITS.start,
            sequence: 0,
            next_gop: at(start) + GOP,
            next_frame: at(start),
            rates: vec![RateChange { second: start, rate: LIMITS.start.0 as f64 }],
        }
    }

    /// Ends the GOP and begins the picture that are due at `now`, which is `second` of the run.
    fn adapt(&mut self, now: Time, second: f64) {
        let line = self.video.quality_at(second);
        let psnr = |rate: Rate| Psnr::from_decibels(line.decibels_at(rate.0 as f64));
        let ends_gop = now >= self.next_gop;
        if ends_gop {
            self.control.next_gop(now, Gop { rate: self.rate, psnr: psnr(self.rate) });
            self.next_gop += GOP;
        }
        if ends_gop || (self.adaptation == Adaptation::EachFrame && now >= self.next_frame) {
            (self.rate, self.next_frame) = (self.control.allowed_rate(), now + FRAME);
            self.rates.push(RateChange { second, rate: self.rate.0 as f64 });
            if self.adaptation == Adaptation::EachFrame {
                self.control.restate(Demand::new(self.rate, psnr(self.rate)));
            }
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
        let now = socket.world.now();
        let second = (now - Time::ZERO).as_secs_f64();
        self.adapt(now, second);
        self.sequence = self.sequence.wrapping_add(1);
        let statement = Some((DEFAULT_EXTENSION_ID, self.control.statement()));
        let header =
            Header { ssrc: 1, sequence: self.sequence, timestamp: 0, is_last: true, statement };
        socket.unicast(self.client, &header.encode(&[0; PACKET as usize - UDP_OVERHEAD - HEADER]));
        let jitter = 0.5 + socket.world.random().f64();
        (second < self.video.during.end).then(|| now + self.rate.time_for(PACKET).mul_f64(jitter))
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
