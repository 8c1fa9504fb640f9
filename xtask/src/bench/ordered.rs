//! The throughput and the latency of an ordered group of three hosts on a bridge, beside corosync.
//!
//! Both are driven alike: each host runs a program that sends the lines of its stdin, and prints
//! everybody's.

use std::fs::{self, File};
use std::io::{BufRead, BufReader, PipeReader, PipeWriter, Write};
use std::path::Path;
use std::process::Command;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow, ensure};
use testbed::corosync::Cluster;
use testbed::ordered::GroupFile;
use testbed::{Bench, Process};

use super::figure::{Figure, Pair, Spread, Target};

const BRIDGE: &str = "
    link switch:port1 one:eth0=10.0.0.1/24
    link switch:port2 two:eth0=10.0.0.2/24
    link switch:port3 three:eth0=10.0.0.3/24
    bridge switch port1 port2 port3";
const NODES: [(&str, &str); 3] = [("one", "10.0.0.1"), ("two", "10.0.0.2"), ("three", "10.0.0.3")];
const GROUP_FILE: &str = "group = '239.4.4.4:7000'\nserver = [{ address = '10.0.0.1' }]";
/// For each throughput figure: the bytes of a message, and how many messages each host sends.
const LOADS: [(usize, usize); 2] = [(100, 300_000), (1000, 60_000)];
/// How many requests, and how many disk syncs, a median is taken of.
const SAMPLES: usize = 1000;
/// A member is ended after this long, so that a group which stalls fails the benchmark.
const LONGEST_RUN: Duration = Duration::from_secs(120);

/// A member of either kind, which has been started.
struct Member {
    process: Process,
    stdin: PipeWriter,
    stdout: BufReader<PipeReader>,
}

/// Starts a member on each node, with the command that `member` gives for it, and waits until all
/// have joined.
fn join(member: impl Fn(&str) -> Command) -> Result<Vec<Member>> {
    let start = |(node, _)| {
        let ((input, stdin), (stdout, output)) = (std::io::pipe()?, std::io::pipe()?);
        let (inner, mut command) = (member(node), Command::new("timeout"));
        command
            .arg(LONGEST_RUN.as_secs().to_string())
            .arg(inner.get_program())
            .args(inner.get_args());
        let process = Process::start_between(&mut command, input.into(), output.into())?;
        Ok(Member { process, stdin, stdout: BufReader::with_capacity(1 << 16, stdout) })
    };
    let mut members = NODES.into_iter().map(start).collect::<Result<Vec<_>>>()?;
    members.iter_mut().try_for_each(|it| it.process.wait_for_log("joined"))?;
    Ok(members)
}

impl Drop for Member {
    fn drop(&mut self) {
        // `timeout` passes this signal on to the member, which it could not do with SIGKILL.
        let _ = self.process.stop(rustix::process::Signal::TERM);
    }
}

/// Reads `count` lines of `size` bytes, and returns the first byte of each.
fn read(stdout: &mut impl BufRead, count: usize, size: usize) -> Result<Vec<u8>> {
    let mut line = vec![0; size + 1];
    let next = |_| {
        stdout.read_exact(&mut line)?;
        ensure!(line[size] == b'\n', "a message has another length");
        Ok(line[0])
    };
    (0..count).map(next).collect()
}

/// The thousands of messages a second that every member delivers, from the first that is sent to the
/// last that is delivered, while each member sends `count` of `size` bytes.
fn throughput(mut members: Vec<Member>, size: usize, count: usize) -> Result<f64> {
    let (start, total) = (Instant::now(), count * members.len());
    let orders = std::thread::scope(|scope| {
        let mut readers = Vec::new();
        for (letter, Member { stdin, stdout, .. }) in (b'a'..).zip(&mut members) {
            let block = [vec![letter; size], vec![b'\n']].concat().repeat(1000);
            scope.spawn(move || (0..count / 1000).try_for_each(|_| stdin.write_all(&block)));
            readers.push(scope.spawn(move || read(stdout, total, size)));
        }
        let order = |it: std::thread::ScopedJoinHandle<'_, _>| {
            it.join().map_err(|_| anyhow!("a reader has panicked"))?
        };
        readers.into_iter().map(order).collect::<Result<Vec<_>>>()
    })?;
    let seconds = start.elapsed().as_secs_f64();
    ensure!(orders.iter().all(|order| *order == orders[0]), "the members have different orders");
    Ok(total as f64 / seconds / 1e3)
}

