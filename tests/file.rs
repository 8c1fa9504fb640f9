//! `weir file`: odd sizes, loss, late and interrupted receivers, and what can go wrong.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;

use anyhow::Result;
use rustix::process::Signal;
use testbed::star::{Star, noise};
use testbed::{Process, output, wait_until};

use crate::support::{assert_fails, binary};

/// Makes a bridge with fast links to two leaves, and an input file of `size` bytes.
pub fn lan(size: usize) -> Result<Star> {
    let star = Star::new(binary(), "bridged", &[1_000_000; 2])?;
    fs::write(star.input(), noise(size))?;
    Ok(star)
}

/// Waits until more than `bytes` bytes have come to the first leaf.
fn wait_for_bytes(star: &Star, bytes: u64) -> Result<()> {
    wait_until("some of the file", || Ok(star.wire(0)?.bytes > bytes))
}

#[test]
fn files_of_no_byte_one_byte_and_whole_packets_arrive() -> Result<()> {
    let star = Star::new(binary(), "routed", &[10_000])?;
    let _weir = star.start("")?;
    for size in [0, 1, 2800] {
        fs::write(star.input(), noise(size))?;
        let mut receiver = star.receive(0)?;
        assert!(
            star.send("--rate 10mbit --receivers 1")?.finish()?.starts_with("10.0.1.2 finished")
        );
        receiver.finish()?;
        star.require_identical(&star.output(0))?;
    }
    Ok(())
}

fn arrives_with_under_100_mb_of_memory_at_each_end(size: u64) -> Result<()> {
    testbed::Urgency::Bulky.adopt()?;
    let star = Star::new(binary(), "routed", &[4_000_000])?;
    let (_weir, input) = (star.start("")?, File::create(star.input())?);
    input.set_len(size)?;
    (0..1000).try_for_each(|part| {
        input.write_all_at(&noise(3000 + part), part as u64 * (size / 1000))
    })?;
    let mut ends = [star.receive(0)?, star.send("--rate 2gbit --receivers 1")?];
    let mut most = 0;
    // Each wait has its own patience, so this fails only if the transfer stands still.
    for step in 1..=21 {
        wait_until("the next twentieth of the file", || {
            most = ends.iter().filter_map(|end| end.peak_memory().ok()).fold(most, u64::max);
            Ok(ends[0].has_finished()? || step < 21 && star.wire(0)?.bytes > step * size / 19)
        })?;
    }
    ends.iter_mut().try_for_each(|end| end.finish().map(drop))?;
    println!("{} MB of memory; {}{}", most / 1_000_000, ends[1].stdout(), ends[1].stderr());
    assert!((1_000_000..100_000_000).contains(&most));
    star.require_identical(&star.output(0))
}

#[test]
fn half_a_gigabyte_arrives_with_under_100_mb_of_memory_at_each_end() -> Result<()> {
    arrives_with_under_100_mb_of_memory_at_each_end(500_000_000)
}

#[test]
#[ignore = "takes a minute of CPU time"]
fn two_gigabytes_arrive_with_under_100_mb_of_memory_at_each_end() -> Result<()> {
    arrives_with_under_100_mb_of_memory_at_each_end(2_000_000_000)
}

#[test]
fn a_file_arrives_with_5_percent_of_all_packets_lost_both_ways() -> Result<()> {
    let star = Star::new(binary(), "routed", &[40_000, 20_000])?;
    fs::write(star.input(), noise(4_000_000))?;
    for wire in ["wire0", "wire1"] {
        star.bench.filter(wire, "forward", "ip protocol udp numgen random mod 20 0 drop")?;
    }
    let _weir = star.start("")?;
    let receivers = star.receive_all()?;
    star.send("--rate 40mbit --receivers 2")?.finish()?;
    for (leaf, mut receiver) in receivers.into_iter().enumerate() {
        receiver.finish()?;
        star.require_identical(&star.output(leaf))?;
    }
    Ok(())
}

