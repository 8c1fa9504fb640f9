//! Counters that two CPUs add to at the same time.

use std::net::{Ipv4Addr, SocketAddrV4, UdpSocket};
use std::sync::Barrier;

use anyhow::Result;
use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};
use testbed::{Bench, output, wait_until};

use crate::support::{STAR, deliver, drain, run_all, star_config, start};

const GROUP: SocketAddrV4 = SocketAddrV4::new(Ipv4Addr::new(239, 5, 5, 5), 5004);
/// The packets that each CPU sends at a time. Those of both fit every queue on their way.
const BURST: u16 = 100;
const ROUNDS: u16 = 60;

/// Sends the key frame of H.264 with the number `round`, from the RTP source `ssrc`.
fn send_frame(socket: &UdpSocket, ssrc: u8, round: u16) -> std::io::Result<()> {
    (0..BURST).try_for_each(|index| {
        let [high, low] = (round * BURST + index).to_be_bytes();
        let (frame, start) = (round as u8, u8::from(index == 0) << 7);
        let packet =
            [0x80, 96, high, low, 0, 0, frame, 0, 0, 0, 0, ssrc, 0x7c, start | 5, 0x88, 1, 1];
        socket.send_to(&packet, GROUP).map(drop)
    })
}

/// Sends all frames but the first from `cpu`. Each starts at a `turn`.
fn send(socket: &UdpSocket, ssrc: u8, cpu: usize, turn: &Barrier) -> Result<()> {
    let mut own = CpuSet::new();
    own.set(cpu);
    let mut result = sched_setaffinity(None, &own).map_err(std::io::Error::from);
    for round in 1..ROUNDS {
        turn.wait();
        result = result.and_then(|()| send_frame(socket, ssrc, round));
    }
    Ok(result?)
}

fn no_count_is_lost(forwarding: &str) -> Result<()> {
    let bridge = if forwarding == "kernel" { "bridge router up0 down0 down1" } else { "" };
    let bench = Bench::with(format!("{STAR}\n{bridge}").trim())?;
    let allowed = sched_getaffinity(None)?;
    let cpus: Vec<_> = (0..64).filter(|&cpu| allowed.is_set(cpu)).take(2).collect();
    assert_eq!(cpus.len(), 2, "this test needs two CPUs");
    // Each CPU gets a queue of its own, and so runs the router's programs itself.
    run_all(&bench, "router", "ethtool --set-channels up0 rx 2")?;
    run_all(&bench, "above", "ethtool --set-channels eth0 tx 2")?;
    for (queue, cpu) in cpus.iter().enumerate() {
        let mask = format!("{:08x},{:08x}", 1_u64 << cpu >> 32, (1_u64 << cpu) as u32);
        let script = format!(
            "echo {} >/sys/class/net/eth0/queues/tx-{queue}/xps_cpus",
            mask.trim_start_matches("00000000,")
        );
        output(std::process::Command::new("ip").args([
            "netns",
            "exec",
            &bench.name_of("above"),
            "sh",
            "-c",
            &script,
        ]))?;
    }
    let head = format!(
        "forwarding = '{forwarding}'\nstream = [{{ group = '{}', layers = 'h264' }}]",
        GROUP.ip()
    );
    let (weir, member) =
        (start(&bench, "router", &star_config(&head))?, bench.member("left", GROUP, None)?);
    let other = SocketAddrV4::new(Ipv4Addr::new(239, 5, 5, 6), 5004);
    let (senders, ready) = (
        [bench.sender("above", 8)?, bench.sender("above", 8)?],
        bench.member("left", other, None)?,
    );
    deliver(&senders[0], other, &ready, "ready")?;
    if forwarding != "kernel" {
        wait_until("the join", || weir.has_members("down0", "239.5.5.5"))?;
    }
    let receive_both = || {
        let mut received = 0;
        wait_until("both bursts", || {
            received += drain(&member).len();
            Ok(received == 2 * usize::from(BURST))
        })
    };
    // Sources that start in the same microsecond may choose the same track. One of them is then recognised as video
    // a few packets later, and until then meets no gate.
    senders.iter().zip(1..).try_for_each(|(it, ssrc)| send_frame(it, ssrc, 0))?;
    receive_both()?;
    let turn = &Barrier::new(3);
    std::thread::scope(|scope| {
        let threads: Vec<_> = (senders.iter().zip(1..).zip(cpus))
            .map(|((it, ssrc), cpu)| scope.spawn(move || send(it, ssrc, cpu, turn)))
            .collect();
        let mut result = Ok(());
        for _ in 1..ROUNDS {
            turn.wait();
            result = result.and_then(|()| receive_both());
        }
        threads.into_iter().try_for_each(|it| it.join().expect("a sender has panicked")).and(result)
    })?;
    let sent = 2 * u64::from(BURST) * u64::from(ROUNDS);
    let mut most = [None; 2];
    let waited = wait_until("every packet to be counted", || {
        let channel = weir.show("channels")?.into_iter().find(|it| it["group"] == "239.5.5.5");
        let gate = weir.output("239.5.5.5", "down0")?;
        most[0] = most[0].max(channel.unwrap_or_default()["packets"].as_u64());
        most[1] = most[1].max(gate["passed_packets"].as_u64());
        Ok(most.iter().all(|&count| count >= Some(sent)))
    });
    assert_eq!(most, [Some(sent); 2], "the counts of the channel and of the gate");
    waited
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
