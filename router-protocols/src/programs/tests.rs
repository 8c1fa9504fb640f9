use std::net::Ipv4Addr;
use std::time::Duration;

use proptest::collection::vec;
use proptest::prelude::*;
use router_common::layered::{StreamKey, VideoPids};
use router_common::units::Time;
use router_common::wire::mpegts::{PACKET, PAT_PID, Standard};

use super::table::CRC;
use super::{Guide, Guides};

const H264: u8 = 0x1b;
const H265: u8 = 0x24;
const AAC: u8 = 0x0f;
/// The byte of a section that says "version 0, in force".
const CURRENT: u8 = 0xc1;

fn section(table: u8, owner: u16, [version, number, last]: [u8; 3], body: &[u8]) -> Vec<u8> {
    let length = (0xb000 | (body.len() as u16 + 9)).to_be_bytes();
    let section =
        [&[table][..], &length, &owner.to_be_bytes(), &[version, number, last], body].concat();
    [&section[..], &CRC.checksum(&section).to_be_bytes()].concat()
}

/// The body of a PAT. Each program has its PMT under the PID 0x1000 plus its number.
fn listing(programs: &[u16]) -> Vec<u8> {
    programs.iter().flat_map(|it| [*it, 0xf000 + it]).flat_map(u16::to_be_bytes).collect()
}

fn pat(programs: &[u16]) -> (u16, Vec<u8>) {
    (PAT_PID, section(0, 1, [CURRENT, 0, 0], &listing(programs)))
}

/// The body of a PMT whose `streams`, each given by its type and PID, have `descriptors` bytes each.
fn streams(streams: &[(u8, u16)], descriptors: u16) -> Vec<u8> {
    let entry = |pid: u16| {
        let words = [0xe000 | pid, 0xf000 | descriptors].map(u16::to_be_bytes);
        [words.concat(), vec![H264; descriptors.into()]].concat()
    };
    let streams = streams.iter().flat_map(|&(kind, pid)| [vec![kind], entry(pid)].concat());
    entry(0x100).into_iter().chain(streams).collect()
}

fn pmt(program: u16, listed: &[(u8, u16)]) -> (u16, Vec<u8>) {
    (0x1000 + program, section(2, program, [CURRENT, 0, 0], &streams(listed, 0)))
}

/// Packs `sections` back to back, as a multiplexer that wastes no room does.
fn packets(pid: u16, sections: &[Vec<u8>]) -> Vec<[u8; PACKET]> {
    let starts: Vec<_> =
        (0..sections.len()).map(|count| sections[..count].concat().len()).collect();
    let (bytes, mut at, mut packets) = (sections.concat(), 0, Vec::new());
    while at < bytes.len() {
        let pointer =
            starts.iter().filter_map(|start| start.checked_sub(at)).find(|&it| it < PACKET - 4);
        let [high, low] = (u16::from(pointer.is_some()) << 14 | pid).to_be_bytes();
        let mut packet = vec![0x47, high, low, 0x10];
        packet.extend(pointer.map(|it| it as u8));
        let taken = (PACKET - packet.len()).min(bytes.len() - at);
        packet.extend(&bytes[at..][..taken]);
        packet.resize(PACKET, 0xff);
        packets.extend(packet.first_chunk());
        at += taken;
    }
    packets
}

fn with_guide(test: impl FnOnce(&mut Guide)) {
    let address = Ipv4Addr::LOCALHOST.into();
    test(Guides::default().open(Time::ZERO, StreamKey::new(address, address, 1)).unwrap());
}

/// Gives `guide` a section, and returns the PIDs that the data plane is to be given afterwards.
fn read(guide: &mut Guide, (pid, section): (u16, Vec<u8>)) -> Option<Vec<u16>> {
    packets(pid, &[section]).iter().for_each(|packet| guide.handle_packet(packet).unwrap());
    Some(guide.video_pids(Time::ZERO, None)?.iter().map(|(pid, _)| pid).collect())
}

