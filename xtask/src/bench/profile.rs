//! Where the time goes, by `perf`.

use std::process::Command;
use std::time::{Duration, Instant};

use anyhow::Result;
use rustix::process::Signal;
use testbed::{Bench, Process, output, wait_until};

const LENGTH: Duration = Duration::from_secs(2);
const LINES: usize = 24;

/// Repeats `work` on this thread, and logs the functions that it spends most time in.
pub fn print(bench: &Bench, title: &str, mut work: impl FnMut() -> Result<()>) -> Result<()> {
    let (samples, thread) = (bench.file("perf.data"), rustix::thread::gettid().as_raw_nonzero());
    // The first time, there is no file to remove.
    let _ = std::fs::remove_file(&samples);
    let mut command = Command::new("perf");
    command.args([
        "record",
        "--quiet",
        "--no-buildid",
        "--no-inherit",
        "--tid",
        &thread.to_string(),
        "--output",
    ]);
    let mut perf = Process::start(command.arg(&samples))?;
    wait_until("perf to start", || {
        Ok(!perf.has_finished()? && samples.metadata().is_ok_and(|it| it.len() > 0))
    })?;
    let start = Instant::now();
    while start.elapsed() < LENGTH {
        work()?;
    }
    perf.stop(Signal::INT)?;
    let report = output(
        Command::new("perf")
            .args("report --quiet --stdio --sort symbol --input".split(' '))
            .arg(samples),
    )?;
    eprintln!("\nProfile of {title}:");
    report
        .lines()
        .take(LINES)
        .for_each(|line| eprintln!("{}", without_tag(line.trim_end_matches([' ', '-']))));
    Ok(())
}

/// Removes from a line of `perf report` the hash that the kernel puts into the name of each BPF
/// function.
fn without_tag(line: &str) -> String {
    match line.split_once("bpf_prog_").and_then(|(start, rest)| Some((start, rest.get(17..)?))) {
        Some((start, name)) => format!("{start}{name} (BPF)"),
        None => line.into(),
    }
}
