//! `weir pipe`, among its own kind and with OpenPGM.

use std::fs::{self, File};
use std::io::Write;
use std::process::{Command, Stdio};
use std::time::Duration;

use anyhow::Result;
use router_protocols::repair::packet::Body;
use rustix::process::Signal;
use testbed::pgm::{self, GROUP, SOURCE, Traffic, Tree, losing};
use testbed::{Crossing, Process, Weir, tshark, wait_until};

use testbed::star::noise;

use crate::support::binary;

pub fn pipe(tree: &Tree, node: &str, words: &str) -> Command {
    let mut command = tree.bench.command(node, binary());
    command.arg("pipe").args(words.split_whitespace()).arg(GROUP.to_string());
    command
}

/// Starts `receivers`, and then `sender` with `bytes` as its input.
fn start(
    tree: &Tree,
    routers: &[Weir<'_>],
    receivers: Vec<Command>,
    mut sender: Command,
    bytes: &[u8],
) -> Result<(Process, Vec<Process>)> {
    let receivers =
        receivers.into_iter().map(|mut it| Process::start(&mut it)).collect::<Result<Vec<_>>>()?;
    tree.wait_for_joins(routers, receivers.len(), 1)?;
    let input = tree.bench.file("input");
    fs::write(&input, bytes)?;
    Ok((Process::start_with(&mut sender, File::open(input)?.into())?, receivers))
}

fn carry(
    tree: &Tree,
    routers: &[Weir<'_>],
    receivers: Vec<Command>,
    sender: Command,
    size: usize,
) -> Result<()> {
    let bytes = noise(size);
    let (mut sender, receivers) = start(tree, routers, receivers, sender, &bytes)?;
    for mut receiver in receivers {
        receiver.finish()?;
        assert!(receiver.stdout_bytes() == bytes, "{}", receiver.stderr());
    }
    sender.finish().map(drop)
}

fn lossy_tree() -> Result<Tree> {
    let tree = Tree::new("xdp", 2, 2)?;
    for (seed, wire) in (1..).zip(tree.trunks.iter().chain(&tree.branches)) {
        wire.lose(losing(seed, 0.02, 0.02));
    }
    Ok(tree)
}

/// Asserts that every PGM frame on the wires decodes in tshark without a complaint, with good checksums.
fn assert_tshark_agrees(tree: &Tree) -> Result<()> {
    let mut frames: Vec<Crossing> =
        tree.trunks.iter().chain(&tree.branches).flat_map(|it| it.record()).collect();
    // tshark 4.0 does not know SPMRs, which are sent only where a session's SPMs were missed.
    frames.retain(|it| pgm::bytes(&it.frame).is_some() && pgm::body(&it.frame) != Some(Body::Spmr));
    let options = "-d udp.port==5555,pgm -o ip.check_checksum:true -o udp.check_checksum:true -T fields -E occurrence=l \
        -e ip.checksum.status -e udp.checksum.status -e pgm.hdr.cksum.status -e _ws.expert.message -e pgm.hdr.type";
    let listing = tshark(frames.iter().map(|it| &it.frame), options.split_whitespace())?;
    let kinds: std::collections::BTreeSet<_> = listing.lines().collect();
    println!("{kinds:#?}");
    assert_eq!(listing.lines().count(), frames.len());
    assert!(kinds.iter().all(|line| line.starts_with("1\t1\t1\t\t")));
    assert_eq!(kinds.len(), 8, "SPM, ODATA, RDATA, NAK, NCF, POLL, POLR and ACK");
    Ok(())
}

#[test]
fn every_stdout_gets_all_of_stdin_and_tshark_reads_every_packet() -> Result<()> {
    let tree = lossy_tree()?;
    let routers = tree.start(binary(), "")?;
    let receivers = vec![pipe(&tree, "leaf0", "recv"), pipe(&tree, "leaf1", "recv")];
    carry(&tree, &routers, receivers, pipe(&tree, "source", "send --receivers 2"), 2_000_000)?;
    let is_ack = |it: &&Crossing| matches!(pgm::body(&it.frame), Some(Body::Ack { .. }));
    assert!(
        tree.trunks[0].record().iter().filter(is_ack).count() > 500,
        "PGMCC crosses the routers"
    );
    assert_tshark_agrees(&tree)
}

#[test]
fn an_empty_stream_ends_well() -> Result<()> {
    let tree = Tree::new("kernel", 1, 1)?;
    carry(
        &tree,
        &[],
        vec![pipe(&tree, "leaf0", "recv")],
        pipe(&tree, "source", "send --linger 500ms"),
        0,
    )
}

#[test]
fn openpgm_receives_from_our_sender() -> Result<()> {
    let tree = lossy_tree()?;
    let routers = tree.start(binary(), "")?;
    let receivers =
        vec![tree.openpgm("leaf0", "10.0.1.2", "recv 1000000")?, pipe(&tree, "leaf1", "recv")];
    carry(&tree, &routers, receivers, pipe(&tree, "source", "send --rate 5mbit"), 1_000_000)
}

#[test]
fn our_receiver_reads_openpgm() -> Result<()> {
    for forwarding in ["xdp", "kernel"] {
        let tree = Tree::new(forwarding, 1, 1)?;
        tree.trunks[0].lose(losing(1, 0.05, 0.05));
        // On the bridge, OpenPGM and our receiver meet without a router of ours.
        let routers = if forwarding == "xdp" { tree.start(binary(), "")? } else { Vec::new() };
        carry(
            &tree,
            &routers,
            vec![pipe(&tree, "leaf0", "recv")],
            tree.openpgm("source", SOURCE, "send")?,
            500_000,
        )?;
    }
    Ok(())
}

fn assert_fails(receiver: &mut Process, sent: &[u8], cause: &str) -> Result<()> {
    crate::support::assert_fails(receiver, cause)?;
    assert!(sent.starts_with(&receiver.stdout_bytes()), "what did come out has no gap");
    Ok(())
}

#[test]
fn a_loss_that_cannot_be_repaired_is_an_error_and_so_is_a_missed_start() -> Result<()> {
    let (tree, bytes) = (Tree::new("kernel", 1, 2)?, noise(3_000_000));
    tree.branches[0].lose(
        |frame| matches!(pgm::body(frame), Some(Body::Data { number, .. }) if number.0 == 100),
    );
    let sender = pipe(&tree, "source", "send --rate 4mbit --window 500kb");
    let (_sender, mut receivers) =
        start(&tree, &[], vec![pipe(&tree, "leaf0", "recv")], sender, &bytes)?;
    assert_fails(&mut receivers[0], &bytes, "no longer holds it")?;
    assert!(receivers[0].stdout_bytes().len() > 100_000);

    let mut late = Process::start(&mut pipe(&tree, "leaf1", "recv --late"))?;
    assert_fails(
        &mut Process::start(&mut pipe(&tree, "leaf1", "recv"))?,
        &bytes,
        "start of the stream",
    )?;
    late.finish()?;
    assert!(bytes.ends_with(&late.stdout_bytes()));
    Ok(())
}

#[test]
fn an_interrupted_sender_fails_its_receivers() -> Result<()> {
    let tree = Tree::new("kernel", 1, 1)?;
    let mut receiver = Process::start(&mut pipe(&tree, "leaf0", "recv"))?;
    let (input, mut typed) = std::io::pipe()?;
    let mut sender = Process::start_with(&mut pipe(&tree, "source", "send"), Stdio::from(input))?;
    typed.write_all(b"one line\n")?;
    wait_until("the line", || Ok(receiver.stdout() == "one line\n"))?;
    sender.signal(Signal::INT)?;
    assert_eq!(sender.wait()?.code(), Some(1));
    assert_fails(&mut receiver, b"one line\n", "gave up")
}

#[test]
fn the_sender_slows_to_a_narrow_link_instead_of_flooding_it() -> Result<()> {
    let tree = Tree::new("xdp", 1, 2)?;
    tree.bench.script("bench.sh", "shape branch1:out 4000 50")?;
    tree.trunks[0].set_rtt(Duration::from_millis(10));
    let routers = tree.start(binary(), "")?;
    let receivers = vec![pipe(&tree, "leaf0", "recv"), pipe(&tree, "leaf1", "recv")];
    carry(&tree, &routers, receivers, pipe(&tree, "source", "send"), 3_000_000)?;
    let repairs = Traffic::of(&tree.trunks[0]).repairs;
    assert!((1..700).contains(&repairs), "{repairs} repairs for 2200 packets");
    Ok(())
}
