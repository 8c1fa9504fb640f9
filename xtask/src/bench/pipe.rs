//! The highest rate at which a stream arrives whole, across one clean link.

use std::fs::File;
use std::io::Read;
use std::path::Path;
use std::process::Stdio;
use std::time::Instant;

use anyhow::Result;
use testbed::pgm::GROUP;
use testbed::{Bench, Process, python, wait_until};

use super::figure::{Figure, Pair, Target};

const BYTES: u64 = 200_000_000;
/// The size in bytes that `zeromq_rate.py` gives its messages.
const MESSAGE: u64 = 100_000;
/// The rates that each sender is told to send at, in Mbit/s.
const OFFERS: [u64; 6] = [1000, 1500, 2200, 3300, 5000, 8000];

pub fn measure(weir: &Path, runs: usize) -> Result<Vec<Figure>> {
    eprintln!("Sending through weir pipe and ZeroMQ");
    let bench = Bench::pair()?;
    File::create(bench.file("input"))?.set_len(BYTES)?;
    let run = |_| {
        OFFERS.into_iter().try_fold(Pair { ours: 0.0, peer: 0.0 }, |best, offer| {
            let ours = with_weir(&bench, weir, offer)?.max(best.ours);
            Ok(Pair { ours, peer: with_zeromq(&bench, offer)?.max(best.peer) })
        })
    };
    Ok(vec![Figure {
        what: "weir pipe".into(),
        against: "ZeroMQ over epgm",
        unit: "Mbit/s",
        runs: (0..runs).map(run).collect::<Result<_>>()?,
        target: Target::AtLeast(1.5),
    }])
}

fn wait_for_join(bench: &Bench) -> Result<()> {
    wait_until("the join", || {
        Ok(bench.run("leaf", "ip maddress show")?.contains(&GROUP.ip().to_string()))
    })
}

fn megabits(bytes: u64, seconds: f64) -> f64 {
    bytes as f64 * 8e-6 / seconds
}

/// Has `weir pipe` send at `offer`, and returns the rate that arrives, both in Mbit/s. The result
/// is zero if anything is lost.
fn with_weir(bench: &Bench, weir: &Path, offer: u64) -> Result<f64> {
    let (mut reader, writer) = std::io::pipe()?;
    let mut command = bench.command("leaf", "timeout");
    command.arg("60").arg(weir).args(["pipe", "recv", &GROUP.to_string()]);
    let mut receiver = command.stdout(writer).stderr(Stdio::null()).spawn()?;
    drop(command);
    wait_for_join(bench)?;
    let mut command = bench.command("source", weir);
    command.args(["pipe", "send", &GROUP.to_string(), "--rate", &format!("{offer}mbit")]);
    let _sender = Process::start_with(&mut command, File::open(bench.file("input"))?.into())?;
    let mut block = vec![0; 1 << 20];
    let (first, start, mut rest) = (reader.read(&mut block)? as u64, Instant::now(), 0);
    while first + rest < BYTES
        && let size @ 1.. = reader.read(&mut block)?
    {
        rest += size as u64;
    }
    let rate = megabits(rest, start.elapsed().as_secs_f64());
    Ok(if receiver.wait()?.success() && first + rest == BYTES { rate } else { 0.0 })
}

fn with_zeromq(bench: &Bench, offer: u64) -> Result<f64> {
    let start = |node, address, role| {
        let words = format!("epgm://{address};{GROUP} {role} {} {offer}000", BYTES / MESSAGE);
        Process::start(python(bench, node, "zeromq_rate.py").args(words.split(' ')))
    };
    let mut receiver = start("leaf", "10.0.0.3", "recv")?;
    wait_for_join(bench)?;
    let _sender = start("source", "10.0.0.2", "send")?;
    let seconds = receiver.finish().ok().and_then(|it| it.trim().parse().ok());
    Ok(seconds.map_or(0.0, |seconds| megabits(BYTES - MESSAGE, seconds)))
}
