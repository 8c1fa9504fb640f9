//! What the scenarios share.

use std::io::{Read, Write};
use std::net::{SocketAddrV4, TcpStream, ToSocketAddrs, UdpSocket};
use std::ops::Range;
use std::path::Path;
use std::process::Command;
use std::time::Duration;

use anyhow::Result;
use router_protocols::layered::Report;
use router_protocols::membership::{Change, GroupRecord, Message, wire};
use testbed::layered::{Receiver, unix_time};
use testbed::{Bench, Process, Weir, wait_until};

pub fn binary() -> &'static Path {
    Path::new(env!("CARGO_BIN_EXE_weir"))
}

/// The script for a bench with a router, one host above it and two below.
pub const STAR: &str = "
    link router:up0=10.0.0.1/24 above:eth0=10.0.0.2/24
    link router:down0=10.0.1.1/24 left:eth0=10.0.1.2/24
    link router:down1=10.0.2.1/24 right:eth0=10.0.2.2/24";

/// Returns a config that starts with `head`, and then lists the interfaces of [`STAR`].
pub fn star_config(head: &str) -> String {
    format!(
        r#"{head}
        interface = [{{ name = "up0", upstream = true }}, {{ name = "down0" }}, {{ name = "down1" }}]"#
    )
}

pub fn start<'a>(bench: &'a Bench, node: &str, config: &str) -> Result<Weir<'a>> {
    Weir::start(bench, node, binary(), config)
}

/// Waits for the end of a window that is given in `seconds` from now, and returns one report on what
/// `receiver` has got during that window.
pub fn measure(receiver: &Receiver, seconds: Range<f64>) -> Result<Report> {
    let now = unix_time();
    wait_until("the end of the measurement", || {
        Ok(receiver.trace().0.last().is_some_and(|&(end, _)| end > now + seconds.end))
    })?;
    Ok(receiver.trace().over(now + seconds.start..now + seconds.end))
}

/// Returns every datagram that is waiting in `socket`.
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

/// Runs `command` to its end, and returns its exit code and what it has logged.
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

/// Sends a membership message by `device` of `node`, with the source address `host`.
pub fn announce(
    bench: &Bench,
    node: &str,
    device: &str,
    host: [u8; 4],
    message: &Message,
) -> Result<()> {
    let tap = bench.tap(node, device)?;
    for frame in wire::frames(message, [2; 6], host.into()) {
        tap.send(&frame)?;
    }
    Ok(())
}

/// Returns an IGMP report that joins the groups with these numbers, counted from 239.16.0.0.
pub fn joins(numbers: Range<u32>) -> Message {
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

/// Sends an HTTP request for `path` to `address` from the router's node, and returns the whole reply.
pub fn get(bench: &Bench, address: &str, path: &str) -> Result<String> {
    let (mut socket, mut reply) =
        (bench.enter("router", || Ok(TcpStream::connect(address)?))?, String::new());
    write!(socket, "GET {path} HTTP/1.1\r\nHost: router\r\n\r\n")?;
    socket.read_to_string(&mut reply)?;
    Ok(reply)
}

/// Returns the page of metrics that the router serves at the default address.
pub fn metrics(bench: &Bench) -> Result<String> {
    Ok(get(bench, "127.0.0.1:9547", "/metrics")?
        .split_once("\r\n\r\n")
        .unwrap_or_default()
        .1
        .into())
}

/// Runs command lines on `node`, which semicolons separate.
pub fn run_all(bench: &Bench, node: &str, lines: &str) -> Result<()> {
    lines.split(';').try_for_each(|line| bench.run(node, line).map(drop))
}

/// Waits for `process`, and asserts that it has ended with 1 and has logged `cause`.
pub fn assert_fails(process: &mut Process, cause: &str) -> Result<()> {
    assert_eq!(process.wait()?.code(), Some(1));
    assert!(process.stderr().contains(cause), "{}", process.stderr());
    Ok(())
}

/// `command`, run in a mount namespace of its own after `mount ARGUMENTS DIRECTORY`. The mount lasts
/// as long as the command does, and what the directory then holds is printed.
pub fn with_mount(arguments: &str, directory: &Path, command: &Command) -> Result<Command> {
    std::fs::create_dir_all(directory)?;
    let script = format!(r#"mount {arguments} "$0" && "$@"; status=$?; ls -A "$0"; exit $status"#);
    let mut mounting = Command::new("unshare");
    mounting.args(["--mount", "sh", "-c", &script]).arg(directory);
    mounting.arg(command.get_program()).args(command.get_args());
    mounting.current_dir(command.get_current_dir().unwrap_or(directory));
    Ok(mounting)
}
