//! IGMP with Linux hosts below, and a Linux bridge that snoops above.

use std::collections::BTreeSet;
use std::net::{Ipv4Addr, SocketAddrV4, UdpSocket};
use std::time::{Duration, Instant};

use anyhow::Result;
use router_common::wire::is_routed_group;
use router_protocols::membership::{Change, GroupRecord, Message};
use testbed::{Bench, wait_until};

use crate::reach::{Listener, join};
use crate::support::{STAR, announce, deliver, loses_nothing, star_config, start};

const GROUP: SocketAddrV4 = SocketAddrV4::new(Ipv4Addr::new(239, 5, 5, 5), 4000);
const ADDRESS: &str = "239.5.5.5";

fn joins_and_leaves(version: u8) -> Result<()> {
    let bench = Bench::with(STAR)?;
    bench.run("left", &format!("sysctl net.ipv4.conf.eth0.force_igmp_version={version}"))?;
    // The right host has joined before the router came, so only a query finds it.
    let right = bench.member("right", GROUP, None)?;
    let weir = start(&bench, "router", &star_config(""))?;
    let (sender, left) = (bench.sender("above", 8)?, bench.member("left", GROUP, None)?);
    deliver(&sender, GROUP, &left, "joined")?;
    deliver(&sender, GROUP, &right, "found")?;
    assert_eq!(weir.show("groups")?[0]["learned"], format!("igmpv{version}"));

    drop(left);
    wait_until("the leave", || Ok(!weir.has_members("down0", ADDRESS)?))?;
    let before = bench.device_counter("left", "eth0", "rx", "bytes")?;
    deliver(&sender, GROUP, &right, &"x".repeat(1400))?;
    assert!(bench.device_counter("left", "eth0", "rx", "bytes")? - before < 1400);
    Ok(())
}

#[test]
fn igmpv2_hosts_join_and_leave() -> Result<()> {
    joins_and_leaves(2)
}

#[test]
fn igmpv3_hosts_join_and_leave() -> Result<()> {
    joins_and_leaves(3)
}

#[test]
fn a_source_list_keeps_other_sources_off_the_link() -> Result<()> {
    let bench = Bench::with(STAR)?;
    bench.run("above", "ip address add 10.0.0.3/24 dev eth0")?;
    let weir = start(&bench, "router", &star_config(""))?;
    let left = bench.member("left", GROUP, Some([10, 0, 0, 2].into()))?;
    let right = bench.member("right", GROUP, None)?;
    deliver(&bench.sender("above", 8)?, GROUP, &left, "wanted")?;
    assert_eq!(weir.show("groups")?[0]["sources"][0], "10.0.0.2");

    let other = bench.enter("above", || Ok(UdpSocket::bind("10.0.0.3:0")?))?;
    other.set_multicast_ttl_v4(8)?;
    let before = bench.device_counter("left", "eth0", "rx", "bytes")?;
    deliver(&other, GROUP, &right, &"x".repeat(1400))?;
    assert!(bench.device_counter("left", "eth0", "rx", "bytes")? - before < 1400);
    Ok(())
}

#[test]
fn memberships_and_static_outputs_are_reported_upstream() -> Result<()> {
    let bench = Bench::with(STAR)?;
    bench.run("above", "ip link add br0 up type bridge mcast_igmp_version 3 mcast_querier 1")?;
    bench.run("above", "ip link set eth0 master br0")?;
    let head = r#"stream = [{ group = "239.6.6.6", outputs = ["down1"] }]"#;
    let weir = start(&bench, "router", &star_config(head))?;
    let is_joined = |text: &str| Ok(bench.run("above", "bridge -details mdb show")?.contains(text));
    wait_until("the static join", || is_joined("port eth0 grp 239.6.6.6"))?;

    let member = bench.member("left", GROUP, Some([10, 0, 0, 2].into()))?;
    wait_until("the join", || is_joined("grp 239.5.5.5 src 10.0.0.2"))?;
    drop(member);
    wait_until("the leave", || Ok(!is_joined(ADDRESS)?))?;
    weir.ask("detach")?;
    wait_until("the last leave", || Ok(!is_joined("239.6.6.6")?))
}

