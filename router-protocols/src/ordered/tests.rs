use std::net::SocketAddr;
use std::time::Duration;

use proptest::prelude::*;
use router_common::units::Time;

use super::journal::{Segment, header};
use super::log::{Entry, Message};
use super::packet::{Ack, Grant, LEFT, Packet, Request};
use super::report::{LossCount, LossReport};
use super::revision::Revision;
use super::*;
use crate::parse::{complaint, edited};

const HOST: SocketAddr = SocketAddr::new(std::net::IpAddr::V4(std::net::Ipv4Addr::LOCALHOST), 9);

fn site(name: &str, port: u16, domain: &str) -> Site {
    Site {
        name: name.into(),
        address: SocketAddr::new(HOST.ip(), port),
        domain: domain.into(),
        parent: None,
    }
}

fn group(sites: &[Site]) -> Group {
    Group::new("239.4.4.4:7000".parse().unwrap(), sites.into()).unwrap()
}

fn two_domains() -> Group {
    group(&[site("a", 1, "east"), site("b", 2, "west"), site("c", 3, "west")])
}

#[test]
fn only_the_same_group_and_key_open_a_packet() {
    let (keyed, packet) = (two_domains().with_key(b"secret"), Packet::Alive { server: 2 });
    let mut sealed = keyed.seal(&packet);
    assert_eq!(keyed.open(&sealed), Ok(packet));
    assert_eq!(two_domains().with_key(b"other").open(&sealed), Err(Rejected::WrongKey.into()));
    assert_eq!(two_domains().open(&sealed), Err(Rejected::OtherGroup.into()));
    assert_eq!(
        group(&[site("a", 1, "east")]).with_key(b"secret").open(&sealed),
        Err(Rejected::OtherGroup.into())
    );
    sealed[12] ^= 1;
    assert_eq!(keyed.open(&sealed), Err(Rejected::WrongKey.into()));
    assert!(!format!("{keyed:?}").contains("key"));
}

#[test]
fn a_server_and_a_member_name_the_fault_of_a_packet_that_they_cannot_read() {
    let repair = two_domains().seal(&Packet::Repair { domain: 1, number: 7, entry: Entry::Void });
    let mut server = Server::new(Time::ZERO, two_domains(), 2, None).unwrap();
    let mut member = Member::new(Time::ZERO, two_domains(), MemberConfig::new(0, 1));
    for (bytes, fault) in [
        (edited(&repair, 4, 2), "version: is not one that this weir knows"),
        (edited(&repair, 5, 1), "kind: is that of another of weir's protocols"),
        (edited(&repair, 11, 12), "type: is not one that this weir knows"),
        (edited(&repair, 12, 2), "domain: is not one of the group's"),
        (edited(&repair, 13, 0x40), "number: is above 2^62"),
        (repair[..repair.len() - 1].to_vec(), "round: is cut short"),
    ] {
        assert_eq!(server.handle_packet(Time::ZERO, HOST, &bytes), Err(Rejected::Malformed));
        assert_eq!(
            server.parse_error().unwrap().to_string(),
            format!("bad ordered packet: {fault}")
        );
        member.handle_packet(Time::ZERO, &bytes);
        assert_eq!(member.parse_error(), server.parse_error());
    }
}

#[test]
fn each_domain_gives_up_in_proportion_to_its_losses() {
    let domains =
        [(100, 0), (200, 10), (100, 10)].map(|(sent, lost)| LossCount { sent, lost }).into();
    let report = LossReport { id: 1, round_trip: Duration::ZERO, domains };
    // Four fifths of the 380 that got through stay, so the two give up 48 each.
    assert_eq!(
        [0, 1, 2].map(|domain| (1e4 * report.ratio(domain)).round()),
        [10_000.0, 7600.0, 5200.0]
    );
}

