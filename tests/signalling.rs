//! Several routers: unwanted layers stop at the highest one that can stop them.

use std::net::SocketAddrV4;
use std::time::Instant;

use anyhow::Result;
use router_sim::layered::Scenario;
use testbed::layered::{self, Receiver};
use testbed::video_job::{self, GROUP};
use testbed::{Bench, Codec, Urgency, Weir, wait_until};

use crate::support::{binary, measure, start};
use crate::video::{assert_clean, clip};

/// Returns a config with `up0` upstream, followed by the inline tables in `downstream`.
fn config(layers: &str, downstream: &str) -> String {
    format!(
        r#"forwarding = "xdp"
        interface = [{{ name = "up0", upstream = true }}, {downstream}]
        stream = [{{ group = "239.1.0.0/16", port = 5004, layers = "{layers}" }}]"#
    )
}

fn wait_for_limit(weir: &Weir<'_>, group: SocketAddrV4, interface: &str, layer: u8) -> Result<()> {
    wait_until(&format!("{layer} layers of {group} on {interface}"), || {
        let output = weir.output(&group.ip().to_string(), interface)?;
        Ok(output["forwarded_layer"] == layer && output["next_layer_share"] == 0.0)
    })
}

fn wait_for_top(receiver: &Receiver, layer: u8) -> Result<()> {
    wait_until(&format!("layers up to {layer}"), || {
        Ok(receiver.lately().top().is_some_and(|top| top.0 == layer))
    })
}