#[test]
fn a_static_output_needs_no_member() -> Result<()> {
    let bench = Bench::with(STAR)?;
    let head = r#"stream = [{ group = "239.5.0.0/16", outputs = ["down0"] }]"#;
    let _weir = start(&bench, "router", &star_config(head))?;
    let before = bench.device_counter("left", "eth0", "rx", "bytes")?;
    bench.sender("above", 8)?.send_to(&[0; 1400], GROUP)?;
    wait_until("the packet", || {
        Ok(bench.device_counter("left", "eth0", "rx", "bytes")? > before + 1400)
    })
}

/// Two hosts and two routers share the link below.
#[test]
fn the_lower_address_queries_and_hosts_of_each_version_come_and_go_unnoticed() -> Result<()> {
    let bench = Bench::with(
        "link router:up0=10.0.0.1/24 above:eth0=10.0.0.2/24
         link router:down0=10.0.1.2/24 lan:router
         link other:down0=10.0.1.1/24 lan:other
         link left:eth0=10.0.1.3/24 lan:left
         link right:eth0=10.0.1.4/24 lan:right
         bridge lan router other left right",
    )?;
    bench.run("right", "sysctl net.ipv4.conf.eth0.force_igmp_version=1")?;
    let weir = start(
        &bench,
        "router",
        r#"interface = [{ name = "up0", upstream = true }, { name = "down0" }]"#,
    )?;
    let (sender, left) = (bench.sender("above", 8)?, bench.member("left", GROUP, None)?);
    let group = (*GROUP.ip()).into();
    loses_nothing(&sender, GROUP, &left, || {
        for message in [Message::LegacyJoin(group), Message::LegacyLeave(group)] {
            announce(&bench, "right", "eth0", [10, 0, 1, 9], &message)?;
        }
        wait_until("the IGMPv2 host to have gone", || {
            Ok(weir.show("groups")?[0]["learned"] == "igmpv3")
        })
    })?;
    let right = bench.member("right", GROUP, None)?;
    wait_until("the IGMPv1 host", || Ok(weir.show("groups")?[0]["learned"] == "igmpv1"))?;
    drop(left);
    let other = start(&bench, "other", r#"interface = [{ name = "down0" }]"#)?;
    wait_until("the election", || Ok(weir.interface("down0")?["other_querier"] == "10.0.1.1"))?;
    assert!(other.interface("down0")?["other_querier"].is_null());
    deliver(&sender, GROUP, &right, "still a member").map(drop)
}

#[test]
fn a_leave_followed_at_once_by_a_join_loses_nothing() -> Result<()> {
    let bench = Bench::with(STAR)?;
    let weir = start(&bench, "router", &star_config(""))?;
    let (sender, member) = (bench.sender("above", 8)?, bench.member("left", GROUP, None)?);
    let record = |change| GroupRecord { group: (*GROUP.ip()).into(), change, sources: [].into() };
    loses_nothing(&sender, GROUP, &member, || {
        let report = Message::Report([Change::ToInclude, Change::ToExclude].map(record).into());
        announce(&bench, "left", "eth0", [10, 0, 1, 2], &report)?;
        let before = weir.interface("down0")?["packets"].as_u64().unwrap_or(0);
        wait_until("twice the time of a leave", || {
            Ok(weir.interface("down0")?["packets"].as_u64() > Some(before + 500))
        })
    })
}

/// The members have joined before the router starts, and their reports are long over when the links open.
#[test]
fn members_are_served_soon_after_links_open_that_passed_nothing_at_the_start() -> Result<()> {
    let bench = Bench::with(
        "link router:up0=10.0.0.1/24 upper:in\nlink upper:out above:eth0=10.0.0.2/24
         link router:down0=10.0.1.1/24 lower:in\nlink lower:out left:eth0=10.0.1.2/24
         link router:down1=10.0.2.1/24 right:eth0=10.0.2.2/24
         bridge upper in out\nbridge lower in out",
    )?;
    let wires = ["upper", "lower"];
    wires.iter().try_for_each(|wire| bench.filter(wire, "forward", "drop"))?;
    let (left, _right) = (bench.member("left", GROUP, None)?, join(&bench, "right", "239.6.6.6")?);
    let (isp, mut joins) = (Listener::on(&bench, "above")?, BTreeSet::new());
    let _weir = start(&bench, "router", &star_config(""))?;
    std::thread::sleep(Duration::from_secs(5));
    assert_eq!(isp.joins().len(), 0);
    wires.iter().try_for_each(|wire| bench.run(wire, "nft flush ruleset").map(drop))?;
    let opened = Instant::now();
    deliver(&bench.sender("above", 8)?, GROUP, &left, "served")?;
    wait_until("both joins upstream", || {
        Ok({
            joins.extend(isp.joins());
            joins.len() == 2
        })
    })?;
    assert!(opened.elapsed() < Duration::from_secs(15), "{:?}", opened.elapsed());
    Ok(())
}

#[test]
fn an_igmpv1_member_outlasts_anothers_leave_and_an_igmpv1_querier_gets_its_own_reports()
-> Result<()> {
    const V1_REPORT: u8 = 0x12;
    let bench = Bench::with(STAR)?;
    bench.run("left", "sysctl net.ipv4.conf.eth0.force_igmp_version=1")?;
    let weir = start(&bench, "router", &star_config(""))?;
    let _querier = start(&bench, "above", "interface = [{ name = 'eth0', igmp_version = 1 }]")?;
    wait_until("the querier", || Ok(weir.interface("up0")?["igmp_version"] == 1))?;
    let (isp, group) = (Listener::on(&bench, "above")?, (*GROUP.ip()).into());
    let (sender, left) = (bench.sender("above", 8)?, bench.member("left", GROUP, None)?);
    loses_nothing(&sender, GROUP, &left, || {
        for message in [Message::LegacyJoin(group), Message::LegacyLeave(group)] {
            announce(&bench, "left", "eth0", [10, 0, 1, 9], &message)?;
        }
        let before = weir.interface("down0")?["packets"].as_u64().unwrap_or(0);
        wait_until("twice the time of a leave", || {
            Ok(weir.interface("down0")?["packets"].as_u64() > Some(before + 500))
        })
    })?;
    let reports: Vec<_> =
        isp.messages().into_iter().filter(|(_, it)| !matches!(it, Message::Query(_))).collect();
    assert!(
        !reports.is_empty() && reports.iter().all(|&(kind, _)| kind == V1_REPORT),
        "{reports:?}"
    );
    Ok(())
}

#[test]
fn linux_hosts_follow_the_versions_and_the_timers_that_an_interface_is_given() -> Result<()> {
    let bench = Bench::with(&format!("{STAR}\nipv6"))?;
    let config =
        "interface = [{ name = 'up0', upstream = true, igmp_version = 2, mld_version = 1 },
        { name = 'down0', igmp_version = 2, mld_version = 1, query_interval = '1s' }]";
    let (isp, mut kinds) = (Listener::on(&bench, "above")?, BTreeSet::new());
    let (_members, weir) =
        (join(&bench, "left", "232.5.5.5 ff05::5")?, start(&bench, "router", config)?);
    wait_until("the older versions", || {
        Ok(weir.show("groups")?.iter().map(|it| &it["learned"]).eq(["igmpv2", "mldv1"]))
    })?;
    wait_until("the reports", || {
        let is_ours =
            |message: &Message| matches!(message, Message::LegacyJoin(it) if is_routed_group(*it));
        kinds
            .extend(isp.messages().into_iter().filter(|(_, it)| is_ours(it)).map(|(kind, _)| kind));
        Ok(kinds == [0x16, 131].into())
    })?;
    // A host that no longer hears the queries expires after two of them, and not after 260 s.
    bench.filter("left", "input", "drop")?;
    wait_until("the members to expire", || Ok(weir.show("groups")?.is_empty()))
}
