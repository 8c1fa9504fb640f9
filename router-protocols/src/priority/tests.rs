use std::convert::Infallible;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::time::Duration;

use bytemuck::Zeroable;
use proptest::prelude::*;
use router_common::maps::Slot;
use router_common::repair::{BranchKey, Session, Tsi};
use router_common::units::{Rate, Time};
use router_common::wire::pgm::PriorityOption;

use super::offer::{Collection, Offer};
use super::response::{CongestionReport, Content, Needs, Response};
use super::*;
use crate::Policy;
use crate::action::Action;
use crate::link::{LinkConfig, Monitor};
use crate::parse::{complaint, edited};
use crate::repair::packet::{Body, Options, Packet};

const TSI: Tsi = Tsi { id: *b"source", port: 9 };
const GROUP: SocketAddr = SocketAddr::new(IpAddr::V4(Ipv4Addr::new(239, 2, 2, 2)), 5555);

fn response(id: u64, content: Content<'_>) -> Vec<u8> {
    Response { id, address: Ipv4Addr::LOCALHOST.into(), is_relayed: false, content }.encode()
}

fn offer(manifest: Manifest) -> Offer {
    Offer {
        manifest,
        cargo: Cargo::Bytes,
        finds_rate: false,
        collecting: None,
        acknowledged: Vec::new(),
        greeted: None,
    }
}

fn controller() -> Limiter {
    let (mut controller, mut session) = (Limiter::new(Policy::Direct, 1), Session::zeroed());
    session.mark = PriorityOption {
        limit: 1000,
        table: 1000,
        round: 1,
        bytes_per_second: 1 << 24,
        ..PriorityOption::default()
    };
    controller.handle_session(Time::ZERO, TSI, &session);
    controller
}

