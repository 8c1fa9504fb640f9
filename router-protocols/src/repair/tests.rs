use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::task::Poll;
use std::time::Duration;

use proptest::prelude::*;
use router_common::repair::{Rtt, Sequence, Tsi};
use router_common::units::{Rate, Time};

use super::packet::{Body, Congestion, NakList, Options, Packet, Timing};
use super::*;
use crate::parse::{complaint, edited};

const GROUP: SocketAddr = SocketAddr::new(IpAddr::V4(Ipv4Addr::new(239, 2, 2, 2)), 5555);
const SOURCE: IpAddr = IpAddr::V4(Ipv4Addr::new(10, 0, 0, 2));
const ADDRESS: IpAddr = IpAddr::V4(Ipv4Addr::new(10, 0, 1, 2));
const TSI: Tsi = Tsi { id: *b"source", port: 9 };

/// A sender and a receiver with nothing between them, a millisecond at a time.
struct Pair {
    now: Time,
    sender: Sender,
    receiver: Receiver,
}

impl Pair {
    fn new(pace: Pace) -> Self {
        let (first, window_bytes, linger) =
            (Sequence(u32::MAX - 5), 64 << 20, Duration::from_secs(1));
        let sender = SenderConfig {
            tsi: TSI,
            source: SOURCE,
            group: GROUP,
            first,
            pace,
            window_bytes,
            linger,
        };
        let receiver = ReceiverConfig {
            address: ADDRESS,
            group: GROUP,
            late: false,
            probe_interval: None,
            seed: 1,
        };
        Self {
            now: Time::ZERO,
            sender: Sender::new(Time::ZERO, sender),
            receiver: Receiver::new(receiver),
        }
    }

    fn step(&mut self, mut arrives: impl FnMut(&Body<'_>) -> bool) {
        self.now += Duration::from_millis(1);
        while let Some((_, bytes)) = self.sender.poll_transmit(self.now) {
            if arrives(&Packet::parse(&bytes).unwrap().body) {
                self.receiver.handle_packet(self.now, SOURCE, &bytes);
            }
            while let Some((_, bytes)) = self.receiver.poll_transmit(self.now) {
                self.sender.handle_packet(self.now, (ADDRESS, 1).into(), &bytes);
            }
        }
        while let Some((_, bytes)) = self.receiver.poll_transmit(self.now) {
            self.sender.handle_packet(self.now, (ADDRESS, 1).into(), &bytes);
        }
    }

    /// What the receiver gives until its stream ends, and how that ends.
    fn read(
        &mut self,
        mut arrives: impl FnMut(&Body<'_>) -> bool,
    ) -> (Vec<u8>, Result<(), Broken>) {
        let mut read = Vec::new();
        while self.now < Time::ZERO + Duration::from_secs(200) {
            match self.receiver.poll_data(self.now) {
                Poll::Ready(Ok(Some(bytes))) => read.extend(bytes),
                Poll::Ready(end) => return (read, end.map(drop)),
                Poll::Pending => self.step(&mut arrives),
            }
        }
        panic!("the stream never ended");
    }
}

fn counting(count: u8) -> Pair {
    let mut pair = Pair::new(Pace::Fixed(Rate::kbit(1000)));
    (0..count).for_each(|number| pair.sender.push(vec![number].into()));
    pair
}

#[test]
fn the_first_spms_and_all_original_data_may_be_lost() {
    let (mut pair, mut spms) = (counting(20), 0);
    pair.sender.close(pair.now);
    let arrives = |body: &Body<'_>| {
        spms += u8::from(matches!(body, Body::Spm { .. }));
        spms > 4 && !matches!(body, Body::Data { is_repair: false, .. })
    };
    assert_eq!(pair.read(arrives), ((0..20).collect(), Ok(())));
}

#[test]
fn a_stream_that_stops_short_ends_in_an_error_after_all_that_came_before() {
    let (mut pair, mut packets) = (counting(20), 0);
    let until_ten = |body: &Body<'_>| {
        packets += u32::from(matches!(body, Body::Data { .. }));
        packets <= 10
    };
    assert_eq!(
        pair.read(until_ten),
        ((0..10).collect(), Err(Broken::Silent(Duration::from_secs(10))))
    );

    let never_the_third = |body: &Body<'_>| !matches!(body, Body::Data { payload: [2], .. });
    assert_eq!(counting(20).read(never_the_third), (vec![0, 1], Err(Broken::Unrepaired(SOURCE))));
}

#[test]
fn a_reader_that_pauses_holds_the_sender_back_and_misses_nothing() {
    const PACKETS: usize = 30_000;
    let mut pair = Pair::new(Pace::Adaptive);
    (0..PACKETS).for_each(|number| pair.sender.push(vec![number as u8].into()));
    pair.sender.close(pair.now);
    (0..20_000).for_each(|_| pair.step(|_| true));
    assert!((8000..9000).contains(&pair.sender.stats().packets), "{:?}", pair.sender.stats());
    let (read, end) = pair.read(|_| true);
    assert!(end.is_ok() && read.into_iter().eq((0..PACKETS).map(|number| number as u8)));
}

