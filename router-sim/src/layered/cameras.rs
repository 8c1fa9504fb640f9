//! Streams whose base layers do not all fit one link.

use std::net::{IpAddr, SocketAddrV4};
use std::ops::Range;
use std::time::Duration;

use bytemuck::Zeroable;
use router_common::layered::Classifier;
use router_common::maps::Rule;
use router_common::units::{Rate, Time};
use router_protocols::Policy;
use router_protocols::frame::UDP_OVERHEAD;
use router_protocols::link::{Buffer, LinkConfig};

use super::{PACKET_SIZE, Scenario};
use crate::host::{Host, Program, Socket};
use crate::network::{Link, Network, at};
use crate::router::{LAYERED_PORT, Router};

const FRAME_TIME: Duration = Duration::from_millis(40);
/// The frames from one key frame to the next.
const GOP: u32 = 25;
/// The packets that the narrow link queues.
const QUEUE: u32 = 60;

/// The offsets in a camera's packet of the RTP sequence number, of the lower half of the timestamp
/// (which counts frames), of the NAL unit header, and of the packet's index in its frame.
const SEQUENCE: usize = 2;
const FRAME_NUMBER: usize = 6;
const NAL: usize = 12;
const INDEX: usize = 14;
/// The NAL unit headers of a key frame, of another referenced frame, and of an unreferenced one.
const KEY: u8 = 0x65;
const REFERENCED: u8 = 0x41;
const UNREFERENCED: u8 = 0x01;

/// A sender of H.264 in packets of one size. Each packet carries its index in its frame.
#[derive(Clone, Copy)]
struct Camera {
    /// The number of packets in a key frame.
    key: u8,
    /// The number of packets in a frame that is no key frame.
    other: u8,
    /// Whether every other frame is unreferenced.
    has_b_frames: bool,
    frame: u32,
    sequence: u16,
}

fn camera(key: u8, other: u8) -> Camera {
    Camera { key, other, has_b_frames: false, frame: 0, sequence: 0 }
}

impl Program for Camera {
    fn is_member(&self) -> bool {
        false
    }

    fn handle_timeout(&mut self, socket: &mut Socket<'_, '_>) -> Option<Time> {
        let (packets, nal) = match self.frame % GOP {
            0 => (self.key, KEY),
            place => (
                self.other,
                if self.has_b_frames && place % 2 == 1 { UNREFERENCED } else { REFERENCED },
            ),
        };
        for index in 0..packets {
            let mut packet =
                [&[0x80, 96], &self.sequence.to_be_bytes()[..], &self.frame.to_be_bytes(), &[0; 4]]
                    .concat();
            packet.extend([nal, if index == 0 { 0x88 } else { 0x4c }, index, packets]);
            packet.resize(PACKET_SIZE as usize - UDP_OVERHEAD, 0);
            socket.multicast(socket.group.port(), &packet);
            self.sequence = self.sequence.wrapping_add(1);
        }
        self.frame += 1;
        Some(socket.world.now() + FRAME_TIME)
    }
}

/// A receiver that keeps each video packet with the time of its arrival.
#[derive(Clone, Default)]
struct Viewer(Vec<(Time, Vec<u8>)>);

impl Viewer {
    /// Returns the packets that arrived during `seconds`.
    fn packets(&self, seconds: Range<f64>) -> impl Iterator<Item = &Vec<u8>> {
        self.0
            .iter()
            .filter(move |(time, _)| (at(seconds.start)..at(seconds.end)).contains(time))
            .map(|(_, it)| it)
    }

    /// Returns the rate in kbit/s that arrived from the 10th to the 30th second.
    fn kilobits(&self) -> usize {
        self.packets(10.0..30.0).count() * PACKET_SIZE as usize * 8 / 20_000
    }

    /// Whether, from `second` on, no number is missing and each frame has all that it depends on.
    fn is_clean_from(&self, second: f64) -> bool {
        let packets: Vec<_> = self.packets(second..f64::from(u16::MAX)).collect();
        let word = |packet: &[u8], at: usize| u16::from_be_bytes([packet[at], packet[at + 1]]);
        let is_gapless = packets
            .array_windows()
            .all(|[old, new]| word(new, SEQUENCE) == word(old, SEQUENCE).wrapping_add(1));
        let starts: Vec<_> =
            packets.iter().filter(|it| it[INDEX] == 0 && it[NAL] != UNREFERENCED).collect();
        is_gapless
            && starts.array_windows().all(|[old, new]| {
                new[NAL] == KEY || word(new, FRAME_NUMBER) - word(old, FRAME_NUMBER) <= 2
            })
    }
}

impl Program for Viewer {
    fn is_member(&self) -> bool {
        true
    }

    fn handle_packet(&mut self, now: Time, _: IpAddr, port: u16, payload: &[u8]) {
        self.0.extend((port == LAYERED_PORT).then(|| (now, payload.into())));
    }

    fn handle_timeout(&mut self, _: &mut Socket<'_, '_>) -> Option<Time> {
        None
    }
}