#[test]
fn a_link_gets_what_its_most_demanding_receiver_wants_until_that_falls_silent() {
    let (mut controller, link) = (controller(), Monitor::new(LinkConfig::default()));
    let mut limit_after = |seconds, responses: &[(u64, Content<'_>)]| {
        let now = Time::ZERO + Duration::from_secs(seconds);
        for &(id, content) in responses {
            controller
                .handle_response(now, BranchKey::new(TSI, Slot(1)), &response(id, content))
                .unwrap();
        }
        controller.handle_link(now, Slot(1), &link, Rate::ZERO);
        controller.transfers()[&TSI].branches[&Slot(1)].allowance.unwrap().limit
    };
    let congested = Content::Congestion(CongestionReport { limit: 1000, arrived: 200 });
    assert_eq!(limit_after(2, &[(1, congested)]), 170);
    assert_eq!(limit_after(2, &[(2, Content::Want(600)), (1, congested)]), 600);
    assert_eq!(limit_after(6, &[(1, congested)]), 170);
    assert_eq!(limit_after(6, &[(1, Content::Status(Progress::Done.into()))]), 0);
}

#[test]
fn a_flood_of_needs_takes_bounded_memory_and_costs_only_its_own_branch_the_steering() {
    let mut controller = controller();
    for (slot, chunk) in (0..5000).map(|chunk| (1, chunk)).chain([(2, 0)]) {
        let needs =
            Content::Need(Needs { round: 1, missing: 1, chunk, is_last: false, bits: &[1] });
        controller
            .handle_response(Time::ZERO, BranchKey::new(TSI, Slot(slot)), &response(1, needs))
            .unwrap();
    }
    let stored = std::iter::from_fn(|| controller.poll_action())
        .filter(|it| matches!(it, Action::SetNeed(..)));
    assert_eq!(stored.count(), 2048 + 1);
    let steered = [1, 2].map(Slot).map(|slot| {
        controller.handle_link(Time::ZERO, slot, &Monitor::new(LinkConfig::default()), Rate::ZERO);
        controller.transfers()[&TSI].branches[&slot].allowance.unwrap().steered
    });
    assert_eq!(steered, [0, 1]);
}

#[test]
fn an_offer_or_a_response_that_is_refused_has_its_fault_named() {
    let manifest = Manifest { name: "name".into(), size: 1, hash: [0; 32] };
    let offer = offer(manifest).encode(None);
    for (bytes, fault) in [
        (edited(&offer, 0, 3), "version: is not one that this weir knows"),
        (edited(&offer, 1, 200), "name: is cut short"),
        (edited(&offer, 8, 1), "file size: is more than a transfer can carry"),
    ] {
        assert_eq!(complaint(Offer::parse(&bytes)), format!("bad file offer: {fault}"));
    }
    let status = response(1, Content::Status(Progress::Done.into()));
    for (bytes, fault) in [
        (edited(&status, 1, 9), "kind: is not one that this weir knows"),
        (edited(&status[..28], 1, 3), "limit: is cut short"),
        (edited(&status, 3, 4), "status: is not one that this weir knows"),
    ] {
        assert_eq!(complaint(Response::parse(&bytes)), format!("bad file response: {fault}"));
    }
}

const LOCALHOST: IpAddr = IpAddr::V4(Ipv4Addr::LOCALHOST);

fn config(size: u64) -> SenderConfig {
    let manifest = Manifest { name: "a".into(), size, hash: [0; 32] };
    let (rate, table) = (Rate::kbit(8000), Table::covering(manifest.packets()));
    let (policy, linger) = (Policy::Direct, Duration::MAX);
    SenderConfig {
        tsi: TSI,
        source: LOCALHOST,
        group: GROUP,
        manifest,
        rate,
        table,
        policy,
        receivers: None,
        linger,
    }
}

/// Gives `packet` to a receiver that has `have` of whatever is offered.
fn receive(receiver: &mut Receiver, now: Time, packet: &[u8], have: impl Fn(u32) -> PacketSet) {
    if let Some(Event::Offered(manifest)) = receiver.handle_packet(now, LOCALHOST, packet) {
        receiver.accept(now, have(manifest.packets()));
    }
}

/// Joins `sender` and `receiver` for a second, and returns what the sender has sent.
fn run(
    sender: &mut Sender,
    receiver: &mut Receiver,
    have: impl Fn(u32) -> PacketSet,
) -> Vec<Vec<u8>> {
    let mut sent = Vec::new();
    for now in (0..1000).map(|millis| Time::ZERO + Duration::from_millis(millis)) {
        while let Ok(Some(packet)) = sender.poll_transmit(now, |_, _| Ok::<_, Infallible>(())) {
            receive(receiver, now, &packet, &have);
            sent.push(packet);
        }
        while let Some((_, response)) = receiver.poll_transmit(now) {
            sender.handle_packet(now, &response);
        }
    }
    sent
}

#[test]
fn a_recording_of_a_signed_transfer_never_completes_and_an_edited_offer_is_ignored() {
    let trust = Trust { key: Some(Key::new(b"secret")), hash: None };
    let receiver = |seed| Receiver::new(LOCALHOST, GROUP, seed).trusting(trust);
    let mut sender = Sender::new(Time::ZERO, config(5000)).offering(Cargo::Bytes, trust.key);
    let (mut present, mut later) = (receiver(1), receiver(2));
    for packet in run(&mut sender, &mut present, PacketSet::empty) {
        receive(&mut later, Time::ZERO, &packet, PacketSet::empty);
    }
    assert!(
        present.is_complete() && !later.is_complete() && later.progress() == Progress::Checking
    );
    assert_eq!(
        later.check(Time::ZERO + Duration::from_secs(10)),
        Err(Stopped::Ungreeted(LOCALHOST))
    );

    let cargo = Cargo::File(Attributes::new(0o600, 1, 2));
    let signed = Offer { cargo, ..offer(config(1).manifest) }.encode(trust.key.as_ref());
    let is_trusted =
        |bytes: &[u8]| Offer::parse(bytes).is_ok_and(|it| it.check(bytes, &trust).is_ok());
    assert!(is_trusted(&signed));
    assert!((0..signed.len()).all(|at| !is_trusted(&edited(&signed, at, signed[at] ^ 1))));
}

#[test]
fn of_a_disk_of_250_gigabytes_only_the_missing_packets_are_sent() {
    let (mut sender, mut receiver) =
        (Sender::new(Time::ZERO, config(250_000_000_000)), Receiver::new(LOCALHOST, GROUP, 1));
    run(&mut sender, &mut receiver, |count| {
        let mut bits = PacketSet::full(count).as_bytes().to_vec();
        (bits[0], bits[count as usize / 8 - 1]) = (1, 0xff);
        PacketSet::from_bytes(count, &bits).unwrap()
    });
    assert_eq!(
        (sender.stats().packets, sender.stats().repairs, receiver.is_complete()),
        (0, 9, true)
    );
}

#[test]
fn a_sender_that_finds_its_rate_stops_when_its_receiver_falls_silent() {
    let config = SenderConfig { rate: Rate::kbit(20_000), ..config(1 << 30) };
    let mut sender = Sender::new(Time::ZERO, config).finding_rate();
    run(&mut sender, &mut Receiver::new(LOCALHOST, GROUP, 1), PacketSet::empty);
    assert_eq!(sender.stats().rate, Rate::kbit(20_000));
    let mut packets_in = |millis: std::ops::Range<u64>| {
        for now in millis.map(|millis| Time::ZERO + Duration::from_millis(millis)) {
            while let Ok(Some(_)) = sender.poll_transmit(now, |_, _| Ok::<_, Infallible>(())) {}
        }
        sender.stats().packets
    };
    assert_eq!(packets_in(1000..2500), packets_in(2500..9000));
}

fn content() -> impl Strategy<Value = Content<'static>> {
    let small = || prop_oneof![0..4_u32, any::<u32>()];
    prop_oneof![
        prop::sample::select(vec![
            Progress::Receiving,
            Progress::Checking,
            Progress::Done,
            Progress::Failed
        ])
        .prop_map(|it| Content::Status(it.into())),
        (small(), small())
            .prop_map(|(limit, arrived)| Content::Congestion(CongestionReport { limit, arrived })),
        small().prop_map(Content::Want),
        (small(), small(), small(), any::<bool>()).prop_map(|(round, missing, chunk, is_last)| {
            Content::Need(Needs { round, missing, chunk, is_last, bits: &[0xf7; 9] })
        }),
    ]
}

