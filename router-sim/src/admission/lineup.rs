//! A headend with some channels, a router with admission control, and the viewers beyond its narrow link.

use std::collections::BTreeSet;
use std::net::{IpAddr, Ipv4Addr};
use std::ops::Range;
use std::time::Duration;

use router_common::units::{Rate, Time};
use router_protocols::link::LinkConfig;
use router_protocols::membership::{self, Change, GroupRecord, Message};
use router_protocols::{Policy, frame};

use crate::network::{Handle, Link, Network, Node, World, at};
use crate::router::{MAC, Router};

/// The rate of the narrow link.
const LINK: Rate = Rate::kbit(10_000);
/// The length of each Ethernet frame, which is that of seven TS packets.
const FRAME: u32 = 1358;
/// The time between two steps of the headend and of the viewers.
const STEP: Duration = Duration::from_millis(2);
/// How long a headend that sends on demand goes on with a channel that has been turned off.
const LEAVE_LATENCY: Duration = Duration::from_secs(2);

/// The rate of a channel in kbit/s, at each second.
pub type Profile = Box<dyn Fn(f64) -> f64>;

fn group(channel: usize) -> IpAddr {
    Ipv4Addr::new(239, 1, 1, channel as u8).into()
}

struct Source {
    profile: Profile,
    /// The bytes that are due and have not been sent.
    credit: f64,
    sent: u32,
    /// Until when the channel is sent.
    until: Time,
}

struct Headend(Vec<Source>);

impl Node for Headend {
    fn handle_frame(&mut self, _: &mut World<'_>, _: usize, _: Vec<u8>) {}

    fn handle_timeout(&mut self, world: &mut World<'_>, _: usize) {
        let (now, from) = (world.now(), (world.address(0), 1234).into());
        let mut running: Vec<_> =
            self.0.iter_mut().enumerate().filter(|(_, it)| now < it.until).collect();
        // In a fixed order, a full queue would always drop the packets of the same channel.
        world.random().shuffle(&mut running);
        for (channel, source) in running {
            source.credit +=
                (source.profile)((now - Time::ZERO).as_secs_f64()) * 125.0 * STEP.as_secs_f64();
            while source.credit >= FRAME.into() {
                let mut payload = source.sent.to_be_bytes().to_vec();
                payload.resize(FRAME as usize - frame::UDP_OVERHEAD, 0);
                world.send(
                    0,
                    frame::udp(MAC, from, (group(channel), 1234).into(), &payload).unwrap(),
                );
                (source.credit, source.sent) = (source.credit - f64::from(FRAME), source.sent + 1);
            }
        }
        world.wake_at(now + STEP, 0);
    }
}

#[derive(Default)]
struct Viewers {
    watched: BTreeSet<usize>,
    reported: BTreeSet<usize>,
    /// The time, the channel and the number of each packet that has come.
    arrivals: Vec<(Time, usize, u32)>,
}

impl Viewers {
    fn report(world: &mut World<'_>, channels: impl Iterator<Item = usize>, change: Change) {
        for channel in channels {
            let record = GroupRecord { group: group(channel), change, sources: [].into() };
            let frames = membership::wire::frames(
                &Message::Report([record].into()),
                MAC,
                world.address(0).into(),
            );
            frames.into_iter().for_each(|frame| world.send(0, frame));
        }
    }
}

impl Node for Viewers {
    fn handle_frame(&mut self, world: &mut World<'_>, _: usize, frame: Vec<u8>) {
        if frame.len() == FRAME as usize {
            let number = u32::from_be_bytes(*frame[frame::UDP_OVERHEAD..].first_chunk().unwrap());
            self.arrivals.push((world.now(), frame[5].into(), number));
        } else {
            // Any other frame is a query.
            Self::report(world, self.watched.iter().copied(), Change::ToExclude);
        }
    }

    fn handle_timeout(&mut self, world: &mut World<'_>, _: usize) {
        Self::report(world, self.reported.difference(&self.watched).copied(), Change::ToInclude);
        Self::report(world, self.watched.difference(&self.reported).copied(), Change::ToExclude);
        self.reported.clone_from(&self.watched);
        world.wake_at(world.now() + STEP, 0);
    }
}

/// Whether the channels reach the router all the time, or only while somebody watches.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Feed {
    Always,
    OnDemand,
}

/// What has come of one channel in some time.
#[derive(Debug)]
pub struct Reception {
    /// The second at which the first packet came; none if none did.
    pub start: Option<f64>,
    /// How many packets are missing between the first and the last.
    pub lost: u32,
    /// Whether packets came from the first tenth of a second to the last, and none is missing.
    pub is_whole: bool,
}

/// The network, and the viewers' remote control.
pub struct Lineup {
    network: Network,
    headend: Handle<Headend>,
    viewers: Handle<Viewers>,
    feed: Feed,
    now: Time,
}

impl Lineup {
    /// Builds a network with a channel for each of `profiles`, none of which is watched yet.
    pub fn new(has_admission: bool, feed: Feed, profiles: Vec<Profile>) -> Self {
        let until = if feed == Feed::Always { Time(u64::MAX) } else { Time::ZERO };
        let source = |profile| Source { profile, credit: 0.0, sent: 0, until };
        let router = Router::new(
            Policy::Direct,
            &[LinkConfig { rate: Some(LINK), ..LinkConfig::default() }],
        );
        let mut network = Network::new(1);
        let headend = network.add(Headend(profiles.into_iter().map(source).collect()));
        let router = network.add(if has_admission { router.admitting() } else { router });
        let viewers = network.add(Viewers::default());
        // The link queues for 200 ms, as the router assumes.
        let queue = 1 + (LINK.0 / 8 / 5 / u64::from(FRAME)) as usize;
        network.connect(&headend, &router, Link::UNCONGESTED);
        network.connect(&router, &viewers, Link { rate: LINK, queue, ..Link::UNCONGESTED });
        Self { network, headend, viewers, feed, now: Time::ZERO }
    }

    /// Has the viewers watch just these `channels` during these `seconds`.
    pub fn watch(&mut self, channels: &[usize], seconds: Range<f64>) {
        self.network.run_for(at(seconds.start) - self.now);
        self.viewers.node.borrow_mut().watched = channels.iter().copied().collect();
        for &channel in channels.iter().filter(|_| self.feed == Feed::OnDemand) {
            self.headend.node.borrow_mut().0[channel].until = at(seconds.end) + LEAVE_LATENCY;
        }
        self.now = at(seconds.end);
        self.network.run_for(self.now - at(seconds.start));
    }

    /// What has come of `channel` during these `seconds`.
    pub fn reception(&self, channel: usize, seconds: Range<f64>) -> Reception {
        let (viewers, span) = (self.viewers.node.borrow(), at(seconds.start)..at(seconds.end));
        let arrivals: Vec<_> =
            viewers.arrivals.iter().filter(|it| it.1 == channel && span.contains(&it.0)).collect();
        let lost = arrivals.windows(2).map(|it| it[1].2 - it[0].2 - 1).sum();
        let [start, end] = [arrivals.first(), arrivals.last()]
            .map(|it| it.map(|it| (it.0 - Time::ZERO).as_secs_f64()));
        let lasts = start
            .zip(end)
            .is_some_and(|(start, end)| start < seconds.start + 0.1 && end > seconds.end - 0.1);
        Reception { start, lost, is_whole: lasts && lost == 0 }
    }
}
