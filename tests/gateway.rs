//! The router between an ISP and a home: which groups and sources cross it, and by which interfaces.

use std::collections::BTreeSet;
use std::net::SocketAddrV4;

use anyhow::Result;
use router_common::repair::{Sequence, Tsi};
use router_protocols::frame;
use router_protocols::membership::{Change, GroupRecord, Message, wire};
use router_protocols::repair::packet::{Body, NakList, Options, Packet};
use testbed::{Bench, Process, Weir, wait_until};

use crate::reach::{Flow, Listener, PORT, assert_reach, join, sender};
use crate::support::{STAR, binary, deliver, drain, failure, run_all, star_config, start};

const NODES: [&str; 3] = ["above", "left", "right"];
const SSDP: &str = "239.255.255.250";

/// `frame` with a tag for `vlan`, and the priority of video.
fn tagged(frame: &[u8], vlan: u8) -> Vec<u8> {
    [&frame[..12], &[0x81, 0, 0xa0, vlan], &frame[12..]].concat()
}

/// The control: through a bridge, each of `flows` reaches every other node.
fn assert_a_bridge_passes(flows: &[Flow<'_>]) -> Result<()> {
    let bench = Bench::with(&format!("{STAR}\nipv6\nbridge router up0 down0 down1"))?;
    let others = |node| NODES.into_iter().filter(|&it| it != node).collect::<Vec<_>>().join(" ");
    let reached: Vec<_> = flows.iter().map(|flow| others(flow.0)).collect();
    let flows = flows
        .iter()
        .zip(&reached)
        .map(|(&(node, source, group, ttl, _), all)| (node, source, group, ttl, &**all));
    assert_reach(&bench, &NODES, &flows.collect::<Vec<_>>())
}

#[test]
fn ssdp_and_link_local_sources_stay_on_their_link_until_the_config_lets_ssdp_cross() -> Result<()> {
    let flows = [
        ("left", "10.0.1.2", SSDP, 2, ""),
        ("left", "fd00:1::2", "ff05::c", 4, ""),
        ("left", "fd00:1::2", "ff0e::c", 4, ""),
        ("above", "10.0.0.2", SSDP, 4, ""),
        ("above", "169.254.7.7", "239.5.5.5", 4, ""),
        ("left", "10.0.1.2", "239.5.5.5", 2, "above right"),
        ("left", "fd00:1::2", "ff05::d", 4, "above right"),
    ];
    assert_a_bridge_passes(&flows)?;
    let bench = Bench::with(&format!("{STAR}\nipv6"))?;
    let (isp, _members) = (
        Listener::on(&bench, "above")?,
        join(&bench, "right", &format!("{SSDP} 239.5.5.5 ff05::c ff05::d"))?,
    );
    let weir = start(&bench, "router", &star_config(""))?;
    assert_reach(&bench, &NODES, &flows)?;
    let joins = isp.joins();
    assert!(
        joins.contains("239.5.5.5") && !joins.contains(SSDP) && !joins.contains("ff05::c"),
        "{joins:?}"
    );
    assert!(
        weir.drops("down0", "denied")? > 0
            && weir.interface("down1")?["denied_joins"].as_u64() > Some(0)
    );
    // A UPnP daemon on the router still hears the LAN.
    let (group, upnp) = (
        SocketAddrV4::new(SSDP.parse()?, PORT),
        bench.enter("router", || Ok(std::net::UdpSocket::bind(("0.0.0.0", PORT))?))?,
    );
    upnp.join_multicast_v4(group.ip(), &[10, 0, 1, 1].into()).and(upnp.set_nonblocking(true))?;
    deliver(&sender(&bench, "left", "10.0.1.2", 2)?, group, &upnp, "M-SEARCH")?;
    let allow = format!("allow = ['224.0.0.0/4', '{SSDP}']");
    let config = format!("forwarding = 'tc'
        interface = [{{ name = 'up0', upstream = true }}, {{ name = 'down0', {allow} }}, {{ name = 'down1', {allow} }}]");
    std::fs::write(weir.config(), config)?;
    weir.ask("reload")?;
    assert_reach(
        &bench,
        &NODES,
        &[("left", "10.0.1.2", SSDP, 2, "right"), flows[3], flows[4], flows[5]],
    )
}

#[test]
fn lists_thresholds_and_bound_routes_decide_what_reaches_each_link_and_explain_says_why()
-> Result<()> {
    let config = "interface = [
          { name = 'up0', upstream = true, allow = ['239.0.0.0/8'], deny = ['239.4.0.0/16'], sources = ['connected', '213.75.0.0/16'] },
          { name = 'down0', deny = ['239.2.0.0/16'] },
          { name = 'down1', ttl_threshold = 5 }]
        stream = [{ group = '239.7.0.0/16', input = 'down0', outputs = ['down1'] }, { group = '239.8.8.8', join = true }]";
    let flows = [
        ("above", "10.0.0.2", "239.1.1.1", 6, "left right"),
        ("above", "10.0.0.2", "239.1.1.1", 5, "left"),
        ("above", "213.75.1.1", "239.1.1.1", 6, "left right"),
        ("above", "198.51.100.1", "239.1.1.1", 6, ""),
        ("above", "10.0.0.2", "239.2.2.2", 6, "right"),
        ("above", "10.0.0.2", "239.4.4.4", 6, ""),
        ("above", "10.0.0.2", "225.1.1.1", 6, ""),
        ("left", "10.0.1.2", "239.2.2.2", 6, ""),
        ("left", "10.0.1.2", "239.4.4.4", 6, "right"),
        ("left", "192.0.2.1", "239.7.7.7", 6, "right"),
        ("above", "10.0.0.2", "239.7.7.7", 6, ""),
    ];
    assert_a_bridge_passes(&flows)?;
    let bench = Bench::with(STAR)?;
    let groups = "239.1.1.1 239.2.2.2 239.4.4.4 225.1.1.1";
    let (isp, _members) = (
        Listener::on(&bench, "above")?,
        [join(&bench, "left", groups)?, join(&bench, "right", groups)?],
    );
    let weir = start(&bench, "router", config)?;
    assert_reach(&bench, &NODES, &flows)?;
    assert_eq!(Vec::from_iter(isp.joins()), ["239.1.1.1", "239.2.2.2", "239.8.8.8"]);
    for (index, words) in [
        (1, "not above the `ttl_threshold` of 5"),
        (3, "whose `sources` lack 198.51.100.1"),
        (4, "may not leave here"),
        (5, "may not enter by up0"),
    ] {
        let (node, source, group, ttl, _) = flows[index];
        let socket = sender(&bench, node, source, ttl)?;
        wait_until(words, || {
            let mut explain = Process::start(
                &mut weir.command(&format!("explain {source} {group} --watch 200ms")),
            )?;
            wait_until("its answer", || {
                socket
                    .send_to(b"x", (group, PORT))
                    .map_err(Into::into)
                    .and_then(|_| explain.has_finished())
            })?;
            Ok(explain.stdout().contains(words))
        })?;
    }
    std::fs::write(weir.config(), format!("forwarding = 'tc'\n{config}"))?;
    weir.ask("reload")?;
    assert_reach(&bench, &NODES, &flows)
}

#[test]
fn several_upstreams_are_chosen_by_group_or_source_and_a_channel_on_both_arrives_once() -> Result<()>
{
    let bench =
        Bench::with(&format!("{STAR}\nlink router:up1=10.0.3.1/24 second:eth0=10.0.3.2/24"))?;
    let config = "interface = [
        { name = 'up0', upstream = true, deny = ['239.2.0.0/16'] },
        { name = 'up1', upstream = true, deny = ['239.1.0.0/16'], sources = ['connected', '198.51.100.0/24'] },
        { name = 'down0' }]";
    let isps = [Listener::on(&bench, "above")?, Listener::on(&bench, "second")?];
    let ssm = |source: [u8; 4]| {
        bench.member("left", SocketAddrV4::new([232, 1, 1, 1].into(), 1), Some(source.into()))
    };
    let _members = (
        join(&bench, "left", "239.1.1.1 239.2.2.2 239.3.3.3")?,
        ssm([198, 51, 100, 1])?,
        ssm([192, 0, 2, 1])?,
    );
    let weir = start(&bench, "router", config)?;
    let flows = [
        ("above", "10.0.0.2", "239.1.1.1", 8, "left"),
        ("above", "10.0.0.2", "239.2.2.2", 8, ""),
        ("second", "10.0.3.2", "239.2.2.2", 8, "left"),
        ("second", "10.0.3.2", "239.1.1.1", 8, ""),
        ("above", "192.0.2.1", "232.1.1.1", 8, "left"),
        ("second", "198.51.100.1", "232.1.1.1", 8, "left"),
        ("second", "192.0.2.1", "239.3.3.3", 8, ""),
        ("left", "10.0.1.2", "239.2.9.9", 8, "second"),
        ("left", "10.0.1.2", "239.9.9.9", 8, "above second"),
    ];
    assert_reach(&bench, &["above", "second", "left"], &flows)?;
    assert_eq!(
        isps.map(|it| Vec::from_iter(it.joins())),
        [
            ["192.0.2.1 > 232.1.1.1", "239.1.1.1", "239.3.3.3"],
            ["198.51.100.1 > 232.1.1.1", "239.2.2.2", "239.3.3.3"]
        ]
    );
    let (home, mut received) = (Listener::on(&bench, "left")?, Vec::new());
    let senders =
        [sender(&bench, "above", "198.51.100.7", 8)?, sender(&bench, "second", "198.51.100.7", 8)?];
    for number in 0..50 {
        senders.iter().try_for_each(|it| it.send_to(&[number], ("239.3.3.3", PORT)).map(drop))?;
    }
    wait_until("the other copies", || {
        Ok(weir.drops("up0", "duplicate")? + weir.drops("up1", "duplicate")? == 50)
    })?;
    wait_until("the first copies", || {
        Ok({
            received.extend(home.payloads().concat());
            received.len() >= 50
        })
    })?;
    assert!(received.into_iter().eq(0..50));
    Ok(())
}

