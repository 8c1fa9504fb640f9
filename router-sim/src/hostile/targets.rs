//! The fuzz targets: each passes the packets of an input to the parsers and state machines of one protocol.

use std::time::Duration;

use bytemuck::Zeroable;
use router_common::layered::{Classifier, Codec, Layer, SIGNALLING_PORT};
use router_common::maps::Rule;
use router_common::repair::Protocol;
use router_common::repair::Sequence;
use router_common::units::{Rate, Time};
use router_common::wire::checksum;
use router_common::wire::mpegts::RTP_TYPE;
use router_protocols::link::LinkConfig;
use router_protocols::membership::{self, Message, Proxy};
use router_protocols::priority::roll_call::{Caller, Responder};
use router_protocols::quality::rtp::{Header, Reception};
use router_protocols::quality::{Psnr, RateControl, RateLimits, Steps};
use router_protocols::repair::{ElementConfig, Pace, ReceiverConfig};
use router_protocols::{Policy, frame, layered, ordered, priority, quality, repair};

use crate::network::{Link, Network, Node, World};
use crate::router::{LAYERED_PORT, MAC, QUALITY_PORT, RELIABLE_PORT, Router};

use super::session::{AUTO_PORT, GROUP, RIST_PORT, SOURCE, TSI};

/// A state machine that answers one packet with this many has been made to flood, which is a failure.
const FLOOD: usize = 2000;

/// Splits an input into packets. Each has its time, the four bits that pick its sender, and its bytes.
fn packets(mut input: &[u8]) -> impl Iterator<Item = (Time, usize, &[u8])> {
    let mut now = Time(1);
    std::iter::from_fn(move || {
        let [length, choice] = *input.split_off(..2)? else { return None };
        now += Duration::from_millis(1 << (choice >> 4).min(11));
        Some((now, usize::from(choice & 0x0f), input.split_off(..input.len().min(length.into()))?))
    })
    .take(100)
}

fn drain<T>(poll: impl FnMut() -> Option<T>) -> Vec<T> {
    let all: Vec<T> = std::iter::from_fn(poll).take(FLOOD).collect();
    assert!(all.len() < FLOOD, "a flood");
    all
}

/// Returns a PGM packet with its checksum corrected, since a fuzzer would never find the right one.
fn sealed(packet: &[u8]) -> Vec<u8> {
    let mut packet = packet.to_vec();
    if packet.len() >= 8 {
        packet[6..8].fill(0);
        let sum = checksum::nonzero(checksum::of(&packet));
        packet[6..8].copy_from_slice(&sum.to_be_bytes());
    }
    packet
}

/// A node that sends each of its frames at the given time, and ignores all that it receives.
struct Neighbour(Vec<(Time, Vec<u8>)>);

