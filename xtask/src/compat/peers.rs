//! Hosts and routers of both versions, talking to each other.
//!
//! Where there are two receivers, the router and `leaf0` run the version that the sender does not,
//! and `leaf1` runs the sender's. That way each kind of node meets the other version of each other.

use std::fs::{self, File};

use anyhow::{Result, ensure};
use serde_json::Value;
use testbed::layered::{self, Receiver};
use testbed::ordered::GroupFile;
use testbed::pgm::GROUP;
use testbed::star::{Star, noise};
use testbed::{Bench, Process, Weir, quality, wait_until};

use super::release::Pairing;

/// A bench whose two leaves each lose one in twenty of the large packets that come to them.
fn lossy_star(pairing: Pairing<'_>, kilobits: &[u64; 2]) -> Result<Star> {
    let star = Star::new(pairing.other, "routed", kilobits)?;
    star.bench.filter("leaf0", "input", "udp length > 1000 numgen inc mod 20 7 drop")?;
    star.bench.filter("leaf1", "input", "udp length > 1000 numgen inc mod 20 17 drop")?;
    fs::write(star.input(), noise(1_000_000))?;
    Ok(star)
}

/// Starts `weir WORDS` on both leaves, with `{leaf}` standing for the leaf's number.
fn receivers(
    star: &Star,
    router: &Weir<'_>,
    pairing: Pairing<'_>,
    words: &str,
) -> Result<Vec<Process>> {
    let start = |(leaf, binary): (usize, _)| {
        let words = words.replace("{leaf}", &leaf.to_string());
        Process::start(&mut star.bench.command_line(&format!("leaf{leaf}"), binary, &words))
    };
    let receivers = [pairing.other, pairing.first].into_iter().enumerate().map(start).collect();
    wait_until("the joins", || Ok(router.show("groups")?.len() == 2))?;
    receivers
}

/// The numbers in `field` at the outputs of the first entry of a topic of `weir show`.
fn at_outputs(router: &Weir<'_>, topic: &str, field: &str) -> Result<Vec<u64>> {
    let entries = router.show(topic)?;
    let outputs = entries.first().and_then(|entry| entry["outputs"].as_array());
    Ok(outputs.into_iter().flatten().filter_map(|output| output[field].as_u64()).collect())
}

/// The sender is given no rate, so that it has to follow the receivers' acknowledgements.
pub fn pipe(pairing: Pairing<'_>) -> Result<String> {
    let star = lossy_star(pairing, &[20_000, 20_000])?;
    let router = star.start("")?;
    let receivers = receivers(&star, &router, pairing, &format!("pipe recv {GROUP}"))?;
    let mut send = star.bench.command_line("source", pairing.first, &format!("pipe send {GROUP}"));
    let mut sender = Process::start_with(&mut send, File::open(star.input())?.into())?;
    for mut receiver in receivers {
        receiver.finish()?;
        ensure!(receiver.stdout_bytes() == fs::read(star.input())?, "the stream differs");
    }
    let naks = at_outputs(&router, "repair", "naks_forwarded")?;
    ensure!(naks.len() == 2 && !naks.contains(&0), "the router has forwarded {naks:?} NAKs");
    sender.finish()?;
    ensure!(!sender.stderr().contains("no receiver was setting the pace"), "no ACK was read");
    Ok(format!("1 MB is whole at both receivers, after {naks:?} NAKs"))
}

pub fn file(pairing: Pairing<'_>) -> Result<String> {
    let star = lossy_star(pairing, &[4000, 8000])?;
    let router = star.start("")?;
    let words = format!("file recv {GROUP} --output output{{leaf}}");
    let receivers = receivers(&star, &router, pairing, &words)?;
    let words = format!("file send {GROUP} input --rate 10mbit --receivers 2");
    let report = testbed::output(&mut star.bench.command_line("source", pairing.first, &words))?;
    ensure!(report.matches("finished after").count() == 2, "the sender reports: {report}");
    for (leaf, mut receiver) in receivers.into_iter().enumerate() {
        receiver.finish()?;
        star.require_identical(&star.output(leaf))?;
    }
    ensure!(router.drops("down0", "low_priority")? > 0, "the router has not read the priorities");
    Ok("1 MB is whole behind two lossy links, of which the router thinned the narrower".into())
}