#[test]
fn a_flood_of_naks_leaves_new_data_half_of_the_rate() {
    let mut pair = Pair::new(Pace::Fixed(Rate::kbit(8000)));
    pair.sender.push(vec![0; 2000 * MAX_PAYLOAD].into());
    (0..200).for_each(|_| pair.step(|_| false));
    let numbers = (0..63).map(Sequence).collect();
    let body = Body::Nak(NakList { numbers, source: SOURCE, group: GROUP.ip() });
    let nak = Packet { tsi: TSI, port: GROUP.port(), body, options: Options::default() }.encode();
    let before = pair.sender.stats().packets;
    for _ in 0..1000 {
        pair.sender.handle_packet(pair.now, (ADDRESS, 1).into(), &nak);
        pair.step(|_| false);
    }
    let stats = pair.sender.stats();
    assert!(
        (stats.packets - before).abs_diff(stats.repairs) <= 1 && stats.repairs > 300,
        "{stats:?}"
    );
}

#[test]
fn a_packet_that_is_refused_has_its_fault_named() {
    let body =
        Body::Spm { number: Sequence(1), trail: Sequence(2), lead: Sequence(3), path: SOURCE };
    let options = Options { first: Some(Sequence(2)), ..Options::default() };
    let spm = Packet { tsi: TSI, port: GROUP.port(), body, options }.encode();
    // An SPM may leave its checksum out, which lets an edit reach the fields.
    let unchecked = edited(&edited(&spm, 6, 0), 7, 0);
    for (bytes, fault) in [
        (spm[..10].to_vec(), "global source ID: is cut short"),
        (edited(&spm, 19, 9), "checksum: does not match the content"),
        (edited(&unchecked, 4, 0x04), "checksum: is left out, which data may not do"),
        (edited(&unchecked, 4, 0x3f), "type: is not one that this weir knows"),
        (edited(&unchecked, 5, 0x80), "option flags: mark parity, which weir does not decode"),
        (edited(&unchecked, 14, 1), "TSDU length: is more than the packet holds"),
        (edited(&unchecked, 29, 3), "path NLA: is neither IPv4 nor IPv6"),
        (edited(&unchecked, 39, 16), "OPT_LENGTH: differs from the room that options have"),
        (edited(&unchecked, 40, 0x03), "options: end without one that is marked as the last"),
        (edited(&unchecked, 41, 3), "option length: is less than the option's header"),
        (edited(&unchecked, 41, 6), "OPT_JOIN: is cut short"),
    ] {
        assert_eq!(complaint(Packet::parse(&bytes)), format!("bad PGM packet: {fault}"));
    }
}

/// Numbers near the session's own, or anywhere.
fn number() -> impl Strategy<Value = Sequence> {
    prop_oneof![(-20..20_i32).prop_map(|it| it as u32), any::<u32>()].prop_map(Sequence)
}

fn packet() -> impl Strategy<Value = Packet<'static>> {
    let list = || {
        prop::collection::vec(number(), 1..=63).prop_map(|numbers| NakList {
            numbers,
            source: SOURCE,
            group: GROUP.ip(),
        })
    };
    let body = prop_oneof![
        (number(), number(), number()).prop_map(|(number, trail, lead)| Body::Spm {
            number,
            trail,
            lead,
            path: SOURCE
        }),
        (any::<bool>(), number(), number()).prop_map(|(is_repair, number, trail)| Body::Data {
            is_repair,
            number,
            trail,
            payload: b"odd"
        }),
        list().prop_map(Body::Nak),
        list().prop_map(Body::Ncf),
        Just(Body::Spmr),
        Just(Body::Probe),
        (number(), any::<u32>()).prop_map(|(newest, received)| Body::Ack { newest, received }),
    ];
    let timing = any::<(u8, [u32; 4])>().prop_map(|(flags, [id, timestamp, link, source])| {
        Timing { flags, id, timestamp, link: Rtt(link), source: Rtt(source) }
    });
    let congestion = (number(), any::<(u16, u8)>()).prop_map(|(time, (loss, host))| Congestion {
        timestamp: time.0,
        loss,
        address: Ipv4Addr::from(u32::from(host % 3)).into(),
    });
    let options = (
        prop::option::of(timing),
        prop::option::of(number()),
        any::<[u8; 3]>(),
        prop::option::of(congestion),
    );
    (body, options).prop_map(|(body, (timing, first, marks, congestion))| {
        let [is_start, is_final, is_reset] = marks.map(|it| it < 10);
        let options =
            Options { timing, first, is_start, is_final, is_reset, congestion, mark: None };
        Packet { tsi: TSI, port: GROUP.port(), body, options }
    })
}

proptest! {
    #[test]
    fn a_packet_decodes_to_itself_and_a_damaged_one_not_at_all(packet in packet(), at: usize, flip in 1..=255_u8) {
        let mut bytes = packet.encode();
        prop_assert_eq!(Packet::parse(&bytes), Ok(packet));
        let at = at % bytes.len();
        bytes[at] ^= flip;
        prop_assert!(Packet::parse(&bytes).is_err() || bytes[6..8] == [0, 0]);
        // Without a checksum, the damage reaches the parser.
        bytes[6..8].fill(0);
        (0..=bytes.len()).for_each(|size| _ = Packet::parse(&bytes[..size]));
    }

    #[test]
    fn no_run_of_packets_upsets_either_end(packets in prop::collection::vec(packet(), 1..60)) {
        let mut pair = Pair::new(Pace::Adaptive);
        pair.sender.push(vec![0; 50 * MAX_PAYLOAD].into());
        for bytes in packets.iter().map(Packet::encode) {
            pair.receiver.handle_packet(pair.now, SOURCE, &bytes);
            pair.sender.handle_packet(pair.now, (ADDRESS, 1).into(), &bytes);
            (0..20).for_each(|_| pair.step(|_| true));
            let _ = pair.receiver.poll_data(pair.now);
            prop_assert!(pair.sender.poll_timeout() > pair.now);
        }
    }
}