impl Node for Neighbour {
    fn handle_frame(&mut self, _: &mut World<'_>, _: usize, _: Vec<u8>) {}

    fn handle_timeout(&mut self, world: &mut World<'_>, token: usize) {
        match token.checked_sub(1) {
            None => (1..).zip(&self.0).for_each(|(token, frame)| world.wake_at(frame.0, token)),
            Some(index) => world.send(0, std::mem::take(&mut self.0[index].1)),
        }
    }
}

/// Passes frames from upstream and downstream through the kernel's verdicts and the controller.
pub(super) fn router(input: &[u8]) {
    let link = LinkConfig { rate: Some(Rate::kbit(100)), ..LinkConfig::default() };
    let rule = |(port, codec)| Rule {
        port,
        classifier: Classifier::new(codec, true, 1),
        ..Rule::zeroed()
    };
    let mut rules: Vec<Rule> = (LAYERED_PORT..).zip(Codec::ALL).map(rule).collect();
    rules.push(Rule { port: AUTO_PORT, classifier: Classifier::auto(true), ..Rule::zeroed() });
    rules.push(Rule { port: RELIABLE_PORT, reliable: 1, cached: 1, ..Rule::zeroed() });
    let (classifier, reliable) = (Classifier::auto(true), Protocol::Rist as u8);
    rules.push(Rule { port: RIST_PORT, classifier, reliable, cached: 1, ..Rule::zeroed() });
    rules.push(Rule { port: QUALITY_PORT, quality: 13, share: 50, ..Rule::zeroed() });
    let cache = ElementConfig { cache_bytes: 4096, probe_interval: None };
    let router = Router::new(Policy::ALL[input.len() % 2], &[link])
        .assisting(Some(cache), 1)
        .with_rules(&rules);
    let mut network = Network::new(1);
    let router = network.add(router);
    for side in [0, 1] {
        let frame = |(at, _, bytes): (Time, usize, &[u8])| {
            let is_pgm =
                bytes.get(36..38) == Some(&RELIABLE_PORT.to_be_bytes()) && bytes.len() > 42;
            // Long silences would only cost ticks.
            (
                Time(at.0 / 16),
                if is_pgm { [&bytes[..42], &sealed(&bytes[42..])].concat() } else { bytes.into() },
            )
        };
        let neighbour = network
            .add(Neighbour(packets(input).filter(|it| it.1 % 2 == side).map(frame).collect()));
        network.connect(&router, &neighbour, Link::UNCONGESTED);
    }
    let end = packets(input).last().map_or(0, |(at, ..)| at.0 / 16);
    network.run_for(Duration::from_nanos(end) + Duration::from_millis(300));
}

/// Passes TS packets through the kernel's verdicts and the controller, towards a link that is too narrow.
/// A datagram ends with each packet whose sender is odd, and has an RTP header if the input's length is.
pub(super) fn multiplexes(input: &[u8]) {
    let link = LinkConfig { rate: Some(Rate::kbit(100)), ..LinkConfig::default() };
    let rule = Rule { port: AUTO_PORT, classifier: Classifier::auto(true), ..Rule::zeroed() };
    let (mut frames, mut content, mut end) = (Vec::new(), Vec::new(), Time::ZERO);
    for (at, choice, bytes) in packets(input) {
        content.extend(bytes);
        // Long silences would only cost ticks, and the first moment is left to the join.
        end = Time(at.0 / 16) + Duration::from_millis(10);
        if choice % 2 == 1 {
            let header = [0x80, RTP_TYPE, 0, frames.len() as u8, 0, 0, 0, 0, 0, 0, 0, 1];
            let payload =
                [&header[..input.len() % 2 * header.len()], &std::mem::take(&mut content)].concat();
            let frame =
                frame::udp(MAC, (SOURCE, 1).into(), (GROUP.ip(), AUTO_PORT).into(), &payload);
            frames.extend(frame.map(|frame| (end, frame)));
        }
    }
    let join =
        membership::wire::frames(&Message::LegacyJoin(GROUP.ip()), MAC, [10, 0, 1, 2].into());
    let mut network = Network::new(1);
    let router = network.add(Router::new(Policy::Direct, &[link]).with_rules(&[rule]));
    for frames in [frames, join.into_iter().map(|frame| (Time(1), frame)).collect()] {
        let neighbour = network.add(Neighbour(frames));
        network.connect(&router, &neighbour, Link::UNCONGESTED);
    }
    network.run_for(end - Time::ZERO + Duration::from_millis(100));
}

pub(super) fn memberships(input: &[u8]) {
    let (mut proxy, slot) = (Proxy::default(), router_common::maps::Slot);
    proxy.configure(Time::ZERO, Some(slot(0)), slot(1).into(), [].into());
    for (now, choice, bytes) in packets(input) {
        if let Ok(message) = membership::wire::parse(bytes, choice & 2 != 0) {
            proxy.handle_message(
                now,
                slot(choice as u8 & 1),
                [10, 0, 0, choice as u8 >> 2].into(),
                &message,
            );
        }
        drain(|| proxy.poll_action());
    }
}

pub(super) fn layers(input: &[u8]) {
    let mut receiver =
        layered::Receiver::new(Time::ZERO, (GROUP.ip(), LAYERED_PORT).into(), Layer::TOP);
    for (now, choice, bytes) in packets(input) {
        receiver.handle_packet(now, SOURCE, [LAYERED_PORT, SIGNALLING_PORT][choice % 2], bytes);
        drain(|| receiver.poll_transmit(now));
        if choice & 2 != 0 {
            assert!((0.0..=1.0).contains(&receiver.take_report(now).loss()));
        }
    }
}

fn file_sender(policy: Policy) -> priority::Sender {
    let manifest = priority::Manifest {
        name: b"name".into(),
        size: 2 * priority::PAYLOAD as u64 + 4,
        hash: [1; 32],
    };
    let (table, rate, linger) =
        (priority::Table::covering(3), Rate::kbit(1000), Duration::from_secs(1));
    let config = priority::SenderConfig {
        tsi: TSI,
        source: SOURCE,
        group: GROUP,
        manifest,
        rate,
        table,
        policy,
        receivers: None,
        linger,
    };
    priority::Sender::new(Time::ZERO, config)
}

pub(super) fn pipes(input: &[u8]) {
    let (pace, linger) = (Pace::Adaptive, Duration::from_secs(1));
    let config = repair::SenderConfig {
        tsi: TSI,
        source: SOURCE,
        group: GROUP,
        first: Sequence(0),
        pace,
        window_bytes: 1 << 16,
        linger,
    };
    let mut sender = repair::Sender::new(Time::ZERO, config);
    let config = ReceiverConfig {
        address: SOURCE,
        group: GROUP,
        late: input.len() % 2 == 1,
        probe_interval: None,
        seed: 1,
    };
    let mut receiver = repair::Receiver::new(config);
    let (mut caller, mut responder) = (Caller::new(TSI, GROUP, Some(2)), Responder::new(1, SOURCE));
    for (now, _, bytes) in packets(input) {
        if sender.wants_data() {
            sender.push("data".into());
        }
        sender.handle_packet(now, (SOURCE, 1).into(), &sealed(bytes));
        receiver.handle_packet(now, SOURCE, &sealed(bytes));
        drain(|| sender.poll_transmit(now));
        drain(|| receiver.poll_transmit(now));
        caller.handle_packet(now, &sealed(bytes));
        responder.handle_packet(now, &receiver, &sealed(bytes));
        drain(|| caller.poll_transmit(now).or_else(|| responder.poll_transmit(now, &receiver)));
        let _ = (receiver.poll_data(now), sender.poll_timeout(), receiver.poll_timeout());
    }
}

pub(super) fn files(input: &[u8]) {
    let (mut sender, mut receiver) =
        (file_sender(Policy::ALL[input.len() % 2]), priority::Receiver::new(SOURCE, GROUP, 1));
    for (now, _, bytes) in packets(input) {
        let _ = (priority::tree::parse_header(bytes), priority::tree::parse_entries(bytes, 0));
        let bytes = sealed(bytes);
        sender.handle_packet(now, &bytes);
        if let Some(priority::Event::Offered(manifest)) =
            receiver.handle_packet(now, SOURCE, &bytes)
            // A host checks for room first, and the set for a huge file takes long to make.
            && manifest.packets() <= 1 << 27
        {
            receiver.accept(now, priority::PacketSet::empty(manifest.packets()));
        }
        drain(|| sender.poll_transmit(now, |_, _| Ok::<_, ()>(())).ok().flatten());
        drain(|| receiver.poll_transmit(now));
    }
}

pub(super) fn rate_control() -> RateControl {
    let limits =
        RateLimits { start: Rate::kbit(300), least: Rate::kbit(50), most: Rate::kbit(9000) };
    RateControl::new(limits, Steps::default(), 7)
}

pub(super) fn videos(input: &[u8]) {
    let (mut sender, mut reception) =
        (quality::Sender::new(rate_control(), SOURCE, 13, 1), Reception::default());
    for (now, _, bytes) in packets(input) {
        sender.control.handle_notice(now, bytes);
        sender.handle_rtcp(now, bytes);
        Header::parse(bytes).iter().for_each(|header| reception.record(header));
        reception.report(1);
        sender.push_frame(now - Time::ZERO, [bytes]);
        sender.end_gop(now, Duration::from_millis(400), Psnr::from_decibels(35.0));
        assert!((Rate::kbit(50)..=Rate::kbit(9000)).contains(&sender.control.rate()));
        drain(|| sender.poll_transmit(now));
    }
}

fn ordered_nodes(
    now: Time,
    stored: Option<&[u8]>,
) -> Option<(ordered::Member, [ordered::Server; 2])> {
    let site = |port: u16| ordered::Site {
        name: port.to_string(),
        address: (SOURCE, port).into(),
        domain: "main".into(),
        parent: None,
    };
    let group = ordered::Group::new(GROUP, vec![site(1), site(2)]).ok()?;
    let server = |own| ordered::Server::new(now, group.clone(), own, stored).ok();
    Some((
        ordered::Member::new(now, group.clone(), ordered::MemberConfig::new(999, 0)),
        [server(0)?, server(1)?],
    ))
}

/// Gives each of `packets` to a member and two servers. With `is_heard`, the three also get the
/// packets that they send themselves. Returns all that they have sent and written.
pub(super) fn run_ordered<'a>(
    packets: impl Iterator<Item = (Time, usize, &'a [u8])>,
    is_heard: bool,
) -> Vec<Vec<u8>> {
    let (Some((mut member, mut servers)), mut sent) =
        (ordered_nodes(Time::ZERO, None), Vec::<Vec<u8>>::new())
    else {
        return Vec::new();
    };
    let mut heard = 0;
    for (now, _, bytes) in packets {
        ordered_nodes(now, Some(bytes));
        let own = sent[if is_heard { heard } else { sent.len() }..].to_vec();
        heard = sent.len();
        for bytes in own.iter().map(Vec::as_slice).chain([bytes]) {
            member.handle_packet(now, bytes);
            servers.iter_mut().for_each(|server| _ = server.handle_packet(now, GROUP, bytes));
        }
        let _ = (member.push("text".into()), member.poll_delivery());
        member.handle_timeout(now);
        sent.extend(drain(|| member.poll_transmit()).into_iter().map(|(_, bytes)| bytes));
        for server in &mut servers {
            server.handle_timeout(now);
            let written = |(ordered::Write::Append(bytes) | ordered::Write::Replace(bytes))| bytes;
            sent.extend(drain(|| server.poll_write()).into_iter().map(written));
            sent.extend(drain(|| server.poll_transmit()).into_iter().map(|(_, bytes)| bytes));
        }
    }
    sent
}

pub(super) fn orders(input: &[u8]) {
    run_ordered(packets(input), false);
}