#[test]
fn hundreds_of_source_joins_stay_a_list_upstream_and_let_no_other_source_through() -> Result<()> {
    let bench = Bench::with(STAR)?;
    bench.run("left", "sysctl net.ipv4.igmp_max_msf=1000")?;
    let (isp, _weir) = (Listener::on(&bench, "above")?, start(&bench, "router", &star_config(""))?);
    let source = |number: u32| std::net::Ipv4Addr::from_bits(0x0a09_0001 + number);
    let group = SocketAddrV4::new([232, 1, 1, 1].into(), 1);
    let member = bench.member("left", group, Some(source(0)))?;
    bench.enter("left", || {
        Ok((1..400).try_for_each(|it| {
            socket2::SockRef::from(&member).join_ssm_v4(&source(it), group.ip(), &[0; 4].into())
        })?)
    })?;
    let flows = [
        ("above", "10.9.0.1", "232.1.1.1", 8, "left"),
        ("above", "10.9.0.65", "232.1.1.1", 8, "left"),
        ("above", "10.9.1.144", "232.1.1.1", 8, "left"),
        ("above", "10.9.1.145", "232.1.1.1", 8, ""),
    ];
    assert_reach(&bench, &NODES, &flows)?;
    assert_eq!(
        isp.joins(),
        (0..400).map(|it| format!("{} > 232.1.1.1", source(it))).collect::<BTreeSet<_>>()
    );
    Ok(())
}

