//! `weir file` before a room of machines: restarts, hosts that fail or stall, and the rate.

use std::fs;
use std::process::Command;

use anyhow::{Context, Result};
use rustix::process::Signal;
use testbed::star::{Star, noise};
use testbed::{Bench, Process, output, wait_until};

use crate::file::lan;
use crate::file_outputs::{recv_command, send};
use crate::support::{assert_fails, binary, with_mount};

/// Starts a receiver on the second leaf whose disk holds 1 MB.
fn cramped_receiver(star: &Star) -> Result<Process> {
    let (small, mut receiver) = (star.bench.file("small"), star.file("leaf1", "recv"));
    receiver.arg("-o").arg(&small);
    star.join(1, &mut with_mount("-t tmpfs -o size=1m none", &small, &receiver)?, "239.2.2.2")
}

/// How many data packets `sender` says that it has sent.
fn packets_sent(sender: &Process) -> Result<u64> {
    let log = sender.stderr();
    let counts = log.rsplit_once(" sent ").context("no count is logged")?.1.split(' ');
    Ok(counts.filter_map(|word| word.parse::<u64>().ok()).take(2).sum())
}

/// Has the first leaf receive 880 of the file's 1000 packets, and then starts both ends again.
fn only_the_rest_is_sent(star: &Star) -> Result<()> {
    fs::write(star.input(), noise(1_300_000))?;
    star.bench.filter(
        "leaf0",
        "input",
        "udp length > 1000 numgen inc mod 1000000 >= 880 counter drop",
    )?;
    let (mut receiver, sender) = (star.receive(0)?, star.send("--rate 10mbit --receivers 1")?);
    let missing = || {
        let partial = fs::read(star.bench.file("output0.weir-part")).unwrap_or_default();
        partial.get(1_300_000..1_300_125).map(|bits| bits.iter().map(|it| it.count_ones()).sum())
    };
    wait_until("88% of the file", || Ok(missing().is_some_and(|it: u32| it < 200)))?;
    sender.signal(Signal::INT)?;
    assert_fails(&mut receiver, "run this again to resume")?;
    let missing = u64::from(missing().context("nothing is left to resume from")?);
    star.bench.run("leaf0", "nft flush ruleset")?;
    let (mut receiver, mut sender) = (star.receive(0)?, star.send("--rate 10mbit --receivers 1")?);
    receiver.finish()?;
    sender.finish()?;
    assert!((missing..=missing * 3 / 2).contains(&packets_sent(&sender)?), "{}", sender.stderr());
    star.require_identical(&star.output(0))
}

/// Sends without a rate to the first leaf, behind 20 Mbit/s, while the second has no room.
fn the_rate_is_found_and_the_failure_named(star: &Star) -> Result<()> {
    fs::write(star.input(), noise(8_000_000))?;
    let (mut receiver, mut cramped) = (star.receive(0)?, cramped_receiver(star)?);
    let (before, mut sender) = (star.wire(0)?, star.send("--receivers 2")?);
    assert_fails(&mut cramped, "make room")?;
    assert_eq!(cramped.stdout(), "", "nothing is left behind");
    wait_until("the failure to be named", || Ok(sender.stdout().contains("10.0.2.2 gave up")))?;
    assert!(!sender.stdout().contains("finished"), "it is named at once");
    receiver.finish()?;
    assert_fails(&mut sender, "1 of 2 receivers did not get the file")?;
    let report = sender.stdout();
    let seconds = report.split_once("s: its disk has no room\n10.0.1.2 finished after ");
    let seconds: f64 = seconds.context(report.clone())?.1.trim_end_matches(" s\n").parse()?;
    let offered = star.wire(0)?.bytes - before.bytes;
    println!("{seconds} s, and {offered} bytes offered to the link");
    // The link itself needs 3.5 s for 8.8 MB of frames.
    assert!(seconds < 10.0 && offered < 8_800_000 * 5 / 4);
    star.require_identical(&star.output(0))
}

#[test]
fn through_a_bridge_a_restart_sends_the_rest_the_rate_is_found_and_a_full_disk_is_named()
-> Result<()> {
    testbed::Urgency::Timely.adopt()?;
    let star = Star::new(binary(), "bridged", &[20_000; 2])?;
    only_the_rest_is_sent(&star)?;
    the_rate_is_found_and_the_failure_named(&star)
}