/// ```text
/// source - top ==trunk== middle - bottom - wire - leaf     (stream A)
///           |              |
///        sibling (A)     other (B)
/// ```
#[test]
fn a_narrow_leaf_empties_the_links_above_it_with_a_fifth_of_all_signalling_lost() -> Result<()> {
    Urgency::Timely.adopt()?;
    let bench = Bench::with(
        "link top:up0=10.0.0.1/24 source:eth0=10.0.0.2/24
         link top:down0=10.0.1.1/24 trunk:in
         link top:down1=10.0.2.1/24 sibling:eth0=10.0.2.2/24
         link trunk:out middle:up0=10.0.1.2/24
         link middle:down0=10.0.3.1/24 lower:in
         link middle:down1=10.0.4.1/24 other:eth0=10.0.4.2/24
         link lower:out bottom:up0=10.0.3.2/24
         link bottom:down0=10.0.5.1/24 wire:in
         link wire:out leaf:eth0=10.0.5.2/24
         bridge trunk in out
         bridge lower in out
         bridge wire in out
         shape trunk:out 2400 500",
    )?;
    for wire in ["trunk", "lower", "wire"] {
        bench.filter(wire, "forward", "udp dport 5447 numgen random mod 5 0 counter drop")?;
    }
    let router = |node, downstream| start(&bench, node, &config("frame-marking", downstream));
    let top = router(
        "top",
        r#"{ name = "down0", rate = "2400kbit", buffer = "500ms" }, { name = "down1" }"#,
    )?;
    let middle = router("middle", r#"{ name = "down0" }, { name = "down1" }"#)?;
    let bottom = router("bottom", r#"{ name = "down0", rate = "5mbit", buffer = "500ms" }"#)?;
    let (a, b) = (Scenario::group(0), Scenario::group(1));
    let receive = |node, group| Receiver::start(&bench, node, binary(), group, "");
    let (leaf, sibling, other) =
        (receive("leaf", a)?, receive("sibling", a)?, receive("other", b)?);
    let _senders = [
        layered::send(&bench, "source", binary(), a, "")?,
        layered::send(&bench, "source", binary(), b, "")?,
    ];
    let shared_equally = || {
        // Half of the trunk holds four layers of a stream, and part of the fifth.
        for (group, receiver) in [(a, &leaf), (b, &other)] {
            wait_until("the trunk to be shared", || {
                Ok(top.output(&group.ip().to_string(), "down0")?["forwarded_layer"] == 4)
            })?;
            wait_for_top(receiver, 5)?;
        }
        for receiver in [&leaf, &other] {
            let rate = measure(receiver, 1.0..4.0)?.rate();
            assert!((1_050_000..1_350_000).contains(&rate.0), "{rate}");
        }
        anyhow::Ok(())
    };
    shared_equally()?;

    bench.script("bench.sh", "shape wire:out 300 500")?;
    bottom.ask("set rate down0 300kbit")?;
    wait_for_limit(&middle, a, "down0", 3)?;
    wait_for_limit(&top, a, "down0", 3)?;
    wait_for_limit(&top, b, "down0", 5)?;
    wait_for_top(&leaf, 3)?;
    let bytes = || bench.device_counter("bottom", "up0", "rx", "bytes");
    let (before, start) = (bytes()?, Instant::now());
    let of_b = measure(&other, 1.0..4.0)?;
    let lower_link = (bytes()? - before) as f64 * 8.0 / start.elapsed().as_secs_f64();
    assert!(lower_link < 450e3, "layers 4 and 5 of A have left the lower link: {lower_link}");
    assert!(of_b.rate().0 > 1_550_000, "with A at 400 kbit/s, all of B fits the trunk: {of_b:?}");

    bench.script("bench.sh", "shape wire:out 5000 500")?;
    bottom.ask("set rate down0 5mbit")?;
    shared_equally()?;
    let after_its_climb =
        sibling.trace().0.iter().position(|(_, it)| it.layers[4].received > 0).unwrap_or(0) + 60;
    let reports = sibling.trace().0.split_off(after_its_climb);
    assert!(
        reports
            .iter()
            .all(|(_, it)| it.lost == 0 && it.layers.iter().all(|layer| layer.thinned == 0))
    );
    assert!(sibling.lately().layers[4].received > 0);
    assert!(!bench.run("trunk", "nft list ruleset")?.contains("packets 0 "), "signalling was lost");
    Ok(())
}

#[test]
fn on_a_shared_link_the_most_demanding_wins_and_requests_expire() -> Result<()> {
    let bench = Bench::with(
        "link router:up0=10.0.0.1/24 source:eth0=10.0.0.2/24
         link router:down0=10.0.1.1/24 lan:in
         link lan:a modest:eth0=10.0.1.2/24
         link lan:b keen:eth0=10.0.1.3/24
         link lan:c stock:eth0=10.0.1.4/24
         bridge lan in a b c",
    )?;
    let weir = start(&bench, "router", &config("frame-marking", r#"{ name = "down0" }"#))?;
    let _sender = layered::send(&bench, "source", binary(), GROUP, "")?;
    let modest = Receiver::start(&bench, "modest", binary(), GROUP, "--max-layer 2")?;
    wait_for_limit(&weir, GROUP, "down0", 2)?;
    let keen = Receiver::start(&bench, "keen", binary(), GROUP, "--max-layer 4")?;
    wait_for_top(&keen, 4)?;
    let stock = bench.member("stock", GROUP, None)?;
    wait_for_limit(&weir, GROUP, "down0", 5)?;
    drop((stock, keen));
    wait_for_limit(&weir, GROUP, "down0", 2)?;
    wait_for_top(&modest, 2)
}

/// A weir without streams stands in for the plain router.
#[test]
fn signalling_crosses_a_plain_router_where_the_config_allows() -> Result<()> {
    Urgency::Timely.adopt()?;
    let bench = Bench::with(
        "link top:up0=10.0.0.1/24 source:eth0=10.0.0.2/24
         link top:down0=10.0.1.1/24 plain:up0=10.0.1.2/24
         link plain:down0=10.0.2.1/24 leaf:eth0=10.0.2.2/24",
    )?;
    bench.run("plain", "sysctl net.ipv4.ip_forward=1")?;
    bench.run("leaf", "ip route add 10.0.1.0/24 via 10.0.2.1")?;
    let _plain = start(
        &bench,
        "plain",
        r#"interface = [{ name = "up0", upstream = true }, { name = "down0" }]"#,
    )?;
    let _sender = layered::send(&bench, "source", binary(), GROUP, "")?;
    let leaf = Receiver::start(&bench, "leaf", binary(), GROUP, "--max-layer 2")?;
    let top =
        start(&bench, "top", &config("frame-marking", r#"{ name = "down0", signalled = true }"#))?;
    wait_for_limit(&top, GROUP, "down0", 2)?;
    wait_for_top(&leaf, 2)?;
    drop(top);

    // Without `signalled` there may be stock players behind the plain router, so every layer goes on.
    let _top = start(&bench, "top", &config("frame-marking", r#"{ name = "down0" }"#))?;
    wait_for_top(&leaf, 5)?;
    // The first packet of a layer that returns reports all that was thinned before it.
    let report = measure(&leaf, 1.0..5.0)?;
    assert!(report.layers[4].thinned == 0 && report.rate().0 > 1_500_000, "{report:?}");
    Ok(())
}

#[test]
fn a_bridge_with_an_address_signals_too() -> Result<()> {
    let bench = video_job::bench("bridged", 5000)?;
    bench.run("router", "ip address add 10.0.1.1/16 dev br0")?;
    let config =
        video_job::config("frame-marking", 5000).replace("buffer =", "signalled = true\nbuffer =");
    let weir = start(&bench, "router", &config)?;
    let _sender = layered::send(&bench, "source", binary(), GROUP, "")?;
    let narrow = Receiver::start(&bench, "narrow", binary(), GROUP, "--max-layer 3")?;
    wait_for_limit(&weir, GROUP, "down0", 3)?;
    wait_for_top(&narrow, 3)?;
    assert!(weir.drops("down0", "replaced")? > 0);
    Ok(())
}

/// The first router announces for ffmpeg, and both thin: the first to what the second asks for.
#[test]
fn stock_video_stays_clean_through_two_routers_that_both_thin() -> Result<()> {
    let bench = Bench::with(
        "link first:up0=10.0.0.1/24 source:eth0=10.0.0.2/24
         link first:down1=10.0.2.1/24 wide:eth0=10.0.2.2/24
         link first:down0=10.0.3.1/24 second:up0=10.0.3.2/24
         link second:down0=10.0.1.1/24 narrow:eth0=10.0.1.2/24",
    )?;
    let first =
        start(&bench, "first", &config("h264", r#"{ name = "down0" }, { name = "down1" }"#))?;
    let second = start(&bench, "second", &config("h264", r#"{ name = "down0" }"#))?;
    second.ask("set layer down0 239.1.1.1 --pin 3")?;
    let clip = clip(Codec::H264)?;
    let send = || video_job::send_with_ffmpeg(&bench, &clip);
    let mut thinned_on_demand = 0;
    let watch = || {
        let output = first.output("239.1.1.1", "down0")?;
        if output["limited_by"] == "demand" {
            thinned_on_demand = output["thinned_packets"].as_u64().unwrap_or(0);
        }
        Ok(())
    };
    let receptions = video_job::play(&bench, &clip, Some(&first), send, watch)?;
    // A quarter of the frames are referenced, and layers 2 and 3 hold half of the rest. Had the
    // second router spread what it got anew, it would have halved those again.
    assert_clean(&receptions, 60);
    assert!(receptions[0].score.intact < 175, "{:?}", receptions[0].score);
    assert!(thinned_on_demand > 100, "{thinned_on_demand}");
    Ok(())
}
