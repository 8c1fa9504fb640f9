//! `cargo xtask compat --store`: has the released binary write the files in `tests/released`.
//!
//! The tests open those files in every run, without having to build the released commit.

use std::collections::BTreeSet;
use std::fmt::Write as _;
use std::fs::{self, File};
use std::io::{BufRead, BufReader, Read, Write};
use std::os::unix::net::UnixListener;
use std::path::Path;

use anyhow::{Context, Result};
use router_protocols::frame::{self, Payload};
use serde_json::{Value, json};
use testbed::busy::{self, Busy};
use testbed::ordered::GroupFile;
use testbed::pgm::GROUP;
use testbed::shape::Shape;
use testbed::star::Star;
use testbed::{Bench, Process, download, layered, quality, wait_until};

use super::{configs, reports};

/// Writes the stored files into `directory`, which holds `weir.toml` and `group.toml` already.
pub fn write(released: &Path, directory: &Path) -> Result<()> {
    let read = |name: &str| {
        let path = directory.join(name);
        fs::read_to_string(&path)
            .with_context(|| format!("cannot read {}; name tests/released", path.display()))
    };
    let (config, group_file) = (read("weir.toml")?, read("group.toml")?);
    fs::write(directory.join("weir.summary"), configs::summary(released, &config)?)?;
    fs::write(directory.join("download.weir-part"), download::interrupt(released)?)?;
    router(released, directory)?;
    let mut messages = String::new();
    signalling(released, &mut messages)?;
    pgm(released, &mut messages)?;
    video(released, &mut messages)?;
    fs::write(directory.join("sequencer.state"), ordered(released, &group_file, &mut messages)?)?;
    Ok(fs::write(directory.join("wire.txt"), messages)?)
}

/// Stores the reports, the exchanges on the control socket and the state of a busy router.
fn router(released: &Path, directory: &Path) -> Result<()> {
    let star = busy::star(released)?;
    let busy = Busy::start(&star, released)?;
    let mut lines = String::new();
    for report in reports::sample_released(&busy, released)? {
        writeln!(
            lines,
            "{}",
            json!({ "command": report.name, "output": abridged(report.content) })
        )?;
    }
    fs::write(directory.join("reports.jsonl"), lines)?;
    fs::copy(busy.weir.state_dir().join("attached.json"), directory.join("attached.json"))?;

    // The commands are given a state directory whose socket passes each request on to the router.
    fs::create_dir(star.bench.file("relay"))?;
    let relay = UnixListener::bind(star.bench.file("relay/control.sock"))?;
    relay.set_nonblocking(true)?;
    let changes =
        ["set rate down0 3mbit", "set layer down0 239.1.1.2:5004 --pin 2", "reload", "detach"];
    let mut lines = String::new();
    for words in
        busy::commands().filter(|it| !it.starts_with("doctor")).chain(changes.map(String::from))
    {
        let mut command = star.bench.command_line("router", released, &words);
        let mut client = Process::start(command.args(["--state-dir", "relay"]))?;
        wait_until(&words, || {
            let Ok((mut socket, _)) = relay.accept() else { return client.has_finished() };
            let mut request = String::new();
            BufReader::new(&socket).read_line(&mut request)?;
            let (request, reply) = (request.trim_end(), busy.request(request.trim_end())?);
            writeln!(socket, "{reply}")?;
            writeln!(
                lines,
                "{}",
                json!({ "command": words, "request": request, "reply": abridged(reply) })
            )?;
            Ok(false)
        })?;
    }
    Ok(fs::write(directory.join("control.jsonl"), lines)?)
}

/// `report` without those entries of its lists whose fields the entries before them have shown.
fn abridged(mut report: Value) -> Value {
    for (name, value) in report.as_object_mut().into_iter().flatten() {
        let mut shape = Shape::default();
        match value {
            Value::Array(entries) => {
                entries.retain(|entry| shape.add("", &json!({ name: [entry] })));
            }
            _ => *value = abridged(value.take()),
        }
    }
    report
}

/// Overhears one node, and keeps the first message of each kind that the node sends or gets.
struct Capture {
    /// The frames that pass the node's device.
    tap: socket2::Socket,
}

impl Capture {
    fn on(bench: &Bench, node: &str) -> Result<Self> {
        let tap = bench.tap(node, "eth0")?;
        tap.set_nonblocking(true)?;
        Ok(Self { tap })
    }

    /// Adds a line to `out` for each kind of UDP payload that has passed so far. `kind` names a
    /// payload's kind, or gives `None` for a payload that is not to be stored.
    fn write(mut self, out: &mut String, kind: impl Fn(&[u8]) -> Option<String>) -> Result<()> {
        let (mut seen, mut buffer) = (BTreeSet::new(), [0; 2048]);
        while let Ok(size) = self.tap.read(&mut buffer) {
            if let Some(frame) = frame::parse(&buffer[..size])
                && let Payload::Udp(port, payload) = frame.payload
                && let Some(kind) = kind(payload)
                && seen.insert((kind.clone(), frame.from, payload.len()))
            {
                let hex: String = payload.iter().map(|byte| format!("{byte:02x}")).collect();
                writeln!(out, "{kind} {} {}:{port} {hex}", frame.from, frame.to)?;
            }
        }
        Ok(())
    }
}

