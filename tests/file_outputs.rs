//! `weir file`: block devices, streams and links as its ends, and whose bytes it accepts.

use std::fs::{self, File, Permissions};
use std::os::unix::fs::{FileTypeExt, MetadataExt, PermissionsExt, chown, symlink};
use std::process::Command;
use std::time::{Duration, UNIX_EPOCH};

use anyhow::{Context, Result};
use rustix::process::Signal;
use testbed::star::noise;
use testbed::{Bench, LoopDevice, Process, output, wait_until};

use crate::support::{assert_fails, binary, with_mount};

/// `weir file recv` on the leaf of a [`Bench::pair`], run in the bench's directory.
pub fn recv_command(bench: &Bench, words: &str) -> Command {
    bench.command_line(
        "leaf",
        binary(),
        &format!("--state-dir state file recv 239.2.2.2:5555 {words}"),
    )
}

pub fn recv(bench: &Bench, words: &str) -> Result<Process> {
    Process::start(&mut recv_command(bench, words))
}

pub fn send(bench: &Bench, words: &str) -> Result<Process> {
    let words = format!("file send 239.2.2.2:5555 --timeout 5min {words}");
    Process::start(&mut bench.command_line("source", binary(), &words))
}

/// Starts a sender that stays for any number of receivers.
pub fn offer(bench: &Bench, words: &str) -> Result<Process> {
    let mut sender = send(bench, &format!("--rate 100mbit --receivers 99 {words}"))?;
    sender.wait_for_log("offering")?;
    Ok(sender)
}

/// The hash that `sender` has logged.
pub fn hash_of(sender: &Process) -> Result<String> {
    Ok(sender.stderr().split_once("BLAKE3 ").context("no hash is logged")?.1[..64].into())
}

#[test]
fn a_disk_is_copied_in_place_onto_one_that_is_large_enough_and_not_mounted() -> Result<()> {
    let (bench, image) = (Bench::pair()?, noise(1 << 20));
    let source = LoopDevice::new(&bench.file("source.img"), &image)?;
    let sender = offer(&bench, &source.path)?;

    let small = LoopDevice::new(&bench.file("small.img"), &image[512..])?;
    assert_fails(&mut recv(&bench, &format!("-o {}", small.path))?, "use a larger device")?;
    assert!(fs::read(&small.path)? == image[512..]);
    wait_until("the reason", || Ok(sender.stdout().contains("its device is too small")))?;

    let target = LoopDevice::new(&bench.file("target.img"), &[7; 2 << 20])?;
    symlink(&target.path, bench.file("by-id"))?;
    output(Command::new("mkfs.ext4").args(["-q", &target.path]))?;
    let mut mounted =
        with_mount(&target.path, &bench.file("mount"), &recv_command(&bench, "-o by-id"))?;
    assert_fails(&mut Process::start(&mut mounted)?, "is mounted or in use")?;

    let before = fs::read(&target.path)?;
    recv(&bench, "-o by-id")?.finish()?;
    assert!(fs::read(bench.file("target.img"))? == [&image, &before[image.len()..]].concat());
    assert!(
        bench.file("by-id").is_symlink()
            && fs::metadata(&target.path)?.file_type().is_block_device()
    );
    recv(&bench, "-o copy")?.finish()?;
    assert!(fs::read(bench.file("copy"))? == image);
    Ok(())
}

#[test]
fn a_disk_is_resumed_and_is_called_good_only_if_it_has_the_hash() -> Result<()> {
    let (bench, image) = (Bench::pair()?, noise(300_001));
    let target = LoopDevice::new(&bench.file("target.img"), &[0; 1 << 20])?;
    let words = format!("-o {}", target.path);
    fs::write(bench.file("image"), &image)?;
    let sender = offer(&bench, "image")?;
    for is_overwritten in [false, true] {
        fs::write(&target.path, [0; 8])?;
        bench.filter("leaf", "input", "udp length > 1000 numgen inc mod 1000000 >= 100 drop")?;
        let mut interrupted = recv(&bench, &words)?;
        wait_until("the first packets", || Ok(fs::read(&target.path)?[..8] == image[..8]))?;
        interrupted.signal(Signal::INT)?;
        assert_fails(&mut interrupted, "does not hold a good image")?;
        bench.run("leaf", "nft flush ruleset")?;
        if is_overwritten {
            fs::write(&target.path, "other")?;
        }
        let mut resumed = recv(&bench, &words)?;
        resumed.finish()?;
        let log = resumed.stderr();
        assert!(log.contains("is here already") && log.contains("anew") == is_overwritten, "{log}");
        assert!(fs::read(&target.path)?.starts_with(&image));
    }
    drop(sender);

    let source = LoopDevice::new(&bench.file("source.img"), &image[..4096])?;
    let _sender = offer(&bench, &source.path)?;
    fs::write(&source.path, "changed since it was hashed")?;
    assert_fails(
        &mut recv(&bench, &words)?,
        "does not hold a good image: what arrived does not match",
    )
}

