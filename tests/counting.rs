//! Counters that two CPUs add to at the same time.

use std::net::{Ipv4Addr, SocketAddrV4, UdpSocket};
use std::ops::Range;
use std::process::Command;
use std::sync::Barrier;

use anyhow::{Context, Result, ensure};
use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};
use testbed::{Bench, Weir, output, wait_until};

use crate::support::{STAR, deliver, drain, run_all, star_config, start};

const GROUP: SocketAddrV4 = SocketAddrV4::new(Ipv4Addr::new(239, 5, 5, 5), 5004);
/// The packets that each CPU sends at a time. Those of both fit every queue on their way.
const BURST: u16 = 100;
const ROUNDS: u16 = 60;

/// An RTP source that keeps to one CPU. Each CPU has its own queue, so a source that moved would reorder its
/// packets.
struct Source {
    socket: UdpSocket,
    ssrc: u8,
    cpu: usize,
}

impl Source {
    /// Sends the key frame of H.264 with the number `round`.
    fn send_frame(&self, round: u16) -> std::io::Result<()> {
        (0..BURST).try_for_each(|index| {
            let [high, low] = (round * BURST + index).to_be_bytes();
            let (ssrc, frame, start) = (self.ssrc, round as u8, u8::from(index == 0) << 7);
            let packet =
                [0x80, 96, high, low, 0, 0, frame, 0, 0, 0, 0, ssrc, 0x7c, start | 5, 0x88, 1, 1];
            self.socket.send_to(&packet, GROUP).map(drop)
        })
    }

    /// Moves the thread to the source's CPU, and sends the frames of these `rounds`. Each starts at a `turn`.
    fn send(&self, rounds: Range<u16>, turn: &Barrier) -> Result<()> {
        let mut own = CpuSet::new();
        own.set(self.cpu);
        let mut result = sched_setaffinity(None, &own).map_err(std::io::Error::from);
        for round in rounds {
            turn.wait();
            result = result.and_then(|()| self.send_frame(round));
        }
        Ok(result?)
    }
}

/// Gives each of the `cpus` a queue of its own on the way to the router, so that it runs the router's programs
/// itself.
fn give_queues(bench: &Bench, cpus: &[usize]) -> Result<()> {
    run_all(bench, "router", "ethtool --set-channels up0 rx 2")?;
    run_all(bench, "above", "ethtool --set-channels eth0 tx 2")?;
    for (queue, cpu) in cpus.iter().enumerate() {
        let mask = format!("{:08x},{:08x}", 1_u64 << cpu >> 32, (1_u64 << cpu) as u32);
        let script = format!(
            "echo {} >/sys/class/net/eth0/queues/tx-{queue}/xps_cpus",
            mask.trim_start_matches("00000000,")
        );
        let node = bench.name_of("above");
        output(Command::new("ip").args(["netns", "exec", &node, "sh", "-c", &script]))?;
    }
    Ok(())
}

/// Has all `sources` send each of the `rounds` at once, and waits for its packets at `member` before the next.
fn send_rounds(sources: &[Source], rounds: Range<u16>, member: &UdpSocket) -> Result<()> {
    let receive = |round: u16| {
        let mut received = 0;
        wait_until("the bursts", || {
            received += drain(member).len();
            Ok(received == sources.len() * usize::from(BURST))
        })
        .with_context(|| format!("{received} packets of round {round} have arrived"))
    };
    let turn = &Barrier::new(sources.len() + 1);
    std::thread::scope(|scope| {
        let threads: Vec<_> =
            sources.iter().map(|it| scope.spawn(|| it.send(rounds.clone(), turn))).collect();
        let mut result = Ok(());
        for round in rounds.clone() {
            turn.wait();
            result = result.and_then(|()| receive(round));
        }
        threads.into_iter().try_for_each(|it| it.join().expect("a sender has panicked")).and(result)
    })
}

/// Sends all rounds from both `sources`, and checks the router's counts.
fn count(weir: &Weir, sources: &[Source], member: &UdpSocket) -> Result<()> {
    // Sources that start in the same microsecond may choose the same track. One of them is then recognised as video
    // a few packets later, and until then meets no gate. So they start one after the other.
    sources.chunks(1).try_for_each(|source| send_rounds(source, 0..1, member))?;
    send_rounds(sources, 1..ROUNDS, member)?;
    check_counts(weir)
}

/// Fails unless the channel and the gate have each counted the packets of all rounds.
fn check_counts(weir: &Weir) -> Result<()> {
    let sent = 2 * u64::from(BURST) * u64::from(ROUNDS);
    let mut most = [None; 2];
    let waited = wait_until("every packet to be counted", || {
        let channel = weir.show("channels")?.into_iter().find(|it| it["group"] == "239.5.5.5");
        let gate = weir.output("239.5.5.5", "down0")?;
        most[0] = most[0].max(channel.unwrap_or_default()["packets"].as_u64());
        most[1] = most[1].max(gate["passed_packets"].as_u64());
        Ok(most.iter().all(|&count| count >= Some(sent)))
    });
    ensure!(most == [Some(sent); 2], "the channel and the gate have counted {most:?} of {sent}");
    waited
}

fn no_count_is_lost(forwarding: &str) -> Result<()> {
    let bridge = if forwarding == "kernel" { "bridge router up0 down0 down1" } else { "" };
    let bench = Bench::with(format!("{STAR}\n{bridge}").trim())?;
    let allowed = sched_getaffinity(None)?;
    let cpus: Vec<_> = (0..64).filter(|&cpu| allowed.is_set(cpu)).take(2).collect();
    assert_eq!(cpus.len(), 2, "this test needs two CPUs");
    give_queues(&bench, &cpus)?;
    let head = format!(
        "forwarding = '{forwarding}'\nstream = [{{ group = '{}', layers = 'h264' }}]",
        GROUP.ip()
    );
    let (weir, member) =
        (start(&bench, "router", &star_config(&head))?, bench.member("left", GROUP, None)?);
    let other = SocketAddrV4::new(Ipv4Addr::new(239, 5, 5, 6), 5004);
    let source = |ssrc, cpu| anyhow::Ok(Source { socket: bench.sender("above", 8)?, ssrc, cpu });
    let sources = [source(1, cpus[0])?, source(2, cpus[1])?];
    let ready = bench.member("left", other, None)?;
    deliver(&sources[0].socket, other, &ready, "ready")?;
    if forwarding != "kernel" {
        wait_until("the join", || weir.has_members("down0", "239.5.5.5"))?;
    }
    count(&weir, &sources, &member)
        .with_context(|| format!("{}\n{}", weir.ask("show drops").unwrap_or_default(), weir.log()))
}

#[test]
fn xdp_loses_no_count() -> Result<()> {
    no_count_is_lost("xdp")
}

#[test]
fn tc_loses_no_count() -> Result<()> {
    no_count_is_lost("tc")
}

#[test]
fn beside_a_bridge_no_count_is_lost() -> Result<()> {
    no_count_is_lost("kernel")
}
