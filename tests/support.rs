//! What the scenarios share.

use std::io::{Read, Write};
use std::net::{SocketAddrV4, TcpStream, ToSocketAddrs, UdpSocket};
use std::path::Path;
use std::process::Command;
use std::time::Duration;

use anyhow::Result;
use router_protocols::membership::{Change, GroupRecord, Message, wire};
use testbed::{Bench, Process, Weir, wait_until};

pub fn binary() -> &'static Path {
    Path::new(env!("CARGO_BIN_EXE_weir"))
}

/// A router with one host above it and two below.
pub const STAR: &str = "
    link router:up0=10.0.0.1/24 above:eth0=10.0.0.2/24
    link router:down0=10.0.1.1/24 left:eth0=10.0.1.2/24
    link router:down1=10.0.2.1/24 right:eth0=10.0.2.2/24";

/// A config for [`STAR`], after `head`.
pub fn star_config(head: &str) -> String {
    format!(
        r#"{head}
        interface = [{{ name = "up0", upstream = true }}, {{ name = "down0" }}, {{ name = "down1" }}]"#
    )
}

pub fn start<'a>(bench: &'a Bench, node: &str, config: &str) -> Result<Weir<'a>> {
    Weir::start(bench, node, binary(), config)
}

/// Everything that is waiting in `socket`.
pub fn drain(socket: &UdpSocket) -> Vec<Vec<u8>> {
    let mut buffer = [0; 65_536];
    std::iter::from_fn(|| socket.recv(&mut buffer).ok().map(|size| buffer[..size].to_vec()))
        .collect()
}

/// Sends `text` until it reaches `member`, and returns all else that came before it.
pub fn deliver(
    sender: &UdpSocket,
    group: impl ToSocketAddrs + Copy,
    member: &UdpSocket,
    text: &str,
) -> Result<Vec<Vec<u8>>> {
    let mut received = Vec::new();
    wait_until(&format!("{text:?} to arrive"), || {
        sender.send_to(text.as_bytes(), group)?;
        received.extend(drain(member));
        Ok(received.iter().any(|packet| packet == text.as_bytes()))
    })?;
    received.retain(|packet| packet != text.as_bytes());
    Ok(received)
}

/// The exit code of `command`, and what it logged.
pub fn failure(command: &mut Command) -> Result<(Option<i32>, String)> {
    let mut process = Process::start(command)?;
    Ok((process.wait()?.code(), process.stderr()))
}

/// Sends to `group` all through `work`, and fails unless `member` gets each packet once.
pub fn loses_nothing(
    sender: &UdpSocket,
    group: SocketAddrV4,
    member: &UdpSocket,
    work: impl FnOnce() -> Result<()> + Send,
) -> Result<()> {
    deliver(sender, group, member, "ready")?;
    let (mut sent, mut received) = (0, Vec::new());
    std::thread::scope(|scope| {
        let work = scope.spawn(work);
        while !work.is_finished() {
            sender.send_to(b"data", group)?;
            sent += 1;
            std::thread::sleep(Duration::from_millis(2));
            received.extend(drain(member));
        }
        work.join().expect("the work panicked")
    })?;
    received.extend(deliver(sender, group, member, "end")?);
    assert_eq!(received.iter().filter(|packet| *packet == b"data").count(), sent);
    Ok(())
}

/// Sends a membership message from `node`, as if from `host`.
pub fn announce(
    bench: &Bench,
    (node, device): (&str, &str),
    host: [u8; 4],
    message: &Message,
) -> Result<()> {
    let tap = bench.tap(node, device)?;
    for frame in wire::frames(message, [2; 6], host.into()) {
        tap.send(&frame)?;
    }
    Ok(())
}

/// A report that joins the groups with these numbers, counted from 239.16.0.0.
pub fn joins(numbers: std::ops::Range<u32>) -> Message {
    let group = |number: u32| std::net::Ipv4Addr::from_bits(0xef10_0000 + number).into();
    Message::Report(
        numbers
            .map(|it| GroupRecord {
                group: group(it),
                change: Change::ToExclude,
                sources: [].into(),
            })
            .collect(),
    )
}

/// The router's whole reply to an HTTP request.
pub fn get(bench: &Bench, address: &str, path: &str) -> Result<String> {
    let (mut socket, mut reply) =
        (bench.enter("router", || Ok(TcpStream::connect(address)?))?, String::new());
    write!(socket, "GET {path} HTTP/1.1\r\nHost: router\r\n\r\n")?;
    socket.read_to_string(&mut reply)?;
    Ok(reply)
}

/// The page of metrics that the router serves at the default address.
pub fn metrics(bench: &Bench) -> Result<String> {
    Ok(get(bench, "127.0.0.1:9547", "/metrics")?
        .split_once("\r\n\r\n")
        .unwrap_or_default()
        .1
        .into())
}
