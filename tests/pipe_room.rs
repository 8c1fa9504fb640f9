//! `weir pipe` before a room of machines: who listens, and who has it all.

use std::fs::{self, File};
use std::process::Command;

use anyhow::Result;
use testbed::star::noise;
use testbed::{Bench, Process, output};

use crate::support::{assert_fails, binary};

fn pipe(bench: &Bench, node: &str, words: &str) -> Command {
    bench.command_line(node, binary(), &format!("pipe {words} 239.2.2.2:5555"))
}

/// Starts a sender of `size` bytes, with so small a window that no late receiver could catch up.
fn send(bench: &Bench, size: usize, options: &str) -> Result<Process> {
    fs::write(bench.file("input"), noise(size))?;
    let mut command = pipe(bench, "source", &format!("send --linger 100ms --window 1mb {options}"));
    Process::start_with(&mut command, File::open(bench.file("input"))?.into())
}

/// Starts a receiver whose reader takes one byte. The process ends as the receiver does.
fn impatient_receiver(bench: &Bench) -> Result<Process> {
    let (receiver, mut shell) = (pipe(bench, "leaf", "recv"), Command::new("bash"));
    shell.args(["-c", r#"set -o pipefail; "$@" | head -c1"#, "bash"]);
    Process::start(shell.arg(receiver.get_program()).args(receiver.get_args()))
}

#[test]
fn the_sender_waits_for_the_room_and_tells_who_has_it_all() -> Result<()> {
    let bench = Bench::pair()?;
    let mut whole = Process::start(&mut pipe(&bench, "leaf", "recv"))?;
    let mut sender = send(&bench, 2_000_000, "--receivers 2 --timeout 5min")?;
    sender.wait_for_log("1 of 2 receivers are here")?;
    assert_eq!(whole.stdout(), "");
    assert_fails(&mut impatient_receiver(&bench)?, "cannot write the whole stream")?;
    whole.finish()?;
    assert!(whole.stdout_bytes() == noise(2_000_000));
    assert_fails(&mut sender, "1 of 2 receivers did not get it all")?;
    let report = sender.stdout();
    assert!(
        report.contains("its reader has closed") && report.contains("10.0.0.3 finished"),
        "{report}"
    );
    Ok(())
}

#[test]
fn a_sender_says_that_nobody_listens_and_gives_up_at_its_timeout() -> Result<()> {
    let bench = Bench::pair()?;
    send(&bench, 2_000_000, "")?.wait_for_log("nobody is listening")?;
    let mut sender = send(&bench, 10, "--receivers 1 --timeout 100ms")?;
    assert_fails(&mut sender, "--timeout of 100ms, while only 0 of the --receivers had come")
}

#[test]
fn an_empty_stream_waits_for_its_receiver_and_a_deserted_one_ends() -> Result<()> {
    let bench = Bench::pair()?;
    let mut sender = send(&bench, 0, "--receivers 1")?;
    assert_eq!(output(&mut pipe(&bench, "leaf", "recv"))?, "");
    assert!(sender.finish()?.starts_with("10.0.0.3 finished"));

    let mut endless = pipe(&bench, "source", "send --receivers 1 --rate 10mbit --timeout 1min");
    let mut sender = Process::start_with(&mut endless, File::open("/dev/zero")?.into())?;
    assert_fails(&mut impatient_receiver(&bench)?, "cannot write the whole stream")?;
    assert_fails(&mut sender, "every receiver has given up")
}

#[test]
fn a_receiver_whose_file_may_grow_no_further_is_named_as_out_of_room() -> Result<()> {
    let bench = Bench::pair()?;
    let mut sender = send(&bench, 20_000, "--receivers 1")?;
    let (receiver, mut shell) = (pipe(&bench, "leaf", "recv"), Command::new("bash"));
    shell.args(["-c", r#"trap '' XFSZ; ulimit -f 8; "$@" > "$0""#]).arg(bench.file("output"));
    shell.arg(receiver.get_program()).args(receiver.get_args());
    assert_fails(&mut Process::start(&mut shell)?, "cannot write the whole stream")?;
    assert!(!sender.wait()?.success());
    assert!(sender.stdout().contains("its disk has no room"), "{}", sender.stdout());
    Ok(())
}