#[test]
fn through_weir_a_restart_sends_the_rest_the_rate_is_found_and_a_full_disk_is_named() -> Result<()>
{
    let star = Star::new(binary(), "routed", &[20_000; 2])?;
    let _weir = star.start("")?;
    testbed::Urgency::Timely.adopt()?;
    only_the_rest_is_sent(&star)?;
    the_rate_is_found_and_the_failure_named(&star)
}

#[test]
fn receivers_of_a_file_and_of_a_pipe_carry_on_after_twelve_seconds_stopped() -> Result<()> {
    let star = lan(2_000_000)?;
    let pipe = |node, words| {
        star.bench.command_line(node, binary(), &format!("pipe {words} 239.3.3.3:5556"))
    };
    let mut receivers = [star.receive(0)?, star.join(1, &mut pipe("leaf1", "recv"), "239.3.3.3")?];
    let input = fs::File::open(star.input())?;
    let piping =
        Process::start_with(&mut pipe("source", "send --receivers 1 --rate 5mbit"), input.into())?;
    let mut senders = [star.send("--rate 5mbit")?, piping];
    let partial = || fs::read(star.bench.file("output0.weir-part")).unwrap_or_default();
    wait_until("some of the file", || Ok(partial().iter().take(2_000_000).any(|&byte| byte != 0)))?;
    wait_until("some of the stream", || Ok(!receivers[1].stdout_bytes().is_empty()))?;
    receivers.iter().try_for_each(|it| it.signal(Signal::STOP))?;
    // The length of the pause is the point of the test.
    std::thread::sleep(std::time::Duration::from_secs(12));
    senders.iter_mut().try_for_each(|it| it.wait_for_log("has stopped answering"))?;
    receivers.iter().try_for_each(|it| it.signal(Signal::CONT))?;
    receivers.iter_mut().chain(&mut senders).try_for_each(|it| it.finish().map(drop))?;
    assert!(receivers[1].stdout_bytes() == fs::read(star.input())?);
    star.require_identical(&star.output(0))
}

#[test]
fn progress_fits_eighty_columns_and_has_an_estimate() -> Result<()> {
    let bench = Bench::pair()?;
    fs::write(bench.file("input"), noise(3_000_000))?;
    let in_terminal = |command: &Command| {
        let words = std::iter::once(command.get_program()).chain(command.get_args());
        let line: String = words.map(|word| format!(" '{}'", word.display())).collect();
        let mut script = Command::new("script");
        script.args(["-qec", &format!("stty cols 80 rows 24; exec {line}"), "/dev/null"]);
        Process::start(script.env("TERM", "xterm").current_dir(bench.file("")))
    };
    let sending = "file send 239.2.2.2:5555 input --rate 16mbit --receivers 1 --timeout 1min";
    let mut ends = [
        (in_terminal(&recv_command(&bench, "-o output --timeout 1min"))?, "s left"),
        (in_terminal(&bench.command_line("source", binary(), sending))?, "s left; 0/1 done"),
    ];
    for (end, ending) in &mut ends {
        let screen = end.finish()?.replace("\x1b[2K", "");
        let bars: Vec<_> =
            screen.split(['\r', '\n']).filter(|line| line.contains("% of 2.86 MiB")).collect();
        assert!(bars.iter().all(|line| line.chars().count() <= 80), "{bars:#?}");
        assert!(bars.iter().any(|line| line.trim_end().ends_with(*ending)), "{bars:#?}");
    }
    Ok(())
}

#[test]
fn a_sender_without_a_rate_waits_for_a_receiver_and_says_so() -> Result<()> {
    let bench = Bench::pair()?;
    fs::write(bench.file("input"), noise(100_000))?;
    let mut sender = send(&bench, "input --linger 100ms")?;
    sender.wait_for_log("nobody is listening")?;
    output(&mut recv_command(&bench, "-o output"))?;
    assert!(sender.finish()?.starts_with("10.0.0.3 finished"));
    Ok(())
}