#[test]
fn a_journal_opens_wherever_its_last_record_is_cut_and_not_when_damaged_before_that() {
    let kept = Entry::Kept(
        Round(3),
        Message { sender: 999, bytes: "text".into(), is_first: true, is_last: true },
    );
    let records = [(5, 5), (5, 7), (6, 9)].map(|(trail, first)| Segment {
        ceiling: Round(first),
        trail,
        first,
        entries: vec![kept.clone(), Entry::Void],
    });
    let (mut bytes, mut ends) = (header("east", false), Vec::new());
    for record in &records {
        record.encode(&mut bytes);
        ends.push(bytes.len());
    }
    let restore = |bytes: &[u8]| {
        Segment::restore("east", bytes).map(|it| (it.ceiling.0, it.first, it.entries.len()))
    };
    assert_eq!(restore(&bytes), Ok((9, 6, 5)));
    (ends[1]..ends[2]).for_each(|end| assert_eq!(restore(&bytes[..end]), Ok((7, 5, 4))));
    assert_eq!(Segment::restore("west", &bytes), Err(BadJournal::OtherDomain));
    for (at, error) in [
        (0, BadJournal::Foreign),
        (11, BadJournal::Newer(3)),
        (ends[0] - 1, BadJournal::Damaged),
        (ends[1] - 1, BadJournal::Damaged),
    ] {
        let mut bytes = bytes.clone();
        bytes[at] ^= 2;
        assert_eq!(restore(&bytes), Err(error));
    }
    assert_eq!(check_journal(&bytes), Ok(()));
    for (bytes, fault) in [
        (bytes[..ends[0] - 1].to_vec(), "record: is cut short"),
        (edited(&bytes, ends[1] - 1, 1), "record checksum: does not match the content"),
        (
            [&bytes[..ends[0]], &bytes[ends[1]..]].concat(),
            "first number: does not follow on the record before",
        ),
    ] {
        assert_eq!(restore(&bytes), Err(BadJournal::Damaged));
        assert_eq!(
            complaint(check_journal(&bytes)),
            format!("bad sequence server's state: {fault}")
        );
    }
}

#[test]
fn a_restarted_sequence_server_issues_no_number_again_and_sends_nothing_before_it_has_stored() {
    let (group, mut disk, mut highest) = (two_domains(), None::<Vec<u8>>, 0);
    for life in 0..3 {
        // The clock is of no help here.
        let mut server = Server::new(Time(1 << 30), group.clone(), 0, disk.as_deref()).unwrap();
        for member in 1000..1100 {
            let request = Request {
                member,
                request: 1,
                count: 64,
                timeout: Duration::ZERO,
                is_backlogged: false,
            };
            server
                .handle_packet(Time(1 << 30), HOST, &group.seal(&Packet::Request(request)))
                .unwrap();
        }
        server.handle_timeout(Time(1 << 30));
        assert_eq!(server.poll_transmit(), None);
        let Some(Write::Replace(bytes)) = server.poll_write() else { panic!("nothing is stored") };
        disk = Some(bytes);
        let mut grants = 0;
        while let Some((_, bytes)) = server.poll_transmit() {
            if let Ok(Packet::Grant(Grant { first, count, .. })) = group.open(&bytes) {
                assert!(first > highest, "in life {life}");
                (highest, grants) = (first + u64::from(count) - 1, grants + 1);
            }
        }
        assert_eq!(grants, 16);
    }
}

/// One server and one member, on a network without delay or loss.
struct Pair {
    group: Group,
    server: Server,
    member: Member,
    now: Time,
    disk: Vec<u8>,
}

impl Pair {
    fn joined() -> Self {
        let (group, now) = (group(&[site("a", 1, "main")]), Time(1 << 30));
        let server = Server::new(now, group.clone(), 0, None).unwrap();
        let member = Member::new(now, group.clone(), MemberConfig::new(999, 0));
        let mut pair = Self { group, server, member, now, disk: Vec::new() };
        pair.run();
        pair
    }

    /// Runs for a second. Returns how many messages each data packet had, and the deliveries.
    fn run(&mut self) -> (Vec<usize>, Vec<Delivery>) {
        let (mut packets, mut deliveries) = (Vec::new(), Vec::new());
        for _ in 0..1000 {
            self.now += Duration::from_millis(1);
            self.member.handle_timeout(self.now);
            while let Some((_, bytes)) = self.member.poll_transmit() {
                if let Ok(Packet::Data(data)) = self.group.open(&bytes) {
                    packets.push(data.messages.len());
                }
                self.server.handle_packet(self.now, HOST, &bytes).unwrap();
            }
            self.server.handle_timeout(self.now);
            while let Some(write) = self.server.poll_write() {
                match write {
                    Write::Append(bytes) => self.disk.extend(bytes),
                    Write::Replace(bytes) => self.disk = bytes,
                }
            }
            while let Some((_, bytes)) = self.server.poll_transmit() {
                self.member.handle_packet(self.now, &bytes);
            }
            deliveries.extend(std::iter::from_fn(|| self.member.poll_delivery().unwrap()));
        }
        (packets, deliveries)
    }

