//! A download that one weir leaves unfinished, and that another weir resumes.

use std::fs;
use std::path::Path;

use anyhow::{Result, ensure};

use crate::{Bench, Process, wait_until};

const RECEIVE: &str = "file recv 239.2.2.2:5555 --output output";
const SEND: &str = "file send 239.2.2.2:5555 input --rate 10mbit --receivers 1 --timeout 1min";

/// A bench with a file of 5000 bytes to send, which takes four packets.
fn bench() -> Result<Bench> {
    let bench = Bench::pair()?;
    fs::write(
        bench.file("input"),
        (0..500).map(|line| format!("line {line:04}\n")).collect::<String>(),
    )?;
    Ok(bench)
}

/// Has `weir` receive only the first two packets of the file, and returns the partial file that
/// the receiver leaves behind.
pub fn interrupt(weir: &Path) -> Result<Vec<u8>> {
    let bench = bench()?;
    bench.filter("leaf", "input", "udp length > 1000 numgen inc mod 1000000 >= 2 drop")?;
    let mut receiver = Process::start(&mut bench.command_line("leaf", weir, RECEIVE))?;
    receiver.wait_for_log("waiting for a file")?;
    let _sender = Process::start(&mut bench.command_line("source", weir, SEND))?;
    // The receiver saves its progress about once a second. In the file's bitmap, which follows the
    // data, a bit is set for each packet that is missing.
    let partial = || fs::read(bench.file("output.weir-part")).unwrap_or_default();
    wait_until("two packets", || Ok(partial().get(5000) == Some(&0b1100)))?;
    receiver.stop(rustix::process::Signal::INT)?;
    Ok(partial())
}

/// Has `weir` finish the download from a `partial` file of [`interrupt`]. It is an error unless
/// the receiver takes over exactly the two packets, and ends up with the whole file.
pub fn resume(weir: &Path, partial: &[u8]) -> Result<()> {
    let bench = bench()?;
    fs::write(bench.file("output.weir-part"), partial)?;
    let mut receiver = Process::start(&mut bench.command_line("leaf", weir, RECEIVE))?;
    receiver.wait_for_log("waiting for a file")?;
    let _sender = Process::start(&mut bench.command_line("source", weir, SEND))?;
    receiver.finish()?;
    let log = receiver.stderr();
    // The receiver counts the size of the file, less 1300 bytes for each packet that is missing.
    ensure!(log.contains("2.34 KiB is here already"), "the download began anew: {log}");
    ensure!(fs::read(bench.file("output"))? == fs::read(bench.file("input"))?, "the file differs");
    Ok(())
}