proptest! {
    #[test]
    fn no_run_of_responses_upsets_a_sender_or_a_router(responses in prop::collection::vec((0..4_u64, content()), 1..80)) {
        let (mut sender, mut controller, mut now) = (Sender::new(Time::ZERO, config(30_000)), controller(), Time::ZERO);
        for (id, content) in responses {
            let bytes = response(id, content);
            prop_assert_eq!(Response::parse(&bytes).map(|it| it.content), Ok(content));
            let packet = Packet { tsi: TSI, port: 1, body: Body::Polr(&bytes), options: Options::default() };
            sender.handle_packet(now, &packet.encode());
            controller.handle_response(now, BranchKey::new(TSI, Slot(1)), &bytes).unwrap();
            controller.handle_link(now, Slot(1), &Monitor::new(LinkConfig::default()), Rate::ZERO);
            now += Duration::from_millis(20);
            let read = |offset, buffer: &mut [u8]| {
                let _: () = assert!(offset + buffer.len() as u64 <= 30_000);
                Ok::<_, Infallible>(())
            };
            while let Ok(Some(_)) = sender.poll_transmit(now, read) {}
            prop_assert!(sender.poll_timeout() > now);
        }
    }

    #[test]
    fn an_offer_decodes_to_itself_and_any_part_of_it_to_nothing(name: Vec<u8>, size in 0..Manifest::MAX_SIZE, round: u32) {
        let collecting = (round != 0).then_some(Collection { round, spread: Duration::from_millis(7) });
        let offer = Offer { collecting, acknowledged: vec![5, 6], ..offer(Manifest { name, size, hash: [3; 32] }) };
        let bytes = offer.encode(None);
        prop_assert_eq!(Offer::parse(&bytes), Ok(offer));
        prop_assert!((0..bytes.len()).all(|size| Offer::parse(&bytes[..size]).is_err()));
    }
}
