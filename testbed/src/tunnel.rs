//! A link without Ethernet headers: two tun devices, and a thread that carries their packets.

use std::fs::File;
use std::io::{Read, Write};
use std::os::fd::AsRawFd;
use std::sync::Arc;
use std::thread::JoinHandle;

use anyhow::{Result, ensure};
use rustix::event::{PollFd, PollFlags, Timespec, poll};

use crate::Bench;

/// One end of a [`Tunnel`].
#[derive(Clone, Copy)]
pub struct TunnelEnd<'a> {
    /// The node that gets the device. The node has to exist already.
    pub node: &'a str,
    /// The name of the device.
    pub device: &'a str,
    /// The address of the device, with the length of its prefix.
    pub address: &'a str,
}

/// A link between two tun devices. The devices go away when the tunnel is dropped.
pub struct Tunnel {
    alive: Option<Arc<()>>,
    carrier: Option<JoinHandle<()>>,
}

impl Tunnel {
    /// Makes the devices at both ends, and starts to carry packets between them.
    pub fn new(bench: &Bench, ends: [TunnelEnd<'_>; 2]) -> Result<Self> {
        let [first, second] = ends.map(|TunnelEnd { node, device, address }| -> Result<File> {
            let file = bench.enter(node, || open(device))?;
            bench.run(node, &format!("ip address add {address} dev {device}"))?;
            bench.run(node, &format!("ip link set {device} up"))?;
            Ok(file)
        });
        let (files, alive) = ([first?, second?], Arc::new(()));
        let watched = Arc::downgrade(&alive);
        let carrier = std::thread::spawn(move || {
            let mut packet = [0; 2048];
            while watched.strong_count() > 0 {
                let mut ends = files.each_ref().map(|file| PollFd::new(file, PollFlags::IN));
                let _ = poll(&mut ends, Some(&Timespec { tv_sec: 0, tv_nsec: 50_000_000 }));
                for side in (0..2).filter(|&side| ends[side].revents().contains(PollFlags::IN)) {
                    // A packet for an end that is down is lost.
                    let _ = (&files[side])
                        .read(&mut packet)
                        .and_then(|size| (&files[1 - side]).write(&packet[..size]));
                }
            }
        });
        Ok(Self { alive: Some(alive), carrier: Some(carrier) })
    }
}

fn open(device: &str) -> Result<File> {
    let file = File::options().read(true).write(true).open("/dev/net/tun")?;
    let mut request = [0_u8; size_of::<libc::ifreq>()];
    request[..device.len()].copy_from_slice(device.as_bytes());
    request[libc::IFNAMSIZ..][..2]
        .copy_from_slice(&((libc::IFF_TUN | libc::IFF_NO_PI) as u16).to_ne_bytes());
    // SAFETY: the request has the size and layout of an `ifreq`.
    let status = unsafe { libc::ioctl(file.as_raw_fd(), libc::TUNSETIFF, request.as_mut_ptr()) };
    ensure!(status == 0, "cannot make {device}: {}", std::io::Error::last_os_error());
    Ok(file)
}

impl Drop for Tunnel {
    fn drop(&mut self) {
        self.alive = None;
        let _ = self.carrier.take().map(JoinHandle::join);
    }
}
