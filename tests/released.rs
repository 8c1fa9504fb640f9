//! The present weir opens the files in `tests/released`, one or more of each released format.
//!
//! `tests/released/README.md` tells how the files were made.

#![expect(
    deprecated,
    reason = "the messages are read as a program for the released libraries reads them"
)]

use std::fs;
use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::os::unix::fs::MetadataExt;
use std::time::Duration;

use anyhow::{Context, Result};
use router_protocols::layered::{Message, Request};
use router_protocols::quality::rtp::Header;
use router_protocols::quality::{Advice, Notice};
use router_protocols::repair::wire::{Body, Packet};
use serde_json::Value;
use testbed::busy::{self, Busy, JsonSample};
use testbed::ordered::GroupFile;
use testbed::{Bench, Process, Weir, download, output, wait_for, wait_until};

use crate::support::{STAR, binary, drain};

/// What the stored pipe, file and ordered messages carry.
const TEXT: &str = "Sent by the released weir.";

fn json_lines(text: &str) -> Vec<Value> {
    text.lines().map(|line| serde_json::from_str(line).expect("a line of JSON")).collect()
}

fn text_of(value: &Value) -> String {
    value.as_str().expect("a string").into()
}

#[test]
fn a_config_with_every_key_means_what_it_meant() -> Result<()> {
    let bench = Bench::pair()?;
    fs::write(bench.file("weir.toml"), include_str!("released/weir.toml"))?;
    let summary = output(&mut bench.command_line("source", binary(), "check --config weir.toml"))?;
    assert_eq!(summary, include_str!("released/weir.summary"));
    Ok(())
}

#[test]
fn the_reports_keep_their_fields_and_the_control_socket_obeys_its_requests() -> Result<()> {
    let exchanges = json_lines(include_str!("released/control.jsonl"));
    let is_query = |exchange: &&Value| busy::commands().any(|words| exchange["command"] == words);
    let (queries, orders): (Vec<_>, Vec<_>) = exchanges.iter().partition(is_query);
    let printed = json_lines(include_str!("released/reports.jsonl")).into_iter();
    let printed = printed
        .map(|it| JsonSample { name: text_of(&it["command"]), content: it["output"].clone() });
    let replied = queries
        .iter()
        .map(|it| JsonSample { name: text_of(&it["request"]), content: it["reply"].clone() });
    let released = busy::shape_of(&printed.chain(replied).collect::<Vec<_>>());
    assert!(released.has_value("show streams.streams[].outputs[].forwarded_layer"));

    let star = busy::star(binary())?;
    let busy = Busy::start(&star, binary())?;
    busy::require_shape(&released, || {
        let mut reports = busy.reports(binary())?;
        for name in queries.iter().map(|it| text_of(&it["request"])) {
            reports.push(JsonSample { content: busy.request(&name)?, name });
            if reports.last().is_some_and(|it| it.name.contains("watch")) {
                // `explain` reports on the packets that arrive between its two requests.
                std::thread::sleep(Duration::from_millis(50));
            }
        }
        Ok(reports)
    })?;

    let has_rate = |bits: u64| Ok(busy.weir.interface("down0")?["rate_bits"] == bits);
    let effects: [&dyn Fn() -> Result<bool>; 4] = [
        &|| has_rate(3_000_000),
        &|| Ok(busy.weir.output("239.1.1.2", "down0")?["pin"] == 2),
        &|| has_rate(2_000_000),
        &|| Ok(!star.bench.run("router", "ip link")?.contains("xdp")),
    ];
    assert_eq!(orders.len(), effects.len());
    for (order, has_effect) in orders.into_iter().zip(effects) {
        assert!(!has_effect()?, "{order} would change nothing");
        assert_eq!(busy.request(&text_of(&order["request"]))?, order["reply"]);
        wait_until(&text_of(&order["command"]), has_effect)?;
    }
    Ok(())
}

/// Puts the stored `attached.json` into the router's state directory, and sets the flag on each
/// device that the file says weir has set.
fn plant_attachment(bench: &Bench, weir: &Weir<'_>) -> Result<()> {
    let mut stored: Value = serde_json::from_str(include_str!("released/attached.json"))?;
    // The kernel chooses the numbers of the namespace and of the devices anew for each bench.
    stored["namespace"] =
        fs::metadata(format!("/run/netns/{}", bench.name_of("router")))?.ino().into();
    for device in stored["devices"].take().as_object().context("no devices")?.values() {
        let name = text_of(&device["name"]);
        bench.run("router", &format!("ip link set {name} allmulticast on"))?;
        let link = bench.run("router", &format!("ip -oneline link show {name}"))?;
        stored["devices"][link.split(':').next().unwrap_or_default()] = device.clone();
    }
    fs::create_dir_all(weir.state_dir())?;
    Ok(fs::write(weir.state_dir().join("attached.json"), stored.to_string())?)
}