#[test]
fn an_interrupted_receiver_resumes_and_a_late_one_completes() -> Result<()> {
    let star = lan(4_000_000)?;
    let _weir = star.start("")?;
    let _sender = star.send("--rate 10mbit --receivers 2")?;
    for (signal, bytes) in [(Signal::INT, 1_000_000), (Signal::KILL, 3_000_000)] {
        let mut receiver = star.receive(0)?;
        wait_for_bytes(&star, bytes)?;
        receiver.signal(signal)?;
        assert!(!receiver.wait()?.success() && !star.output(0).exists());
    }
    let mut resumed = star.receive(0)?;
    resumed.finish()?;
    assert!(resumed.stderr().contains("MiB is here already"), "{}", resumed.stderr());
    assert!(star.wire(0)?.bytes < 6_500_000, "what it had was not sent again");
    star.receive(1)?.finish()?;
    (0..2).try_for_each(|leaf| star.require_identical(&star.output(leaf)))?;
    assert!(!star.bench.file("output0.weir-part").exists());
    Ok(())
}

#[test]
fn a_vanished_sender_is_an_error_and_the_next_one_is_resumed_from() -> Result<()> {
    let star = lan(3_000_000)?;
    let (mut receiver, sender) = (star.receive(0)?, star.send("--rate 5mbit")?);
    wait_for_bytes(&star, 1_500_000)?;
    drop(sender);
    assert_fails(&mut receiver, "nothing has come from the sender")?;
    assert!(!star.output(0).exists());
    let (mut receiver, _sender) = (star.receive(0)?, star.send("--rate 50mbit")?);
    receiver.finish()?;
    assert!(receiver.stderr().contains("is here already"));
    star.require_identical(&star.output(0))
}

#[test]
fn a_file_that_changes_while_it_is_sent_fails_both_ends() -> Result<()> {
    for hides_it in [false, true] {
        let star = lan(2_000_000)?;
        fs::write(star.output(0), "the old version")?;
        let (mut receiver, mut sender) = (star.receive(0)?, star.send("--rate 5mbit")?);
        wait_for_bytes(&star, 100_000)?;
        sender.signal(Signal::STOP)?;
        let input = File::options().write(true).open(star.input())?;
        let modified = input.metadata()?.modified()?;
        input.write_all_at(b"changed", 1_999_000)?;
        if hides_it {
            input.set_modified(modified)?;
        }
        sender.signal(Signal::CONT)?;
        if hides_it {
            assert_fails(&mut receiver, "does not match the sender's checksum")?;
            assert_fails(&mut sender, "1 of 1 receivers")?;
        } else {
            assert_fails(&mut sender, "changed while it was being sent")?;
            assert_fails(&mut receiver, "the sender has given up")?;
        }
        assert_eq!(fs::read_to_string(star.output(0))?, "the old version");
    }
    Ok(())
}

#[test]
fn in_a_directory_the_senders_name_replaces_nothing_unasked() -> Result<()> {
    let star = lan(5000)?;
    let (directory, _sender) = (star.output(0), star.send("--rate 5mbit --receivers 9")?);
    fs::create_dir(&directory)?;
    let receive = |flags: &[&str]| {
        Process::start(star.file("leaf0", "recv").arg("-o").arg(&directory).args(flags))
    };
    let path = directory.join("input");
    for _ in 0..2 {
        assert_eq!(receive(&[])?.finish()?.trim_end(), path.to_string_lossy());
    }
    fs::write(&path, "mine")?;
    assert_fails(&mut receive(&[])?, "exists, and differs")?;
    assert_eq!(fs::read_to_string(&path)?, "mine");
    receive(&["--replace"])?.finish()?;
    star.require_identical(&path)?;

    let missing = output(star.file("leaf0", "recv").arg("-o").arg(directory.join("no/such")));
    assert!(missing.is_err_and(|error| error.to_string().contains("check the path")));
    Ok(())
}
