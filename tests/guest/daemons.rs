//! Beside the multicast routing daemons, and in their place.

use std::fs;
use std::process::Command;

use anyhow::Result;
use testbed::video_job::{self, GROUP, send_with_ffmpeg};
use testbed::{Bench, Codec, Process, guest_package, output, wait_until};

use crate::reach::{Flow, Listener, assert_reach, join};
use crate::support::{STAR, binary, start};
use crate::video::{assert_plays_clean, clip};

/// Starts smcrouted on the router, with the config in the bench's file `conf`.
fn smcroute(bench: &Bench) -> Result<Process> {
    let mut daemon = bench.command("router", "smcrouted");
    daemon.args(["-n", "-f"]).arg(bench.file("conf")).arg("-P").arg(bench.file("pid"));
    Process::start(daemon.arg("-u").arg(bench.file("socket")))
}

#[test]
#[ignore = "needs the kernel's multicast routing"]
fn video_stays_clean_over_smcroutes_routes() -> Result<()> {
    let clip = clip(Codec::H264)?;
    let kilobits = video_job::narrow_kilobits(&clip);
    let bench = video_job::bench("routed", kilobits)?;
    fs::write(
        bench.file("conf"),
        "mroute from up0 source 10.0.0.2 group 239.1.1.1 to down0 down1\n",
    )?;
    let _daemon = smcroute(&bench)?;
    wait_until("the route", || Ok(bench.run("router", "ip mroute")?.contains("down1")))?;
    let weir = start(&bench, "router", &video_job::config("h264", kilobits))?;
    assert!(weir.log().contains("forwarding kernel: a multicast routing daemon runs"));
    assert_plays_clean(&bench, &clip, &weir, send_with_ffmpeg)?;
    Ok(())
}

#[test]
#[ignore = "needs the kernel's multicast routing, and adds FRR's user"]
fn video_stays_clean_over_the_routes_of_frrs_pimd() -> Result<()> {
    guest_package()?;
    let account =
        "groupadd -f frr && groupadd -f frrvty && { id frr || useradd -g frr -G frrvty frr; } &&
        install -d -o frr -g frr /run/frr";
    output(Command::new("sh").args(["-c", account]))?;
    let clip = clip(Codec::H264)?;
    let kilobits = video_job::narrow_kilobits(&clip);
    let bench = video_job::bench("routed", kilobits)?;
    let below = "\n ip pim\n ip igmp\n";
    let pim = format!(
        "ip pim rp 10.0.0.1 224.0.0.0/4\ninterface up0\n ip pim\ninterface down0{below}interface down1{below}"
    );
    let daemon = |name: &str, config: &str| {
        let path = format!("/run/frr/{name}.conf");
        fs::write(&path, config)?;
        Process::start(
            bench.command("router", format!("/usr/lib/frr/{name}")).args(["-P", "0", "-f", &path]),
        )
    };
    let _zebra = daemon("zebra", "")?;
    wait_until("zebra", || Ok(fs::exists("/run/frr/zserv.api")?))?;
    let _pimd = daemon("pimd", &pim)?;
    wait_until("pimd's interfaces", || {
        Ok(bench.run("router", "cat /proc/net/ip_mr_vif")?.contains("down1"))
    })?;
    let config = video_job::config("h264", kilobits).replace("\"auto\"", "\"kernel\"");
    let weir = start(&bench, "router", &config)?;
    assert_plays_clean(&bench, &clip, &weir, |bench, clip| {
        // Under any PIM router, a source's first packets are lost while its route is made.
        let probe = bench.sender("source", 8)?;
        wait_until("pimd's route", || {
            probe.send_to(b"probe", (*GROUP.ip(), 9))?;
            let is_whole =
                |line: &str| ["(10.0.0.2,", "down0", "down1"].iter().all(|it| line.contains(it));
            Ok(bench.run("router", "ip mroute")?.lines().any(is_whole))
        })?;
        send_with_ffmpeg(bench, clip)
    })
}