#[test]
fn joins_and_streams_with_a_priority_tag_count_as_untagged_and_those_of_a_vlan_do_not() -> Result<()>
{
    for forwarding in ["xdp", "tc"] {
        let bench = Bench::with(&format!("{STAR}\nipv6"))?;
        let weir = start(&bench, "router", &star_config(&format!("forwarding = '{forwarding}'")))?;
        let (above, left) = (bench.tap("above", "eth0")?, bench.tap("left", "eth0")?);
        let (right, home) = (bench.tap("right", "eth0")?, Listener::on(&bench, "left")?);
        for (host, source, group) in
            [("10.0.1.2", "10.0.0.2", "239.5.5.5"), ("fe80::2", "fd00::2", "ff3e:40::5")]
        {
            let record = GroupRecord {
                group: group.parse()?,
                change: Change::ToExclude,
                sources: [].into(),
            };
            let report = &wire::frames(&Message::Report(vec![record]), [2; 6], host.parse()?)[0];
            right.send(&tagged(report, 7)).and(left.send(&tagged(report, 0)))?;
            wait_until("the join", || weir.has_members("down0", group))?;
            let ends =
                |address: &str| address.parse().map(|it| std::net::SocketAddr::new(it, PORT));
            for vlan in [7, 0] {
                let frame =
                    frame::udp([2; 6], ends(source)?, ends(group)?, &[vlan]).unwrap_or_default();
                above.send(&tagged(&frame, vlan))?;
            }
            let mut payloads = Vec::new();
            wait_until("the stream", || {
                Ok({
                    payloads.extend(home.payloads());
                    !payloads.is_empty()
                })
            })?;
            assert!(
                payloads == [[0]] && !weir.has_members("down1", group)?,
                "{forwarding}: {payloads:?}"
            );
        }
    }
    Ok(())
}

