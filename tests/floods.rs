//! What one host below can do to a router, and to a stream on another interface.

use anyhow::Result;
use router_common::layered::SIGNALLING_PORT;
use router_common::repair::{Sequence, Tsi};
use router_protocols::frame;
use router_protocols::quality::rtp::Header;
use router_protocols::repair::packet::{Body, Options, Packet};
use router_sim::hostile::mutate;
use testbed::layered::{self, Receiver, unix_time};
use testbed::video_job::GROUP;
use testbed::{Bench, wait_until};

use crate::support::{STAR, announce, binary, joins, star_config, start};

const TABLES: &str = r#"stream = [{ group = "239.1.0.0/16", layers = "frame-marking" }]
    reliable = [{ group = "239.2.2.2", port = 5555 }]"#;
/// The number of packets of each kind in one round of the flood.
const EACH: u16 = 4000;

/// Floods the router from the node `left` with new streams, new PGM sessions, joins, and both sound
/// and damaged requests to stop the victim's stream.
fn flood(bench: &Bench, round: u16) -> Result<()> {
    let (tap, mut random) = (bench.tap("left", "eth0")?, fastrand::Rng::with_seed(round.into()));
    let rtp = Header { ssrc: 1, sequence: 1, timestamp: 1, is_last: true, statement: None }
        .encode(b"data");
    let mapped = |address: [u8; 4]| std::net::Ipv4Addr::from(address).to_ipv6_mapped().octets();
    let stop =
        [&b"weir\x01\x03\x13\x8c"[..], &mapped([10, 0, 0, 2]), &mapped(GROUP.ip().octets()), &[2]]
            .concat();
    for number in round * EACH + 1..=(round + 1) * EACH {
        let body = Body::Data {
            is_repair: false,
            number: Sequence(1),
            trail: Sequence(0),
            payload: b"data",
        };
        let pgm = Packet {
            tsi: Tsi { id: *b"forged", port: number },
            port: 1,
            body,
            options: Options::default(),
        };
        let mut request = stop.clone();
        mutate(&mut request, &mut random);
        let from = ([10, 0, 1, random.u8(2..255)], 4000).into();
        for (to, payload) in [
            (([239, 1, 9, 9], number), &rtp),
            (([239, 2, 2, 2], 5555), &pgm.encode()),
            (([10, 0, 1 + number as u8 % 2, 1], SIGNALLING_PORT), &request),
        ] {
            tap.send(&frame::udp([2; 6], from, to.into(), payload).unwrap_or_default())?;
        }
        std::thread::sleep(std::time::Duration::from_micros(200));
    }
    let first = 20_000 * u32::from(round);
    announce(bench, "left", "eth0", [10, 0, 1, 2], &joins(first..first + 20_000))
}

#[test]
fn floods_of_joins_sources_and_forged_requests_are_capped_and_leave_another_link_alone()
-> Result<()> {
    let bench = Bench::with(STAR)?;
    let weir = start(&bench, "router", &star_config(TABLES))?;
    let victim = Receiver::start(&bench, "right", binary(), GROUP, "")?;
    let _sender = layered::send(&bench, "above", binary(), GROUP, "")?;
    wait_until("the receiver to have climbed", || {
        let top = victim.lately().layers[4];
        Ok(top.received > 150 && top.thinned == 0)
    })?;
    let since = unix_time();
    let mut memory = Vec::new();
    for round in 0..3 {
        flood(&bench, round)?;
        let refused = 20_000 * u64::from(round) + 1000;
        wait_until("the joins to be read", || {
            Ok(weir.interface("down0")?["refused_joins"].as_u64() > Some(refused))
        })?;
        memory.push(weir.memory()?);
    }
    assert!(memory[2] < memory[0] + (8 << 20) && memory[2] < 100 << 20, "{memory:?}");
    assert!(weir.show("streams")?.len() <= 1025 && weir.show("repair")?.len() <= 256);
    wait_until("the warnings", || {
        Ok(["refused_joins", "table_full"].iter().all(|it| weir.log().contains(it)))
    })?;
    let during = victim.trace().over(since..unix_time());
    assert!(during.lost == 0 && during.layers.iter().all(|layer| layer.thinned == 0), "{during:?}");
    deliver_anew(&bench)
}

/// Checks that the router still has room for a new stream, by having it thinned for a new member.
fn deliver_anew(bench: &Bench) -> Result<()> {
    let receiver = Receiver::start(bench, "right", binary(), "239.1.1.2:5004", "--max-layer 2")?;
    let _sender = layered::send(bench, "above", binary(), "239.1.1.2:5004", "")?;
    wait_until("two layers", || {
        let lately = receiver.lately();
        Ok(lately.layers[1].received > 15 && lately.layers[4].received == 0)
    })
}