/// Asserts that `flows` reach the same links, and that the same groups are joined upstream, under a `daemon`
/// with the config `conf` and under a weir with its import.
fn assert_import_does_the_same(
    conf: &str,
    daemon: fn(&Bench) -> Result<Process>,
    flows: &[Flow<'_>],
    joins: &[&str],
) -> Result<()> {
    for is_weir in [false, true] {
        let bench = Bench::with(STAR)?;
        fs::write(bench.file("conf"), conf)?;
        let isp = Listener::on(&bench, "above")?;
        let _daemon = (!is_weir).then(|| daemon(&bench)).transpose()?;
        let config = output(Command::new(binary()).arg("import").arg(bench.file("conf")))?;
        let _weir = is_weir.then(|| start(&bench, "router", &config)).transpose()?;
        wait_until("the daemon", || {
            Ok(is_weir || bench.run("router", "cat /proc/net/ip_mr_vif")?.contains("down1"))
        })?;
        let groups = "239.1.1.1 239.2.2.2 232.3.3.3 225.4.4.4";
        let _members = [join(&bench, "left", groups)?, join(&bench, "right", groups)?];
        assert_reach(&bench, &["above", "left", "right"], flows)?;
        let routed = isp.joins().into_iter().filter(|it| !it.starts_with("224.0.0."));
        assert_eq!(Vec::from_iter(routed), joins, "weir: {is_weir}");
    }
    Ok(())
}

#[test]
#[ignore = "needs the kernel's multicast routing"]
fn the_same_groups_reach_the_same_links_under_igmpproxy_and_under_its_import() -> Result<()> {
    let conf = "quickleave
        phyint up0 upstream ratelimit 0 threshold 1
            altnet 213.75.0.0/16
            whitelist 239.0.0.0/8 whitelist 232.0.0.0/8
        phyint down0 downstream whitelist 239.1.0.0/16 whitelist 232.0.0.0/8
        phyint down1 downstream threshold 5 whitelist 232.0.0.0/5\n";
    let flows = [
        ("above", "10.0.0.2", "239.1.1.1", 6, "left right"),
        ("above", "10.0.0.2", "239.1.1.1", 5, "left"),
        ("above", "213.75.1.1", "239.2.2.2", 6, "right"),
        ("above", "213.75.1.1", "232.3.3.3", 6, "left right"),
        ("above", "198.51.100.1", "239.1.1.1", 6, ""),
        ("above", "10.0.0.2", "225.4.4.4", 6, ""),
        ("above", "10.0.0.2", "239.9.9.9", 6, ""),
        ("left", "10.0.1.2", "239.1.1.1", 6, ""),
    ];
    let igmpproxy = |bench: &Bench| {
        Process::start(bench.command("router", "igmpproxy").arg("-n").arg(bench.file("conf")))
    };
    assert_import_does_the_same(conf, igmpproxy, &flows, &["232.3.3.3", "239.1.1.1", "239.2.2.2"])
}

#[test]
#[ignore = "needs the kernel's multicast routing"]
fn the_same_groups_reach_the_same_links_under_smcroute_and_under_its_import() -> Result<()> {
    let conf = "phyint down1 enable ttl-threshold 5
        mgroup from up0 source 198.51.100.1 group 232.3.3.3
        mroute from up0 group 239.0.0.0/8 to down0 down1
        mroute from up0 group 239.2.2.2 to down1
        mroute from up0 source 198.51.100.1 group 239.1.1.1 to down1
        mroute from down0 group 225.4.4.4 to up0\n";
    let flows = [
        ("above", "10.0.0.2", "239.1.1.1", 6, "left right"),
        ("above", "10.0.0.2", "239.2.2.2", 5, "left"),
        ("above", "198.51.100.1", "239.1.1.1", 6, "right"),
        ("above", "10.0.0.2", "225.4.4.4", 6, ""),
        ("left", "192.0.2.1", "225.4.4.4", 6, "above"),
        ("left", "10.0.1.2", "239.1.1.1", 6, ""),
    ];
    assert_import_does_the_same(conf, smcroute, &flows, &["198.51.100.1 > 232.3.3.3"])
}