/// The name at `index` in a list of the kinds of one protocol, with the protocol's name in front.
fn named(protocol: &str, kinds: &str, index: Option<&u8>) -> Option<String> {
    let kind = kinds.split(' ').nth((*index?).into()).filter(|it| *it != "-")?;
    Some(format!("{protocol}/{kind}"))
}

fn signalling(released: &Path, out: &mut String) -> Result<()> {
    let star = Star::new(released, "routed", &[10_000])?;
    let router = star.start("stream = [{ group = '239.1.1.1', layers = 'frame-marking' }]")?;
    let stream = "239.1.1.1:5004";
    let _sender =
        layered::send(&star.bench, "source", released, stream, "--layers 40kbit,80kbit,160kbit")?;
    let _member = star.bench.member("leaf0", stream.parse()?, None)?;
    wait_until("the router to measure the layers", || {
        let is_measured = |it: &Value| it["layer_rates_bits"][2].as_u64() > Some(100_000);
        Ok(router.show("streams")?.iter().any(is_measured))
    })?;
    let capture = Capture::on(&star.bench, "leaf0")?;
    let _receiver =
        layered::Receiver::start(&star.bench, "leaf0", released, stream, "--max-layer 2")?;
    wait_until("the request", || Ok(router.output("239.1.1.1", "down0")?["wanted_layer"] == 2))?;
    capture.write(out, |payload| {
        named("layers", "- session add drop", payload.strip_prefix(b"weir")?.get(1))
    })
}

/// A pipe and a file of one packet each. The receiver loses the pipe's packet, and has it repaired.
fn pgm(released: &Path, out: &mut String) -> Result<()> {
    const KINDS: &str = "spm poll polr - odata rdata - - nak - ncf - spmr ack";
    for (protocol, receive, send) in [
        ("pipe", "pipe recv GROUP", "pipe send GROUP --linger 200ms"),
        (
            "file",
            "file recv GROUP --output output",
            "file send GROUP input --rate 1mbit --receivers 1",
        ),
    ] {
        let bench = Bench::pair()?;
        fs::write(bench.file("input"), "Sent by the released weir.\n")?;
        if protocol == "pipe" {
            bench.filter("leaf", "input", "ip protocol udp @th,96,8 4 drop")?;
        }
        let capture = Capture::on(&bench, "leaf")?;
        let command = |node, words: &str| {
            bench.command_line(node, released, &words.replace("GROUP", &GROUP.to_string()))
        };
        let mut receiver = Process::start(&mut command("leaf", receive))?;
        wait_until("the join", || {
            Ok(bench.run("leaf", "ip maddress")?.contains(&GROUP.ip().to_string()))
        })?;
        Process::start_with(&mut command("source", send), File::open(bench.file("input"))?.into())?
            .finish()?;
        receiver.finish()?;
        capture.write(out, |payload| named(protocol, KINDS, payload.get(4)))?;
    }
    Ok(())
}

fn video(released: &Path, out: &mut String) -> Result<()> {
    let star = Star::new(released, "routed", &[1000])?;
    let _router = star.start("quality = [{ destination = '10.0.1.2' }]")?;
    let (bench, address) = (&star.bench, "10.0.1.2:6000".parse()?);
    let (clip, capture) = (quality::footage(bench, 3)?, Capture::on(bench, "source")?);
    let _receiver = Process::start(&mut quality::video(bench, "leaf0", released, "recv", address))?;
    testbed::output(quality::video(bench, "source", released, "send", address).arg(clip))?;
    // Byte 18 counts the GOPs. The short packets of the third GOP hold its parameter sets.
    let is_stored = |payload: &[u8]| payload.len() < 80 && payload.get(18) == Some(&2);
    capture.write(out, |payload| match payload {
        [b'w', b'e', b'i', b'r', ..] => Some("video/notice".into()),
        [_, 201, ..] => Some("video/rtcp".into()),
        _ => is_stored(payload).then(|| "video/rtp".into()),
    })
}

/// Returns a sequence server's state after three messages. Also stores what a server that has
/// started from that state exchanges with a member that sends one more message.
fn ordered(released: &Path, group_file: &str, out: &mut String) -> Result<Vec<u8>> {
    const KINDS: &str = "- request grant data receipt commit alive ack reply nak repair";
    let bench = Bench::pair()?;
    let group = GroupFile::new(&bench, group_file)?;
    let (server, mut member) = (group.serve("source", released)?, group.join("leaf", released)?);
    ["one", "two", "three"].into_iter().try_for_each(|text| member.say(text))?;
    let last = member.messages(3)?.pop().unwrap_or_default();
    eprintln!("The last message in the stored state is {last}");
    drop((server, member));
    let (state, capture) = (fs::read(group.state())?, Capture::on(&bench, "leaf")?);
    let (_server, mut member) = (group.serve("source", released)?, group.join("leaf", released)?);
    member.say("Sent by the released weir.")?;
    member.messages(1)?;
    capture.write(out, |payload| named("ordered", KINDS, payload.get(11)))?;
    Ok(state)
}
