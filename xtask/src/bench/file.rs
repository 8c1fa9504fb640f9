//! `weir file` beside udpcast and uftp.

use std::fs;
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use testbed::star::{Star, noise};
use testbed::{Process, pgm};

use super::figure::Spread;
use crate::markdown;

const SIZE: usize = 4_000_000;
const KILOBITS: [u64; 3] = [40_000, 10_000, 4000];

/// Sends the input of a bench, and returns each receiver's time from the sender's start.
type Transfer = fn(&Star) -> Result<Vec<Duration>>;

/// One program on one kind of network.
struct Entrant {
    name: &'static str,
    /// Whether the bench is "routed" or "bridged".
    kind: &'static str,
    transfer: Transfer,
}

/// The first entrant is the one that has to meet the target.
const ENTRANTS: [Entrant; 4] = [
    Entrant { name: "weir file, through weir", kind: "routed", transfer: through_weir },
    Entrant { name: "weir file, through a bridge", kind: "bridged", transfer: weir_file },
    Entrant { name: "udpcast, through a bridge", kind: "bridged", transfer: udpcast },
    Entrant { name: "uftp, through a bridge", kind: "bridged", transfer: uftp },
];

pub fn run(weir: &Path, runs: usize) -> Result<()> {
    let mut times = ENTRANTS.map(|_| Vec::new());
    for _ in 0..runs {
        for (Entrant { name, kind, transfer }, times) in ENTRANTS.iter().zip(&mut times) {
            eprintln!("Running {name}");
            times.push(measure(weir, kind, *transfer)?);
        }
    }
    let own = KILOBITS.map(|kilobits| SIZE as f64 * 8e-3 / kilobits as f64);
    let targets = own.map(|seconds| 1.25 * seconds + 0.5);
    let row = |name: &str, cells: [String; 3]| [name.into()].into_iter().chain(cells).collect();
    let mut rows = vec![
        row("the link's own time", own.map(|it| format!("{it:.2}"))),
        row("target", targets.map(|it| format!("{it:.2}"))),
    ];
    let mut misses = 0;
    for (index, (Entrant { name, .. }, runs)) in ENTRANTS.iter().zip(&times).enumerate() {
        let cell = |leaf: usize| {
            let Spread { median, least, most } =
                Spread::of(runs.iter().map(|run| run[leaf].as_secs_f64()));
            let is_miss = index == 0 && median > targets[leaf];
            misses += usize::from(is_miss);
            format!("{median:.2} ({least:.2} to {most:.2}){}", if is_miss { " MISS" } else { "" })
        };
        rows.push(row(name, [0, 1, 2].map(cell)));
    }
    println!("Seconds until the file is whole; the median of {runs} runs, and their range:\n");
    let [a, b, c] = KILOBITS.map(|it| format!("{} Mbit/s", it / 1000));
    markdown::print(&["", &a, &b, &c], rows.into_iter());
    ensure!(misses == 0, "{misses} figures miss their target");
    Ok(())
}

fn measure(weir: &Path, kind: &str, transfer: Transfer) -> Result<Vec<Duration>> {
    let star = Star::new(weir, kind, &KILOBITS)?;
    fs::write(star.input(), noise(SIZE))?;
    let times = transfer(&star)?;
    (0..KILOBITS.len()).try_for_each(|leaf| star.require_identical(&star.output(leaf)))?;
    Ok(times)
}

fn through_weir(star: &Star) -> Result<Vec<Duration>> {
    let router = star.start("")?;
    let _receivers = star.receive_all()?;
    let group = pgm::GROUP.ip().to_string();
    testbed::wait_until("the joins", || {
        (0..3).try_fold(true, |all, leaf| {
            Ok(all && router.has_members(&format!("down{leaf}"), &group)?)
        })
    })?;
    send_with_weir(star)
}

fn weir_file(star: &Star) -> Result<Vec<Duration>> {
    let _receivers = star.receive_all()?;
    send_with_weir(star)
}

fn send_with_weir(star: &Star) -> Result<Vec<Duration>> {
    let (start, _sender) = (Instant::now(), star.send("--rate 40mbit --receivers 3")?);
    star.times(start, |leaf| Ok(star.output(leaf).exists()))
}

/// Starts `receiver` on each leaf and then `sender`, with `{}` for the leaf's output or the input.
fn peer(star: &Star, receiver: &str, sender: &str, port: &str) -> Result<(Instant, Vec<Process>)> {
    let command = |node: &str, line: &str, path: &Path| {
        let mut command = star.bench.command(node, "--");
        command.args(
            line.split(' ').map(|word| if word == "{}" { path.as_os_str() } else { word.as_ref() }),
        );
        command
    };
    let mut processes = Vec::new();
    for leaf in 0..KILOBITS.len() {
        let node = format!("leaf{leaf}");
        processes.push(Process::start(&mut command(&node, receiver, &star.output(leaf)))?);
        testbed::wait_until("the receiver to listen", || {
            Ok(star.bench.run(&node, "ss --udp --all --numeric")?.contains(port))
        })?;
    }
    let start = Instant::now();
    processes.push(Process::start(&mut command("source", sender, &star.input()))?);
    Ok((start, processes))
}

fn udpcast(star: &Star) -> Result<Vec<Duration>> {
    let receiver = "udp-receiver --interface eth0 --nokbd --file {}";
    let sender = "udp-sender --interface eth0 --nokbd --full-duplex --min-receivers 3 --max-bitrate 40m --file {}";
    let (start, mut processes) = peer(star, receiver, sender, ":9000")?;
    star.times(start, |leaf| processes[leaf].has_finished())
}

/// Sends the file with uftp, with its congestion control on and with a first guess of the round
/// trip that suits a LAN.
fn uftp(star: &Star) -> Result<Vec<Duration>> {
    (0..KILOBITS.len()).try_for_each(|leaf| fs::create_dir(star.output(leaf)))?;
    // Both ends look up each other's names, which takes seconds unless there is no route to try.
    for node in ["source", "leaf0", "leaf1", "leaf2"] {
        star.bench.run(node, "ip route add 224.0.0.0/4 dev eth0")?;
        star.bench.run(node, "ip route delete default")?;
    }
    let receiver = "uftpd -d -t -I eth0 -D {}";
    let sender = "uftp -I eth0 -C tfmcc -r 0.02:0.01:1 -Y none {}";
    let (start, _processes) = peer(star, receiver, sender, ":1044")?;
    let received = |leaf| star.output(leaf).join("input");
    let times = star.times(start, |leaf| Ok(received(leaf).exists()))?;
    for leaf in 0..KILOBITS.len() {
        let aside = star.bench.file("aside");
        fs::rename(received(leaf), &aside)?;
        fs::remove_dir_all(star.output(leaf))?;
        fs::rename(aside, star.output(leaf))?;
    }
    Ok(times)
}
