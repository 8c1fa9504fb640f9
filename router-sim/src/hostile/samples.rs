//! Valid packets for each fuzz target, each with the byte that picks its sender and delay.

use std::net::{IpAddr, Ipv6Addr};
use std::time::Duration;

use bytemuck::Zeroable;
use router_common::layered::{SIGNALLING_PORT, StreamKey};
use router_common::repair::Sequence;
use router_common::units::{Rate, Time};
use router_common::wire::mpegts::Standard;
use router_common::wire::pgm::PriorityOption;
use router_protocols::membership::{self, Change, GroupRecord, Message, Query};
use router_protocols::quality::rtp::{Header, Reception};
use router_protocols::quality::{Advice, Gop, Notice, Psnr};
use router_protocols::repair::packet::{Body, NakList, Options, Packet};
use router_protocols::{frame, layered, quality, repair};

use crate::mpegts::PictureKind::{Key, Referenced, Unreferenced};
use crate::mpegts::{Muxer, NULL_PACKET, Picture};
use crate::router::{LAYERED_PORT, MAC, QUALITY_PORT, RELIABLE_PORT};

use super::session::{AUTO_PORT, GROUP, RIST_PORT, SOURCE, TSI};
use super::targets::{rate_control, run_ordered};

pub(super) fn router_samples() -> Vec<(u8, Vec<u8>)> {
    let udp = |from: IpAddr, to: IpAddr, port, payload: &[u8]| {
        frame::udp(MAC, (from, port).into(), (to, port).into(), payload).unwrap_or_default()
    };
    let ([source_v6, group_v6], own) = (
        [0xfd00, 0xff3e].map(|it| Ipv6Addr::new(it, 1, 0, 0, 0, 0, 0, 1).into()),
        [10, 0, 1, 1].into(),
    );
    let mut samples: Vec<_> = membership_frames().into_iter().map(|frame| (1, frame)).collect();
    for (port, nal) in (LAYERED_PORT..).zip([0x41, 0x02, 0x90, 0xe8, 0]) {
        let header = Header { ssrc: 1, sequence: 1, timestamp: 1, is_last: true, statement: None };
        let payload = header.encode(&[nal, 0xe0, 0x80, 1, 0, 0x60, 1]);
        samples.extend([
            (0x70, udp(SOURCE, GROUP.ip(), port, &payload)),
            (0, udp(source_v6, group_v6, port, &payload)),
        ]);
    }
    let rist =
        |number: u8, ssrc: u8| [0x80, 96, 0, number, 0, 0, 0, number, 0, 0, 0, ssrc, 0x41, 0x9a];
    let nacks = b"\x80\xc9\0\x01\0\0\0\x02\x81\xcd\0\x03\0\0\0\x09\0\0\0\x02\0\x01\0\x03\
        \x80\xcc\0\x03\0\0\0\x02RIST\0\x01\0\x09";
    samples.extend([
        (0, udp(SOURCE, GROUP.ip(), RIST_PORT, &rist(1, 2))),
        (0, udp(SOURCE, GROUP.ip(), RIST_PORT, &rist(3, 2))),
        (1, udp([10, 0, 1, 2].into(), SOURCE, RIST_PORT + 1, nacks)),
        (0, udp(SOURCE, GROUP.ip(), RIST_PORT, &rist(2, 3))),
    ]);
    // The first packet has an SPS that allows fields, an SEI and a key frame. The second has a unit
    // of the second field, and the third is FEC for both.
    let video: [(u16, &[u8]); 3] = [
        (
            1,
            &[
                0x18, 0, 9, 0x67, 0x64, 0, 0x28, 0xad, 0x98, 0x2e, 8, 0x43, 0, 5, 6, 6, 1, 0xc4,
                0x80, 0, 2, 0x65, 0x88,
            ],
        ),
        (2, &[0x1c, 0x81, 0x9e, 0x38, 0]),
        (3, &[0, 0, 0, 1, 0, 0, 0, 0, 0, 0, 0, 0, 0xc0, 0]),
    ];
    for (sequence, content) in video {
        let header = Header {
            ssrc: 1,
            sequence,
            timestamp: sequence.into(),
            is_last: true,
            statement: None,
        };
        samples.push((0x70, udp(SOURCE, GROUP.ip(), AUTO_PORT, &header.encode(content))));
    }
    let request = [
        b"weir\x01\x02\x13\x8c",
        &[0; 10][..],
        &[255, 255, 10, 0, 0, 2],
        &[0; 10],
        &[255, 255, 239, 2, 2, 2, 2],
    ];
    samples.push((0xb1, udp([10, 0, 1, 2].into(), own, SIGNALLING_PORT, &request.concat())));
    samples
        .push((0, udp(SOURCE, GROUP.ip(), SIGNALLING_PORT, &layered_samples().swap_remove(0).1)));
    samples
        .push((0x70, udp(SOURCE, GROUP.ip(), QUALITY_PORT, &quality_samples().swap_remove(0).1)));
    let pgm = |(side, packet): (u8, Vec<u8>)| {
        (side, udp(SOURCE, if side % 2 == 0 { GROUP.ip() } else { own }, RELIABLE_PORT, &packet))
    };
    samples.into_iter().chain(pgm_samples().into_iter().map(pgm)).collect()
}