#[test]
fn a_first_run_needs_no_file_and_thins_any_group_to_the_rate() -> Result<()> {
    let bench = Bench::with(STAR)?;
    let weir = Weir::new(&bench, "router", binary(), "")?;
    let mut process = Process::start(
        &mut weir.command("run --upstream up0 --downstream down0=500kbit --downstream down1"),
    )?;
    process.wait_for_log("running with")?;
    let clip = crate::video::clip(testbed::Codec::H264)?;
    let _member = bench.member("left", testbed::video_job::GROUP, None)?;
    let mut ffmpeg = bench.command("above", "ffmpeg");
    ffmpeg.args(["-loglevel", "error", "-re", "-i"]).arg(&clip.path);
    let _sender =
        Process::start(ffmpeg.args(["-c", "copy", "-f", "rtp", "rtp://239.1.1.1:5004?ttl=8"]))?;
    wait_until("thinning", || {
        Ok(weir.output("239.1.1.1", "down0")?["thinned_packets"].as_u64() > Some(0))
    })?;
    weir.ask("reload")?;
    assert_eq!(weir.interface("down0")?["rate_bits"], 500_000);
    for (words, code, cure) in [
        ("run", 2, "--config"),
        ("run --upstream up0", 2, "--downstream"),
        ("run --downstream down0=10mbps", 2, "10mbit"),
        ("run --downstream down0 --config weir.toml", 2, "cannot be used with"),
        ("check --upstream up0 --downstream up0", 1, "named twice"),
    ] {
        let (exit, message) = failure(&mut weir.command(words))?;
        assert!(exit == Some(code) && message.contains(cure), "{words}: {message}");
    }
    Ok(())
}