/// Runs `cameras`, each from its second on, across a link of `kilobits` per second for 30 seconds.
/// A `foreign` camera sends to a port that the router does not thin, and so is cross traffic.
fn run(kilobits: u64, cameras: &[(f64, Camera)], foreign: Option<Camera>) -> Vec<Viewer> {
    let (mut senders, mut viewers, mut network) =
        (Host::default(), Host::default(), Network::new(1));
    let foreign = foreign.map(|camera| (Scenario::CROSS_GROUP, (1.0, camera)));
    let groups = (0..).map(Scenario::group).zip(cameras.iter().copied());
    for (group, (start, camera)) in groups.chain(foreign).collect::<Vec<(SocketAddrV4, _)>>() {
        senders.install(at(start), group, camera);
        viewers.install(Time::ZERO, group, Viewer::default());
    }
    let rate = Rate::kbit(kilobits);
    let config = LinkConfig {
        rate: Some(rate),
        buffer: Some(Buffer::Bytes(QUEUE * PACKET_SIZE)),
        overhead: 0,
    };
    let rule = Rule { classifier: Classifier::auto(true), port: LAYERED_PORT, ..Rule::zeroed() };
    let router = network.add(Router::new(Policy::Direct, &[config]).with_rules(&[rule]));
    let (senders, viewers) = (network.add(senders), network.add(viewers));
    network.connect(&router, &senders, Link::UNCONGESTED);
    // The link counts packets, and announcements are small ones.
    network.connect(
        &router,
        &viewers,
        Link { rate, queue: QUEUE as usize + 2 * cameras.len() + 2, ..Link::UNCONGESTED },
    );
    network.run_for(Duration::from_secs(30));
    viewers.node.borrow().programs::<Viewer>().take(cameras.len()).cloned().collect()
}

#[test]
fn a_small_stream_stays_whole_and_large_ones_share_the_rest_equally_in_any_phase() {
    // The cameras send 240, 1120 and 1520 kbit/s.
    let cameras = [camera(6, 1), camera(20, 5), camera(22, 7)];
    for starts in [[1.0, 1.0, 1.0], [1.0, 1.3, 1.6], [1.5, 1.04, 1.0], [3.1, 1.0, 2.9]] {
        let viewers = run(1600, &starts.into_iter().zip(cameras).collect::<Vec<_>>(), None);
        let rates: Vec<_> = viewers.iter().map(Viewer::kilobits).collect();
        assert!(viewers.iter().all(|it| it.is_clean_from(0.0)), "{starts:?}");
        assert!(
            rates[0] >= 238 && rates[1].min(rates[2]) * 4 >= rates[1].max(rates[2]) * 3,
            "{starts:?}: {rates:?}"
        );
        assert!(rates.iter().sum::<usize>() >= 1600 * 2 / 3, "{starts:?}: {rates:?}");
    }
}

#[test]
fn no_upper_layers_pass_beside_a_stream_that_is_cut() {
    let viewers = run(
        1400,
        &[(1.0, camera(20, 6)), (1.5, Camera { has_b_frames: true, ..camera(8, 3) })],
        None,
    );
    assert!(viewers.iter().all(|it| it.is_clean_from(0.0)));
    assert!(
        viewers[0].kilobits() < 1100
            && viewers[1].packets(3.0..30.0).all(|it| it[NAL] != UNREFERENCED)
    );
    assert!(viewers[1].kilobits() >= 350, "its base layer has 352 kbit/s");
}

#[test]
fn streams_whose_key_frames_come_together_and_do_not_both_fit_take_turns() {
    let viewers = run(2000, &[(1.0, camera(40, 2)), (1.001, camera(40, 2))], None);
    for viewer in viewers {
        let keys = viewer.packets(10.0..30.0).filter(|it| it[NAL] == KEY && it[INDEX] == 0).count();
        assert!(viewer.is_clean_from(3.0) && keys >= 9, "{keys} of 20 key frames");
    }
}

#[test]
fn whole_gops_are_left_out_where_key_frames_alone_do_not_fit() {
    let viewer = &run(150, &[(1.0, camera(40, 2))], None)[0];
    let keys = viewer.packets(10.0..30.0).filter(|it| it[NAL] == KEY && it[INDEX] == 0).count();
    assert!(viewer.is_clean_from(0.0) && (5..10).contains(&keys), "{keys} of 20 key frames");
}

#[test]
fn video_makes_way_for_other_traffic_unless_that_fills_the_link_by_itself() {
    let beside =
        |packets| run(1600, &[(2.02, camera(20, 5))], Some(camera(packets, packets))).remove(0);
    let viewer = beside(4);
    assert!(viewer.is_clean_from(0.0) && viewer.kilobits() > 550, "{}", viewer.kilobits());
    assert!(beside(9).kilobits() > 100, "it goes uncut, as through a bridge");
}

#[test]
fn a_link_that_carries_a_stream_with_little_buffer_to_spare_is_not_cut_on_a_forecast() {
    // The camera sends 1360 kbit/s, with key frames that fill five sixths of the queue.
    let viewer = &run(1500, &[(1.0, camera(50, 5))], None)[0];
    assert!(viewer.is_clean_from(0.0) && viewer.kilobits() >= 1358, "{}", viewer.kilobits());
}