#[test]
fn videos_are_listed_once_both_tables_have_come_and_follow_their_changes() {
    with_guide(|guide| {
        assert_eq!(read(guide, pmt(1, &[(AAC, 0x101), (H264, 0x100)])), None);
        assert_eq!(read(guide, pat(&[0, 1, 2])), Some(vec![0x100]));
        assert_eq!(read(guide, pmt(2, &[(2, 0x200)])), Some(vec![0x100, 0x200]));
        assert_eq!(read(guide, pmt(1, &[(H265, 0x110)])), Some(vec![0x110, 0x200]));
        let videos: Vec<_> = guide.videos().map(|it| (it.program, it.standard)).collect();
        assert_eq!(videos, [(1, Standard::H265), (2, Standard::MPEG2)]);
        assert_eq!(read(guide, pat(&[1])), Some(vec![0x110]));
        assert_eq!(read(guide, pmt(1, &[(AAC, 0x110)])), Some(vec![]));
    });
}

#[test]
fn a_pat_may_have_several_sections_and_a_table_that_is_not_in_force_is_ignored() {
    with_guide(|guide| {
        for program in [1, 2] {
            read(
                guide,
                (PAT_PID, section(0, 1, [CURRENT, program as u8 - 1, 1], &listing(&[program]))),
            );
            read(guide, pmt(program, &[(H264, 0x100 * program)]));
        }
        let next = section(2, 1, [CURRENT - 1, 0, 0], &streams(&[], 0));
        assert_eq!(read(guide, (0x1001, next)), Some(vec![0x100, 0x200]));
    });
}

#[test]
fn a_damaged_table_is_named_and_changes_nothing() {
    with_guide(|guide| {
        read(guide, pat(&[1]));
        read(guide, pmt(1, &[(H264, 0x100)]));
        let (pid, mut damaged) = pmt(1, &[(H264, 0x200)]);
        damaged[14] ^= 1;
        let error = guide.handle_packet(&packets(pid, &[damaged])[0]).unwrap_err();
        assert!(error.to_string().contains("CRC"), "{error}");
        assert_eq!(read(guide, pat(&[1])), Some(vec![0x100]));
    });
}

#[test]
fn the_videos_that_an_earlier_controller_has_listed_stay_until_all_tables_have_had_time_to_come() {
    with_guide(|guide| {
        let inherited: VideoPids =
            [0x100, 0x200].map(|pid| (pid, Standard::H264)).into_iter().collect();
        read(guide, pat(&[1, 2]));
        read(guide, pmt(1, &[(H264, 0x100)]));
        let count_after = |seconds| {
            guide
                .video_pids(Time::ZERO + Duration::from_secs(seconds), Some(inherited))
                .unwrap()
                .iter()
                .count()
        };
        assert_eq!([1, 4].map(count_after), [2, 1]);
    });
}

proptest! {
    #[test]
    fn pmts_of_any_length_are_read_however_they_lie_in_their_packets(lengths in vec(0..300_u16, 1..8)) {
        let programs: Vec<u16> = (1..=lengths.len() as u16).collect();
        let shared_pid = programs.iter().flat_map(|&it| [it, 0xf000]).flat_map(u16::to_be_bytes);
        let pmt = |(&program, &length)| {
            section(2, program, [CURRENT, 0, 0], &streams(&[(AAC, 0x50), (H264, 0x100 + program)], length))
        };
        with_guide(|guide| {
            read(guide, (PAT_PID, section(0, 1, [CURRENT, 0, 0], &shared_pid.collect::<Vec<_>>())));
            for packet in packets(0x1000, &programs.iter().zip(&lengths).map(pmt).collect::<Vec<_>>()) {
                guide.handle_packet(&packet).unwrap();
            }
            assert_eq!(guide.videos().map(|it| it.pid - 0x100).collect::<Vec<_>>(), programs);
        });
    }

    /// The bodies have a right CRC, so that they reach the parser.
    #[test]
    fn no_body_makes_a_section_list_more_videos_than_it_has_room_for(body in vec(any::<u8>(), 0..400)) {
        with_guide(|guide| {
            for (pid, section) in [(PAT_PID, section(0, 1, [CURRENT, 0, 0], &body)), pat(&[1]), (0x1001, section(2, 1, [CURRENT, 0, 0], &body))] {
                packets(pid, &[section]).iter().for_each(|packet| _ = guide.handle_packet(packet));
            }
            assert!(guide.videos().count() <= body.len() / 5);
        });
    }
}