/// Tables, and a few pictures of each standard between sound and null packets, three to a datagram.
pub(super) fn mpegts_samples() -> Vec<(u8, Vec<u8>)> {
    let videos = [(0x100, Standard::MPEG2), (0x101, Standard::H264), (0x102, Standard::H265)];
    let mut muxer = Muxer::default();
    let mut packets = muxer.tables(&videos);
    for kind in [Key, Referenced, Unreferenced, Key] {
        for (pid, standard) in videos {
            let picture = Picture { standard, kind, user_bytes: 20, packets: 2, pcr_in: Some(1) };
            packets.extend(muxer.picture(pid, picture));
        }
        packets.extend([muxer.sound(0x200), NULL_PACKET]);
    }
    [0, 0, 0x71].into_iter().cycle().zip(packets.iter().map(Vec::from)).collect()
}

fn membership_frames() -> Vec<Vec<u8>> {
    let ipv6 = [0xfe80, 0xff3e].map(|first| Ipv6Addr::new(first, 1, 0, 0, 0, 0, 0, 1).into());
    let frames = |[host, group]: [IpAddr; 2]| {
        let record = |change| GroupRecord { group, change, sources: [host].into() };
        let messages = [
            Message::Query(Query {
                group: Some(group),
                max_response: Duration::from_secs(1),
                legacy: false,
            }),
            Message::LegacyLeave(group),
            Message::Report([Change::Allow, Change::ToExclude, Change::Block].map(record).into()),
            Message::LegacyJoin(group),
        ];
        messages.map(|message| membership::wire::frames(&message, MAC, host)).concat()
    };
    [[SOURCE, GROUP.ip()], ipv6].map(frames).concat()
}

pub(super) fn membership_samples() -> Vec<(u8, Vec<u8>)> {
    let sample = |frame: &Vec<u8>| match frame::parse(frame)? {
        frame::Received { from, payload: frame::Payload::Membership(bytes), .. } => {
            Some((1 + 2 * u8::from(from.is_ipv6()), bytes.into()))
        }
        _ => None,
    };
    membership_frames().iter().filter_map(sample).collect()
}

pub(super) fn layered_samples() -> Vec<(u8, Vec<u8>)> {
    let stream = StreamKey::new(SOURCE.into(), GROUP.ip().into(), LAYERED_PORT);
    let mut sender = layered::Sender::new(Time::ZERO, stream, layered::StreamProfile::default(), 1);
    let next = |_| {
        sender
            .poll_transmit(sender.poll_timeout())
            .map(|(port, it)| (u8::from(port == SIGNALLING_PORT), it))
    };
    (0..8).filter_map(next).collect()
}