/// The median of the milliseconds that `step` takes.
fn median_time(mut step: impl FnMut() -> Result<()>) -> Result<f64> {
    let time = |_| {
        let start = Instant::now();
        step().map(|()| start.elapsed().as_secs_f64() * 1e3)
    };
    Ok(Spread::of((0..SAMPLES).map(time).collect::<Result<Vec<_>>>()?.into_iter()).median)
}

/// The milliseconds until a member, which is not on the server's host, delivers its own message of
/// 100 bytes. It then sends the next.
fn latency(mut members: Vec<Member>) -> Result<f64> {
    let (line, others) = ([&[b'a'; 100][..], b"\n"].concat(), &mut members[..]);
    let [first, Member { stdin, stdout, .. }, third] = others else {
        unreachable!("there are three nodes")
    };
    std::thread::scope(|scope| {
        for other in [first, third] {
            scope.spawn(|| read(&mut other.stdout, SAMPLES, 100));
        }
        median_time(|| {
            stdin.write_all(&line)?;
            read(stdout, 1, 100).map(drop)
        })
    })
}

/// The milliseconds in which a short record is appended to a file at `path`, and synced.
fn disk_sync(path: &Path) -> Result<f64> {
    let mut file = File::create(path)?;
    median_time(|| Ok(file.write_all(&[0; 150]).and_then(|()| file.sync_data())?))
}

pub fn measure(weir: &Path, runs: usize) -> Result<Vec<Figure>> {
    eprintln!("Ordering messages with weir and corosync");
    let bench = Bench::with(BRIDGE)?;
    let group = GroupFile::new(&bench, GROUP_FILE)?;
    // Each side runs alone, since corosync's token takes CPU time even when nothing is sent.
    let side_by_side = |measure: &dyn Fn(Vec<Member>) -> Result<f64>| {
        let server = group.serve(NODES[0].0, weir)?;
        let ours = measure(join(|node| group.command(node, weir, "join"))?)?;
        drop(server);
        fs::remove_file(group.state())?;
        let cluster = Cluster::start(&bench, &NODES)?;
        Ok(Pair { ours, peer: measure(join(|node| cluster.member(node))?)? })
    };
    let repeat =
        |run: &dyn Fn() -> Result<Pair>| (0..runs).map(|_| run()).collect::<Result<Vec<_>>>();
    let figure = |what: &str, against, unit, runs, target| Figure {
        what: what.into(),
        against,
        unit,
        runs,
        target,
    };
    let mut figures = Vec::new();
    for (size, count) in LOADS {
        let runs = repeat(&|| side_by_side(&|members| throughput(members, size, count)))?;
        let what = format!("weir ordered, messages of {size} bytes");
        figures.push(figure(&what, "corosync", "k/s", runs, Target::AtLeast(1.5)));
    }
    let (mut latencies, mut syncs, mut allowances) = (Vec::new(), Vec::new(), Vec::new());
    for _ in 0..runs {
        let (sync, pair) = (disk_sync(&bench.file("synced"))?, side_by_side(&latency)?);
        latencies.push(pair);
        syncs.push(Pair { ours: sync, peer: 0.0 });
        allowances.push(Pair { peer: 2.0 * pair.peer + sync, ..pair });
    }
    let what = "weir ordered, back-to-back latency";
    figures.extend([
        figure(what, "corosync", "ms", latencies, Target::None),
        figure("one disk sync", "", "ms", syncs, Target::None),
        figure(what, "twice corosync's and one sync", "ms", allowances, Target::AtMost(1.0)),
    ]);
    Ok(figures)
}