/// The config is the manual's. The LAN is a bridge that snoops, and the ISP's link has no address.
#[test]
fn the_manuals_home_gateway_serves_the_box_that_has_joined_and_tells_the_isp_nothing_else()
-> Result<()> {
    let page = include_str!("../docs/getting-started.md");
    let config =
        page.split("```").find_map(|it| it.strip_prefix("toml").filter(|it| it.contains("br-lan")));
    let bench = Bench::with(
        "link router:eth0.4 above:eth0=213.75.0.2/16
         link router:lan0 left:eth0=192.168.1.2/24
         link router:lan1 right:eth0=192.168.1.3/24",
    )?;
    run_all(
        &bench,
        "router",
        "ip link add br-lan up type bridge mcast_snooping 1; ip address add 192.168.1.1/24 dev br-lan;
         ip link set lan0 master br-lan; ip link set lan1 master br-lan",
    )?;
    let (isp, _weir) =
        (Listener::on(&bench, "above")?, start(&bench, "router", config.unwrap_or_default())?);
    // A bridge floods until the hosts have had time to answer a querier's first query.
    std::thread::sleep(std::time::Duration::from_millis(1100));
    let _box = join(&bench, "left", &format!("239.1.1.1 {SSDP}"))?;
    let flows = [
        ("above", "213.75.0.2", "239.1.1.1", 8, "left"),
        ("above", "213.75.0.2", "239.2.2.2", 8, ""),
        ("right", "192.168.1.3", SSDP, 2, "left"),
        ("right", "192.168.1.3", "239.3.3.3", 8, ""),
    ];
    assert_reach(&bench, &NODES, &flows)?;
    assert_eq!(Vec::from_iter(isp.joins()), ["239.1.1.1"]);
    Ok(())
}

#[test]
fn a_nak_with_a_priority_tag_reaches_the_source_under_xdp() -> Result<()> {
    let bench = Bench::with(STAR)?;
    let head = format!("reliable = [{{ group = '239.2.2.2', port = {PORT} }}]");
    let (weir, _member) =
        (start(&bench, "router", &star_config(&head))?, join(&bench, "left", "239.2.2.2")?);
    wait_until("the join", || weir.has_members("down0", "239.2.2.2"))?;
    let (source, group) = ([10, 0, 0, 2].into(), [239, 2, 2, 2].into());
    let pgm = |body| {
        Packet {
            tsi: Tsi { id: *b"source", port: 9 },
            port: PORT,
            body,
            options: Options::default(),
        }
        .encode()
    };
    let spm =
        Body::Spm { number: Sequence(1), trail: Sequence(1), lead: Sequence(9), path: source };
    let (above, isp) = (sender(&bench, "above", "10.0.0.2", 8)?, Listener::on(&bench, "above")?);
    above.send_to(&pgm(spm), (group, PORT))?;
    wait_until("the session", || Ok(!weir.show("repair")?.is_empty()))?;
    let nak = pgm(Body::Nak(NakList { numbers: vec![Sequence(5)], source, group }));
    let frame =
        frame::udp([2; 6], ([10, 0, 1, 2], PORT).into(), ([10, 0, 1, 1], PORT).into(), &nak);
    bench.tap("left", "eth0")?.send(&tagged(&frame.unwrap_or_default(), 0))?;
    let is_nak =
        |payload: &Vec<u8>| Packet::parse(payload).is_ok_and(|it| matches!(it.body, Body::Nak(_)));
    wait_until("the NAK at the source", || Ok(isp.payloads().iter().any(is_nak)))
}

/// The control: a bridge passes a stream with a priority tag.
#[test]
fn a_bridge_passes_a_stream_with_a_priority_tag() -> Result<()> {
    let bench = Bench::with(&format!("{STAR}\nbridge router up0 down0 down1"))?;
    let group = SocketAddrV4::new([239, 5, 5, 5].into(), PORT);
    let (above, member) = (bench.tap("above", "eth0")?, bench.member("left", group, None)?);
    let frame = frame::udp([2; 6], ([10, 0, 1, 9], PORT).into(), group.into(), b"tagged");
    let frame = tagged(&frame.unwrap_or_default(), 0);
    wait_until("the stream", || Ok(above.send(&frame)? > 0 && !drain(&member).is_empty()))
}