/// Makes PGM packets of every kind. Those whose choice byte is odd go towards the source.
pub(super) fn pgm_samples() -> Vec<(u8, Vec<u8>)> {
    let (list, [one, two]) = (
        NakList { numbers: vec![Sequence(0), Sequence(1)], source: SOURCE, group: GROUP.ip() },
        [1, 2].map(Sequence),
    );
    let mark = Some(PriorityOption {
        limit: 4,
        table: 4,
        bytes_per_second: 125_000,
        ..PriorityOption::default()
    });
    let congestion = Some(repair::packet::Congestion { timestamp: 1, loss: 9, address: SOURCE });
    let timing = Some(repair::packet::Timing {
        flags: 0,
        id: 1,
        timestamp: 1,
        link: Zeroable::zeroed(),
        source: Zeroable::zeroed(),
    });
    let offer = [&[1, 1, 0, 9, 0, 0, 0, 1][..], &2604_u64.to_be_bytes(), &[1; 32], b"x\0"].concat();
    let response = |kind: u8, rest: &[u8]| [&[1, kind, 0, kind / 4][..], &[7; 24], rest].concat();
    let responses = [
        response(1, &[]),
        response(2, &[0, 0, 0, 4, 0, 0, 0, 2]),
        response(3, &[0, 0, 0, 2]),
        response(4, &[0, 0, 0, 1, 0, 0, 0, 2, 0, 0, 0, 0, 3]),
    ];
    let data =
        |is_repair, number| Body::Data { is_repair, number, trail: Sequence(0), payload: b"data" };
    let plain = Options::default();
    let mut samples = vec![
        (
            0,
            Body::Spm { number: one, trail: Sequence(0), lead: two, path: SOURCE },
            Options { first: Some(Sequence(0)), ..plain },
        ),
        (0, data(false, two), Options { congestion, ..plain }),
        (1, Body::Nak(list.clone()), Options { timing, congestion, ..plain }),
        (0, Body::Ncf(list), Options { timing, ..plain }),
        (0, data(true, one), Options { timing, ..plain }),
        (1, Body::Ack { newest: two, received: 5 }, Options { congestion, ..plain }),
        (1, Body::Probe, Options { timing, ..plain }),
        (1, Body::Spmr, plain),
        (0, Body::Poll(&offer), Options { mark, ..plain }),
        (0x80, data(false, two), Options { mark, ..plain }),
    ];
    samples.extend(responses.iter().map(|payload| (0x81, Body::Polr(payload), plain)));
    let encode = |(choice, body, options)| {
        (choice, Packet { tsi: TSI, port: GROUP.port(), body, options }.encode())
    };
    samples.into_iter().map(encode).collect()
}

pub(super) fn quality_samples() -> Vec<(u8, Vec<u8>)> {
    let (mut sender, mut reception) =
        (quality::Sender::new(rate_control(), SOURCE, 13, 1), Reception::default());
    sender
        .control
        .next_gop(Time::ZERO, Gop { rate: Rate::kbit(300), psnr: Psnr::from_decibels(35.0) });
    sender.push_frame(Duration::ZERO, [&b"unit"[..]]);
    let packet = sender.poll_transmit(Time::ZERO).unwrap_or_default();
    Header::parse(&packet).iter().for_each(|header| reception.record(header));
    let advice = [
        Advice::Grant(Rate::kbit(500)),
        Advice::Unsaturated { increment: Rate(9), spare: Rate(9) },
    ];
    let notices = advice.map(|advice| Notice { token: 7, link: 1, advice }.encode());
    [packet].into_iter().chain(reception.report(1)).chain(notices).map(|it| (0, it)).collect()
}

pub(super) fn ordered_samples() -> Vec<(u8, Vec<u8>)> {
    let moments = (0..12).map(|step| (Time(step * 4_000_000), 0, &[][..]));
    run_ordered(moments, true).into_iter().map(|packet| (0x10, packet)).collect()
}
