//! `weir explain` and `weir doctor`, in the troubles of a new user.

use std::net::UdpSocket;
use std::process::Command;

use anyhow::Result;
use serde_json::Value;
use testbed::video_job::{self, GROUP, send_with_ffmpeg};
use testbed::{Bench, Codec, Process, Weir, wait_for};

use crate::support::{STAR, binary, star_config, start};
use crate::video::clip;

/// Repeats `weir explain` for `source` while calling `send`, and returns the first answer that
/// contains `words`.
fn explain_until(
    weir: &Weir<'_>,
    source: &str,
    words: &str,
    mut send: impl FnMut() -> Result<()>,
) -> Result<String> {
    wait_for(words, || {
        let mut process =
            Process::start(&mut weir.command(&format!("explain {source} {GROUP} --watch 300ms")))?;
        while !process.has_finished()? {
            send()?;
            std::thread::sleep(std::time::Duration::from_millis(20));
        }
        let text = process.stdout().split_whitespace().collect::<Vec<_>>().join(" ");
        Ok(text.contains(words).then_some(text))
    })
}

fn sending(socket: &UdpSocket, size: usize) -> impl FnMut() -> Result<()> {
    move || Ok(socket.send_to(&vec![0; size], GROUP).map(drop)?)
}

/// Runs a `weir doctor` command, and returns its exit code and its findings.
fn doctor(command: &mut Command) -> Result<(Option<i32>, Vec<Value>)> {
    let mut process = Process::start(command.arg("--json"))?;
    let (code, mut report) =
        (process.wait()?.code(), serde_json::from_str::<Value>(&process.stdout())?);
    Ok((code, serde_json::from_value(report["findings"].take())?))
}

fn assert_finds(findings: &[Value], subject: &str, finding: &str, cure: &str) {
    let has =
        |it: &Value, key: &str, words| it[key].as_str().is_some_and(|text| text.contains(words));
    let is_it = |it: &Value| {
        it["subject"] == subject && has(it, "finding", finding) && has(it, "cure", cure)
    };
    assert!(findings.iter().any(is_it), "{finding}: {findings:#?}");
}

#[test]
fn a_ttl_of_one_a_missing_member_and_a_small_mtu_are_named() -> Result<()> {
    let bench = Bench::with(STAR)?;
    bench.run("router", "ip link set down1 mtu 1000")?;
    let weir = start(&bench, "router", &star_config(""))?;
    let (sender, timid) = (bench.sender("above", 8)?, bench.sender("above", 1)?);
    explain_until(
        &weir,
        "10.0.0.2",
        "problem: nothing arrives on up0; check that the sender",
        || Ok(()),
    )?;
    explain_until(
        &weir,
        "10.0.0.2",
        "problem: it arrived with TTL 1; raise",
        sending(&timid, 100),
    )?;
    let _right = bench.member("right", GROUP, None)?;
    let text = explain_until(
        &weir,
        "10.0.0.2",
        "TTL 8 and up to 128 bytes INTERFACE",
        sending(&sender, 100),
    )?;
    assert!(text.contains("up0 no it arrives here down0 no no member has joined"), "{text}");
    explain_until(&weir, "10.0.0.2", "down1 yes joined by 10.0.2.2", sending(&sender, 100))?;
    explain_until(
        &weir,
        "10.0.0.2",
        "down1 no packets of 1228 bytes exceed its MTU of 1000; send",
        sending(&sender, 1200),
    )?;
    let report: Value =
        serde_json::from_str(&weir.ask("explain 10.0.0.2 239.1.1.1 --watch 10ms --json")?)?;
    assert_eq!(report["explanation"]["interfaces"][1]["cause"], "no_members");

    let (code, findings) = doctor(&mut weir.command("doctor"))?;
    assert_eq!(code, Some(0));
    assert_finds(&findings, "down1", "MTU of 1000 is below up0's 1500", "raise it");
    assert_finds(&findings, "up0", "arrived with TTL 1", "raise the sender's TTL");
    Ok(())
}

#[test]
fn a_wrong_upstream_interface_is_named_whether_packets_come_or_not() -> Result<()> {
    let bench = Bench::with(STAR)?;
    let config =
        "interface = [{ name = 'up0' }, { name = 'down0', upstream = true }, { name = 'down1' }]";
    let weir = start(&bench, "router", config)?;
    bench.run("above", "ip address add 192.0.2.7/32 dev eth0")?;
    let far = bench.enter("above", || Ok(UdpSocket::bind("192.0.2.7:0")?))?;
    far.set_multicast_ttl_v4(8)?;
    explain_until(
        &weir,
        "192.0.2.7",
        "leaves by up0, but joins are reported on down0; if",
        || Ok(()),
    )?;
    explain_until(
        &weir,
        "192.0.2.7",
        "arrives on up0, but is expected on down0; move `upstream = true` to up0",
        sending(&far, 9),
    )?;
    assert_finds(
        &doctor(&mut weir.command("doctor"))?.1,
        "up0",
        "the default route leaves here",
        "move `upstream = true`",
    );
    Ok(())
}

#[test]
fn the_wrong_codec_is_named_on_a_bridge_and_the_right_one_shows_its_thinning() -> Result<()> {
    let (bench, clip) = (video_job::bench("bridged", 900)?, clip(Codec::H264)?);
    let weir = start(&bench, "router", &video_job::config("h265", 900))?;
    let mut sender = send_with_ffmpeg(&bench, &clip)?;
    let mut keep_sending = || {
        if sender.has_finished()? {
            sender = send_with_ffmpeg(&bench, &clip)?;
        }
        Ok(())
    };
    explain_until(
        &weir,
        "10.0.0.2",
        "looks like h264, but is read as h265; set `layers = \"h264\"`",
        &mut keep_sending,
    )?;
    std::fs::write(weir.config(), video_job::config("h264", 900))?;
    weir.ask("reload")?;
    let text = explain_until(
        &weir,
        "10.0.0.2",
        "of 5 layers: the link is full down1 ? the kernel decides",
        keep_sending,
    )?;
    assert!(!text.contains("looks like"), "{text}");
    Ok(())
}

#[test]
fn doctor_names_missing_privileges_and_what_is_wrong_with_each_interface() -> Result<()> {
    let bench = Bench::with(STAR)?;
    bench.run("left", "ethtool --features eth0 gro off")?;
    bench.run("router", "ip link set up0 mtu 9000")?;
    let weir = Weir::new(&bench, "router", binary(), &star_config("").replace("down1", "dwon1"))?;
    let mut command = bench.command("router", "setpriv");
    command
        .args(["--bounding-set=-all", "--inh-caps=-all"])
        .arg(binary())
        .args(["doctor", "--config"]);
    let (code, findings) =
        doctor(command.arg(weir.config()).arg("--state-dir").arg(weir.state_dir()))?;
    assert_eq!(code, Some(1));
    assert_finds(&findings, "privileges", "CAP_NET_ADMIN", "sudo");
    assert_finds(&findings, "dwon1", "there is no interface", "did you mean `down1`");
    assert_finds(&findings, "up0", "too large for XDP", "lower it");
    assert_finds(&findings, "down0", "cannot send XDP frames", "gro on");
    Ok(())
}