#[test]
fn streams_get_the_data_and_nothing_but_a_regular_file_is_replaced() -> Result<()> {
    let (bench, data) = (Bench::pair()?, noise(200_000));
    fs::write(bench.file("data"), &data)?;
    let _sender = offer(&bench, "data")?;
    fs::create_dir(bench.file("in"))?;
    fs::write(bench.file("old"), "old")?;
    let links = [
        ("stdout", "/dev/stdout"),
        ("null", "/dev/null"),
        ("latest", "old"),
        ("next", "new"),
        ("in/data", "../old"),
    ];
    links.iter().try_for_each(|(link, to)| symlink(to, bench.file(link)))?;

    assert_fails(&mut recv(&bench, "-o in --replace")?, "is in the way")?;
    assert_eq!(fs::read(bench.file("old"))?, b"old");
    for output in ["-", "stdout"] {
        let mut receiver = recv(&bench, &format!("-o {output}"))?;
        receiver.finish()?;
        assert!(receiver.stdout_bytes() == data && !bench.file("-").exists());
    }
    output(Command::new("mkfifo").arg(bench.file("fifo")))?;
    let mut reader = Process::start(Command::new("cat").arg(bench.file("fifo")))?;
    for output in ["null", "latest", "next", "fifo"] {
        recv(&bench, &format!("-o {output}"))?.finish()?;
    }
    reader.finish()?;
    assert!(
        reader.stdout_bytes() == data && fs::metadata(bench.file("fifo"))?.file_type().is_fifo()
    );
    assert!(fs::read(bench.file("old"))? == data && fs::read(bench.file("new"))? == data);
    assert!(links.iter().all(|(link, _)| bench.file(link).is_symlink()));

    let _reader = Process::start(Command::new("head").arg("-c1").arg(bench.file("fifo")))?;
    assert_fails(&mut recv(&bench, "-o fifo")?, "cannot write all of the file")
}

#[test]
fn a_file_keeps_its_permissions_and_mtime_in_a_directory_that_is_made_for_it() -> Result<()> {
    let (bench, modified) =
        (Bench::pair()?, UNIX_EPOCH + Duration::new(1_000_000_000, 123_456_789));
    for (sent, kept) in [(0o700, 0o700), (0o7775, 0o775), (0o400, 0o400)] {
        let file = File::create(bench.file("tool"))?;
        chown(bench.file("tool"), Some(1234), Some(1234))?;
        file.set_permissions(Permissions::from_mode(sent))?;
        file.set_modified(modified)?;
        let _sender = offer(&bench, "tool")?;
        let path = recv(&bench, &format!("-o images/{sent}/"))?.finish()?;
        assert_eq!(path, format!("images/{sent}/tool\n"));
        let copy = fs::metadata(bench.file(path.trim_end()))?;
        assert_eq!(
            (copy.mode() & 0o7777, copy.modified()?, copy.uid(), copy.gid()),
            (kept, modified, 0, 0)
        );
    }
    Ok(())
}

#[test]
fn with_a_key_or_a_hash_other_images_are_ignored_until_the_intended_one_comes() -> Result<()> {
    let bench = Bench::pair()?;
    for (name, text) in [
        ("right", "the image"),
        ("wrong", "a forgery"),
        ("key", "sixteen letters or more"),
        ("same-key", "\u{feff}sixteen letters or more\r\n"),
        ("other-key", "another sixteen letters"),
        ("weak-key", "short"),
    ] {
        fs::write(bench.file(name), text)?;
    }
    assert_fails(&mut recv(&bench, "-o out --key-file weak-key")?, "easy to guess")?;
    let hash = hash_of(&offer(&bench, "right")?)?;
    let forger = offer(&bench, "wrong")?;
    let mut keyed = recv(&bench, "-o - --key-file same-key")?;
    let mut hashed = recv(&bench, &format!("-o - --hash {}", hash.to_uppercase()))?;
    keyed.wait_for_log("it is not signed")?;
    hashed.wait_for_log("another hash")?;
    drop(forger);
    let forger = offer(&bench, "wrong --key-file other-key")?;
    recv(&bench, "-o - --key-file key")?.wait_for_log("signed with another key")?;
    drop(forger);
    let _sender = offer(&bench, "right --key-file key")?;
    assert_eq!(
        [keyed.finish()?, hashed.finish()?, recv(&bench, "-o -")?.finish()?],
        ["the image"; 3]
    );
    Ok(())
}