#[test]
fn a_state_directory_tells_what_to_undo_and_which_slots_to_keep() -> Result<()> {
    let bench = Bench::with(STAR)?;
    // Without the stored file, the slots would follow the order of this list.
    let config = r#"interface = [{ name = "down1" }, { name = "up0", upstream = true }, { name = "down0" }]"#;
    let mut weir = Weir::new(&bench, "router", binary(), config)?;
    let flagged = || anyhow::Ok(bench.run("router", "ip link")?.matches("ALLMULTI").count());
    plant_attachment(&bench, &weir)?;
    assert_eq!(flagged()?, 3);
    weir.ask("detach")?;
    assert_eq!(flagged()?, 0);

    plant_attachment(&bench, &weir)?;
    weir.run()?;
    let entries = weir.show("maps")?.into_iter().filter(|it| it["map"] == "SLOTS");
    let mut slots: Vec<_> = entries
        .map(|it| format!("{} {}", it["value"]["slot"], text_of(&it["value"]["interface"])))
        .collect();
    slots.sort();
    assert_eq!(slots, ["0 up0", "1 down0", "2 down1"]);
    Ok(())
}

#[test]
fn a_partial_download_is_resumed() -> Result<()> {
    download::resume(binary(), include_bytes!("released/download.weir-part"))
}

/// One UDP payload from `wire.txt`.
struct Datagram {
    /// The protocol and the type of the message, such as `pipe/nak`.
    kind: &'static str,
    to: SocketAddr,
    bytes: Vec<u8>,
}

/// The stored datagrams whose kind starts with `prefix`, of which there has to be at least one.
fn datagrams(prefix: &str) -> Vec<Datagram> {
    let parse = |line: &'static str| {
        let [kind, _from, to, hex] = line.split(' ').collect::<Vec<_>>()[..] else {
            panic!("{line}")
        };
        let byte = |at| u8::from_str_radix(&hex[at..at + 2], 16).expect("hexadecimal");
        Datagram {
            kind,
            to: to.parse().expect("an address"),
            bytes: (0..hex.len()).step_by(2).map(byte).collect(),
        }
    };
    let lines = include_str!("released/wire.txt").lines();
    let found: Vec<_> = lines.filter(|line| line.starts_with(prefix)).map(parse).collect();
    assert!(!found.is_empty(), "no {prefix} is stored");
    found
}

fn datagram(kind: &str) -> Datagram {
    datagrams(kind).remove(0)
}

#[test]
fn layer_signalling_is_read_and_written_as_it_was() -> Result<()> {
    for Datagram { bytes, .. } in datagrams("layers/") {
        let message = Message::decode(&bytes)?;
        assert_eq!(message.stream().to_string(), "10.0.0.2 > 239.1.1.1:5004");
        assert_eq!(message.encode(), bytes);
    }
    let decode = |kind| Message::decode(&datagram(kind).bytes);
    let Message::Announcement(_, session) = decode("layers/session")? else { panic!("no SESS") };
    assert_eq!((session.top.0, session.previous_hop), (3, Some(IpAddr::from([10, 0, 1, 1]))));
    assert!(session.rates[..3].iter().all(|rate| rate.0 > 0) && session.rates[3].0 == 0);
    assert!(matches!(decode("layers/add")?, Message::Request(_, Request::Add(it)) if it.0 == 2));
    assert!(matches!(decode("layers/drop")?, Message::Request(_, Request::Drop(it)) if it.0 == 2));
    Ok(())
}

#[test]
fn pgm_packets_are_read_and_written_as_they_were() -> Result<()> {
    for Datagram { kind, bytes, .. } in datagrams("pipe/").into_iter().chain(datagrams("file/")) {
        let packet = Packet::decode(&bytes)?;
        assert_eq!((packet.port, packet.encode()), (5555, bytes.clone()), "{kind}");
        assert_eq!(packet.options.mark.is_some(), ["file/spm", "file/odata"].contains(&kind));
        match packet.body {
            Body::Data { is_repair, payload, .. } => {
                assert_eq!(
                    (is_repair, payload.trim_ascii()),
                    (kind.ends_with("rdata"), TEXT.as_bytes())
                );
            }
            Body::Nak(list) | Body::Confirmation(list) => {
                assert_eq!((list.numbers.len(), list.group), (1, IpAddr::from([239, 2, 2, 2])));
            }
            _ => assert!(
                ["spm", "spmr", "poll", "polr", "ack"].iter().any(|it| kind.ends_with(it)),
                "{kind}"
            ),
        }
    }
    Ok(())
}