/// The versions alternate along the path: sender, upper router, lower router, receiver.
pub fn layers(pairing: Pairing<'_>) -> Result<String> {
    const STREAM: &str = "239.1.1.1:5004";
    const CONFIG: &str = r#"forwarding = "xdp"
        interface = [{ name = "up0", upstream = true }, { name = "down0" }]
        stream = [{ group = "239.1.1.1", layers = "frame-marking" }]"#;
    let bench = Bench::with(
        "link upper:up0=10.0.0.1/24 source:eth0=10.0.0.2/24
         link upper:down0=10.0.1.1/24 lower:up0=10.0.1.2/24
         link lower:down0=10.0.2.1/24 leaf:eth0=10.0.2.2/24",
    )?;
    let upper = Weir::start(&bench, "upper", pairing.other, CONFIG)?;
    let lower = Weir::start(&bench, "lower", pairing.first, CONFIG)?;
    let _sender = layered::send(&bench, "source", pairing.first, STREAM, "")?;
    for wanted in [2, 4] {
        let options = format!("--max-layer {wanted}");
        let receiver = Receiver::start(&bench, "leaf", pairing.other, STREAM, &options)?;
        for router in [&lower, &upper] {
            wait_until(&format!("a router to forward {wanted} layers on demand"), || {
                let output = router.output("239.1.1.1", "down0")?;
                Ok(output["forwarded_layer"] == wanted && output["limited_by"] == "demand")
            })?;
        }
        wait_until(&format!("{wanted} layers to arrive"), || {
            Ok(receiver.lately().top().is_some_and(|top| top.0 == wanted))
        })?;
        ensure!(receiver.trace().base_losses() == 0.0, "the base layer has lost packets");
    }
    Ok("requests for 2 and then 4 layers cross two routers".into())
}

pub fn video(pairing: Pairing<'_>) -> Result<String> {
    let star = Star::new(pairing.other, "routed", &[1000])?;
    let clip = quality::footage(&star.bench, 2)?;
    let address = "10.0.1.2:6000".parse()?;
    let receiver =
        Process::start(&mut quality::video(&star.bench, "leaf0", pairing.other, "recv", address))?;
    let mut send = quality::video(&star.bench, "source", pairing.first, "send", address);
    let sender = Process::start(send.arg(clip).args(["--loop", "--start-rate", "100kbit"]))?;
    let latest = |process: &Process| -> Value {
        let text = process.stdout();
        text.lines().rev().find_map(|line| serde_json::from_str(line).ok()).unwrap_or_default()
    };
    // While no router advises it, a sender raises its rate only if it reads receiver reports.
    wait_until("receiver reports to raise the rate", || {
        let received = latest(&receiver);
        Ok(received["rate_bits"].as_u64() > Some(200_000) && received["psnr_db"].is_number())
    })?;
    let router = star.start("quality = [{ destination = '10.0.1.2' }]")?;
    wait_until("the sender to follow the router's grant", || {
        let is_granted = |flow: &Value| flow["state"] == "granted" && flow["psnr_db"].is_number();
        Ok(router.show("quality")?.iter().any(is_granted) && latest(&sender)["advised"] == true)
    })?;
    Ok("the sender follows receiver reports and grants, and its PSNR is read".into())
}

/// The server and one member run the first version, and the other member runs the other.
pub fn ordered(pairing: Pairing<'_>) -> Result<String> {
    const EACH: usize = 100;
    const GROUP_FILE: &str = "group = '239.4.4.4:7000'\nkey = 'sixteen letters or more'\nserver = [{ address = '10.0.0.2' }]";
    let bench = Bench::pair()?;
    for node in ["source", "leaf"] {
        bench.filter(node, "input", "ip protocol udp numgen inc mod 10 9 drop")?;
    }
    let group = GroupFile::new(&bench, GROUP_FILE)?;
    let _server = group.serve("source", pairing.first)?;
    let (mut near, mut far) =
        (group.join("source", pairing.first)?, group.join("leaf", pairing.other)?);
    for line in 0..EACH {
        near.say(&format!("near {line}"))?;
        far.say(&format!("far {line}"))?;
    }
    let (near_log, far_log) = (near.messages(2 * EACH)?, far.messages(2 * EACH)?);
    // Either version may print fields that the other does not.
    let released_fields = |log: &[Value]| -> Vec<_> {
        let fields = ["version", "round", "domain", "number", "sender", "text"];
        log.iter().map(|message| fields.map(|field| message[field].clone())).collect()
    };
    ensure!(released_fields(&near_log) == released_fields(&far_log), "the members' logs differ");
    for name in ["near", "far"] {
        let texts = far_log.iter().filter_map(|message| message["text"].as_str());
        let own = texts.filter(|text| text.starts_with(name));
        ensure!(own.eq((0..EACH).map(|line| format!("{name} {line}"))), "lines are out of order");
    }
    Ok(format!("two members have the same {} lines, with a key and 10% loss", 2 * EACH))
}
