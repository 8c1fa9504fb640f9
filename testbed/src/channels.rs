//! Channels of plain UDP at a constant rate, with a number in each packet, and their viewers.

use std::net::{Ipv4Addr, SocketAddrV4, UdpSocket};
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow};
use nix::sys::socket::{setsockopt, sockopt};

use crate::Bench;

/// The UDP payload of each packet, which is as long as seven TS packets.
const PAYLOAD: usize = 1316;
/// A sender that the machine has held up catches up by at most this much, so that it sends no burst.
const LONGEST_CATCH_UP: Duration = Duration::from_millis(20);
/// A sender stops after this long at the latest.
const LONGEST_RUN: Duration = Duration::from_secs(300);

/// The group and port of the channel with this `number`, counted from 1.
pub fn group(number: u8) -> SocketAddrV4 {
    SocketAddrV4::new(Ipv4Addr::new(239, 3, 3, number), 1234)
}

/// Sends `count` channels from `node` all through `work`. Each has this many `kilobits` of payload a second.
pub fn send_during<T>(
    bench: &Bench,
    node: &str,
    count: u8,
    kilobits: u32,
    work: impl FnOnce() -> Result<T>,
) -> Result<T> {
    /// Stops the sender even if `work` panics.
    struct Stop<'a>(&'a AtomicBool);

    impl Drop for Stop<'_> {
        fn drop(&mut self) {
            self.0.store(true, Ordering::Relaxed);
        }
    }

    let (socket, is_over) = (bench.sender(node, 8)?, AtomicBool::new(false));
    let spacing = Duration::from_millis(8 * PAYLOAD as u64) / kilobits;
    let send = || -> Result<()> {
        let (start, mut payload, mut channels) =
            (Instant::now(), [0; PAYLOAD], Vec::from_iter(1..=count));
        let mut due = start;
        for number in (0_u32..)
            .take_while(|_| !is_over.load(Ordering::Relaxed) && start.elapsed() < LONGEST_RUN)
        {
            payload[..4].copy_from_slice(&number.to_be_bytes());
            // In a fixed order, a full queue would always drop the packets of the same channel.
            fastrand::shuffle(&mut channels);
            channels.iter().try_for_each(|&it| socket.send_to(&payload, group(it)).map(drop))?;
            due = (due + spacing).max(Instant::now() - LONGEST_CATCH_UP);
            std::thread::sleep(due.saturating_duration_since(Instant::now()));
        }
        Ok(())
    };
    std::thread::scope(|scope| {
        let (sender, stop) = (scope.spawn(send), Stop(&is_over));
        let result = work();
        drop(stop);
        sender.join().map_err(|_| anyhow!("the sender has panicked"))?.and(result)
    })
}

/// A member of one channel. It leaves when it is dropped.
pub struct Viewer {
    socket: UdpSocket,
    numbers: Vec<u32>,
}

impl Viewer {
    /// Joins the channel with this `number` on `node`.
    pub fn join(bench: &Bench, node: &str, number: u8) -> Result<Self> {
        let socket = bench.member(node, group(number), None)?;
        // The socket is read only now and then.
        setsockopt(&socket, sockopt::RcvBufForce, &(64 << 20))?;
        Ok(Self { socket, numbers: Vec::new() })
    }

    /// The numbers of the packets that have come.
    pub fn numbers(&mut self) -> &[u32] {
        let mut number = [0; 4];
        while self.socket.recv(&mut number).is_ok() {
            self.numbers.push(u32::from_be_bytes(number));
        }
        &self.numbers
    }

    /// How many packets are missing between the first and the last that have come.
    pub fn lost(&mut self) -> usize {
        let numbers = self.numbers();
        let span = numbers
            .iter()
            .max()
            .zip(numbers.iter().min())
            .map_or(0, |(last, first)| last - first + 1);
        (span as usize).saturating_sub(numbers.len())
    }

    /// Forgets the packets that have come so far.
    pub fn forget(&mut self) {
        self.numbers();
        self.numbers.clear();
    }
}
