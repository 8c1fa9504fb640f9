//! Code as it was written against release 0.1.0, which has to compile and to behave as it did then.

#![expect(deprecated, reason = "the deprecated names are what is tested")]

use std::net::{IpAddr, Ipv4Addr};

use router_common::layered::{Layer, StreamKey};
use router_common::repair::{Sequence, Tsi};
use router_common::units::Rate;
use router_common::wire::pgm::{KIND, kind};
use router_protocols::layered::{self, Announcement, Plan};
use router_protocols::membership::{self, Change, Record};
use router_protocols::repair::wire::{Body, List, Options, Packet};
use router_protocols::{Malformed, quality};

const HOST: IpAddr = IpAddr::V4(Ipv4Addr::new(10, 0, 0, 2));
const GROUP: IpAddr = IpAddr::V4(Ipv4Addr::new(239, 1, 1, 1));

#[test]
fn each_pgm_variant_is_written_as_its_type_and_read_back_under_its_released_name() {
    let (number, trail, lead) = (Sequence(1), Sequence(2), Sequence(3));
    let list = List { numbers: vec![number, lead], source: HOST, group: GROUP };
    for (body, code) in [
        (Body::Path { number, trail, lead, path: HOST }, kind::SPM),
        (Body::Data { is_repair: true, number, trail, payload: b"data" }, kind::RDATA),
        (Body::Nak(list.clone()), kind::NAK),
        (Body::Confirmation(list), kind::NCF),
        (Body::PathRequest, kind::SPMR),
        (Body::Probe, kind::POLR),
        (Body::Poll(b"offer"), kind::POLL),
        (Body::Response(b"status"), kind::POLR),
        (Body::Ack { newest: lead, received: 5 }, kind::ACK),
    ] {
        let tsi = Tsi { id: *b"source", port: 9 };
        let packet = Packet { tsi, port: 5555, body, options: Options::default() };
        let bytes = packet.encode();
        assert_eq!((bytes[KIND], Packet::decode(&bytes)), (code, Ok(packet)));
    }
}

#[test]
fn every_decoder_fails_with_malformed() {
    assert_eq!(Packet::decode(b"x"), Err(Malformed));
    assert_eq!(layered::Message::decode(b"x"), Err(Malformed));
    assert_eq!(membership::wire::decode(b"x", false), Err(Malformed));
    assert_eq!(quality::Notice::decode(b"x"), Err(Malformed));
    assert_eq!(quality::Statement::decode(b"x"), Err(Malformed));
    assert_eq!(quality::rtp::Header::decode(b"x"), Err(Malformed));
}

#[test]
fn structs_are_built_from_their_released_names_and_fields() -> Result<(), Malformed> {
    use router_protocols::layered::BadPlan::Layers;
    assert_eq!(Plan::new(Vec::new(), 1000), Err(Layers));

    let announcement = Announcement {
        previous_hop: None,
        top: Layer::BASE,
        available: Layer::BASE,
        marked: false,
        referenced: 1,
        rates: [Rate::ZERO; Layer::COUNT],
    };
    let stream = StreamKey::new(HOST.into(), GROUP.into(), 5004);
    let message = layered::Message::Announcement(stream, announcement);
    assert_eq!(layered::Message::decode(&message.encode())?, message);

    let record = Record { group: GROUP, change: Change::ToExclude, sources: [].into() };
    let report = [0x22, 0, 0, 0, 0, 0, 0, 1, 4, 0, 0, 0, 239, 1, 1, 1];
    assert_eq!(
        membership::wire::decode(&report, false)?,
        membership::Message::Report(vec![record])
    );
    Ok(())
}