    fn send(&mut self, count: usize, size: usize) -> (Vec<usize>, usize) {
        assert!((0..count).all(|_| self.member.push(vec![7; size].into())));
        let (packets, deliveries) = self.run();
        assert!(deliveries.iter().all(|it| it.bytes.len() == size));
        (packets, deliveries.len())
    }

    /// Gives the server an ACK as release 0.1.0 writes it, without the last byte.
    fn hear_released_member(&mut self, needs: Number) {
        let ack = Ack {
            author: 555,
            clock: 1,
            needs: vec![needs],
            report: None,
            revision: Revision::OWN,
        };
        let bytes = self.group.seal(&Packet::Ack(ack));
        self.server.handle_packet(self.now, HOST, &bytes[..bytes.len() - 1]).unwrap();
        self.run();
    }
}

#[test]
fn messages_share_packets_and_have_parts_only_while_no_released_node_is_in_the_group() {
    let mut pair = Pair::joined();
    assert_eq!(pair.send(25, 100), (vec![11, 11, 3], 25));
    pair.hear_released_member(1);
    assert_eq!(pair.member.longest_message(), Some(MAX_PART));
    assert_eq!(pair.send(3, 100), (vec![1; 3], 3));
    assert_eq!(pair.send(1, 3000), (vec![], 0));
    assert_eq!((pair.member.trouble(pair.now), pair.disk[11]), (Some(Trouble::OldRelease), 1));
    pair.hear_released_member(LEFT);
    assert_eq!((pair.member.unconfirmed(), pair.disk[11]), (0, 2), "the state has a new version");
    assert!(Server::new(pair.now, pair.group, 0, Some(&pair.disk)).is_ok());
}

/// A packet of any kind, whose words are mostly small or extreme.
fn any_packet() -> impl Strategy<Value = Vec<u8>> {
    let word = prop_oneof![0..40_u64, Just(1 << 62), any::<u64>()]
        .prop_map(|it| it.to_be_bytes().to_vec());
    let part = prop_oneof![4 => word, 1 => (0..3_u8).prop_map(|byte| vec![byte])];
    (1..=11_u8, 0..3_usize, prop::collection::vec(part, 0..14)).prop_map(|(kind, bytes, parts)| {
        let envelope = two_domains().seal(&Packet::Alive { server: 0 });
        [&envelope[..11], &[kind, 1, 1][..=bytes], &parts.concat(), &[0; 30]].concat()
    })
}

proptest! {
    #[test]
    fn a_packet_that_is_read_is_written_the_same(bytes in any_packet()) {
        let group = two_domains();
        if let Ok(packet) = group.open(&bytes) {
            prop_assert_eq!(group.open(&group.seal(&packet)), Ok(packet));
        }
    }

    #[test]
    fn no_packets_cause_a_panic_or_a_flood(packets in prop::collection::vec(any_packet(), 0..60)) {
        let mut now = Time::ZERO;
        let mut member = Member::new(now, two_domains(), MemberConfig::new(0, 1));
        let mut servers = [0, 2].map(|own| Server::new(now, two_domains(), own, None).unwrap());
        for bytes in packets {
            now += Duration::from_millis(70);
            member.handle_packet(now, &bytes);
            let _ = (member.push("text".into()), member.poll_delivery());
            member.handle_timeout(now);
            prop_assert!(std::iter::from_fn(|| member.poll_transmit()).count() < 100);
            for server in &mut servers {
                let _ = server.handle_packet(now, HOST, &bytes);
                server.handle_timeout(now);
                while server.poll_write().is_some() {}
                prop_assert!(std::iter::from_fn(|| server.poll_transmit()).count() < 300);
            }
        }
    }
}
