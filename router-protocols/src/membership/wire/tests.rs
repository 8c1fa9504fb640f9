use proptest::prelude::*;

use super::*;
use crate::frame::Payload;
use crate::parse::complaint;

fn read(frame: &[u8]) -> Option<Message> {
    let received = frame::parse(frame)?;
    let Payload::Membership(bytes) = received.payload else { return None };
    parse(bytes, received.from.is_ipv6()).ok()
}

#[test]
fn a_long_report_is_split_without_losing_a_record_and_a_bad_checksum_is_refused() {
    for (from, group, fitting) in [("10.0.0.1", "239.1.1.1", 100), ("fe80::1", "ff3e::1", 33)] {
        let (from, group): (IpAddr, _) = (from.parse().unwrap(), group.parse().unwrap());
        let records =
            vec![GroupRecord { group, change: Change::IsInclude, sources: [from].into() }; 250];
        let mut frames = frames(&Message::Report(records.clone()), [2; 6], from);
        let expected = records.chunks(fitting).map(|part| Some(Message::Report(part.to_vec())));
        assert!(frames.iter().map(|frame| read(frame)).eq(expected));
        *frames[0].last_mut().unwrap() ^= 1;
        assert_eq!(read(&frames[0]), None);
    }
}

#[test]
fn a_querys_time_is_read_in_both_forms() {
    let igmp = |code| [0x11, code, 0, 0, 0, 0, 0, 0, 2, 125, 0, 0].to_vec();
    let mld = |code: u16| [&[130, 0, 0, 0][..], &code.to_be_bytes(), &[0; 22]].concat();
    for (bytes, is_ipv6, millis) in [
        (igmp(100), false, 10_000),
        (igmp(0x91), false, 27_200),
        (mld(10_000), true, 10_000),
        (mld(0x9001), true, 65_552),
    ] {
        let Ok(Message::Query(query)) = parse(&bytes, is_ipv6) else { panic!("{bytes:?}") };
        assert_eq!(query.max_response.as_millis(), millis);
    }
}

#[test]
fn a_long_source_list_is_split_unless_it_excludes() {
    for (from, group, fitting) in [("10.0.0.1", "232.1.1.1", 298), ("fe80::1", "ff3e::1", 73)] {
        let (from, group): (IpAddr, IpAddr) = (from.parse().unwrap(), group.parse().unwrap());
        let source = |number: u32| match from {
            IpAddr::V4(_) => IpAddr::from(number.to_be_bytes()),
            IpAddr::V6(_) => IpAddr::from(u128::from(number).to_be_bytes()),
        };
        let record = |change, numbers: std::ops::Range<u32>| {
            Message::Report(vec![GroupRecord {
                group,
                change,
                sources: numbers.map(source).collect(),
            }])
        };
        let sent = |change| -> Vec<_> {
            frames(&record(change, 0..fitting + 9), [2; 6], from)
                .iter()
                .filter_map(|it| read(it))
                .collect()
        };
        let rest = record(Change::Allow, fitting..fitting + 9);
        assert_eq!(sent(Change::ToInclude), [record(Change::ToInclude, 0..fitting), rest]);
        assert_eq!(sent(Change::IsExclude), [record(Change::IsExclude, 0..fitting)]);
    }
}

#[test]
fn a_query_is_written_in_its_version_and_states_its_timers() {
    let query = |legacy| {
        Message::Query(Query { group: None, max_response: Duration::from_secs(20), legacy })
    };
    let query_interval = Some(Duration::from_secs(300));
    for (version, bytes) in [
        (Version::WithoutLeaves, &[0x11, 0, 0, 0, 0, 0, 0, 0][..]),
        (Version::WithoutSources, &[0x11, 200, 0, 0, 0, 0, 0, 0]),
        // 0x89 stands for 200 tenths of a second, and 0x93 for 304 seconds.
        (Version::WithSources, &[0x11, 0x89, 0, 0, 0, 0, 0, 0, 2, 0x93, 0, 0]),
    ] {
        let parameters = Parameters { version, robustness: None, query_interval };
        assert_eq!(encode(&query(version != Version::WithSources), parameters, false)[0].1, bytes);
        assert_eq!(parse_packet(bytes, false).unwrap().1.version, version);
    }
    assert!(parse(&[0x11, 100, 0, 0, 0, 0, 0, 0, 2, 125], false).is_err(), "RFC 3376 §7.1");
}

#[test]
fn an_error_names_the_protocol_the_field_and_the_fault() {
    let two_sources = [0x22, 0, 0, 0, 0, 0, 0, 1, 1, 0, 0, 2, 239, 1, 1, 1, 10, 0, 0, 1];
    assert_eq!(
        complaint(parse(&two_sources, false)),
        "bad IGMP message: source address: is cut short"
    );
    assert_eq!(
        complaint(parse(&[0x13; 8], false)),
        "bad IGMP message: type: is not one that this weir knows"
    );
    assert_eq!(complaint(parse(&[131; 23], true)), "bad MLD message: group address: is cut short");
}

proptest! {
    #[test]
    fn what_is_decoded_is_never_larger_than_what_came(
        kind in prop::sample::select(&[0x11, 0x16, 0x17, 0x22, 130, 131, 132, 143][..]),
        body in prop::collection::vec(prop_oneof![3 => 0..3_u8, 1 => any::<u8>()], 0..100),
    ) {
        let (bytes, is_ipv6) = ([&[kind, 0x9f, 0, 0][..], &body].concat(), kind > 0x80);
        if let Ok(message) = parse(&bytes, is_ipv6) {
            let size: usize = encode(&message, Parameters::default(), is_ipv6).iter().map(|(_, bytes)| bytes.len()).sum();
            prop_assert!(size <= bytes.len().next_multiple_of(4));
        }
    }
}