#[test]
fn a_replayed_pipe_and_a_replayed_file_arrive() -> Result<()> {
    let bench = Bench::pair()?;
    let socket = bench.sender("source", 1)?;
    let replay = |prefix: &str, words: &str| {
        let mut receiver = Process::start(&mut bench.command_line("leaf", binary(), words))?;
        wait_until(words, || {
            for datagram in datagrams(prefix).iter().filter(|it| it.to.ip().is_multicast()) {
                socket.send_to(&datagram.bytes, datagram.to)?;
            }
            receiver.has_finished()
        })?;
        anyhow::Ok(receiver.stdout())
    };
    assert_eq!(replay("pipe/", "pipe recv 239.2.2.2:5555")?, format!("{TEXT}\n"));
    replay("file/", "file recv 239.2.2.2:5555 --output .")?;
    // The name of the file comes from the stored offer.
    assert_eq!(fs::read_to_string(bench.file("input"))?, format!("{TEXT}\n"));
    Ok(())
}

#[test]
fn statements_and_notices_of_quality_are_read_and_written_as_they_were() -> Result<()> {
    let (rtp, stored_notice) = (datagram("video/rtp").bytes, datagram("video/notice").bytes);
    let (header, notice) = (Header::decode(&rtp)?, Notice::decode(&stored_notice)?);
    let (extension_id, statement) = header.statement.context("no statement")?;
    assert_eq!((extension_id, statement.gop, statement.token), (13, 2, notice.token));
    assert!(statement.last.is_some_and(|(_, psnr)| (20.0..70.0).contains(&psnr.decibels())));
    // The flow was alone on a link of 1000 kbit/s.
    assert!(matches!(notice.advice, Advice::Grant(rate) if (900_000..1_000_000).contains(&rate.0)));
    assert!(rtp.starts_with(&header.encode(&[])));
    assert_eq!(notice.encode(), stored_notice);
    Ok(())
}

/// The stored messages went to a released server that had started from the stored state. The
/// present server can grant the same number only if it reads the group file and that state alike.
#[test]
fn a_sequence_server_goes_on_from_its_state_and_orders_a_replayed_message() -> Result<()> {
    /// The bytes of an ordered datagram up to and including its type.
    const HEADER: usize = 12;
    let bench = Bench::pair()?;
    let group = GroupFile::new(&bench, include_str!("released/group.toml"))?;
    fs::write(group.state(), include_bytes!("released/sequencer.state"))?;
    let server = group.serve("source", binary())?;
    assert!(server.stderr().contains("as east-1 at 10.0.0.2:7001 in domain east"));
    let mut member = group.join("source", binary())?;
    let socket: UdpSocket = bench.sender("leaf", 1)?;
    socket.set_nonblocking(true)?;
    let send = |kind: &str| socket.send_to(&datagram(kind).bytes, datagram(kind).to);
    let answer = |kind: &str| {
        let header = &datagram(kind).bytes[..HEADER];
        wait_for(kind, || Ok(drain(&socket).into_iter().find(|it| it.starts_with(header))))
    };
    // The ACK makes the stored member known to the server.
    // A reply starts with the server's index and with the clock that the ACK asked to have echoed.
    send("ordered/ack")?;
    assert_eq!(
        answer("ordered/reply")?[..HEADER + 9],
        datagram("ordered/reply").bytes[..HEADER + 9]
    );
    send("ordered/request")?;
    let grant = answer("ordered/grant")?;
    send("ordered/data")?;
    assert_eq!(grant, datagram("ordered/grant").bytes);
    assert_eq!(answer("ordered/receipt")?, datagram("ordered/receipt").bytes);
    // After its count, a grant has 8 bytes each for the member, the request and the first number.
    let field = |index: usize| u64::from_be_bytes(grant[HEADER + 1..].as_chunks().0[index]);
    let message = member.messages(1)?.remove(0);
    assert_eq!(message["sender"], format!("{:016x}", field(0)));
    assert_eq!((&message["number"], &message["text"]), (&field(2).into(), &TEXT.into()));
    Ok(())
}
