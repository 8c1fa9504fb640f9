//! What a device's driver does to packets before weir sees them.

use std::os::fd::AsRawFd;

use socket2::{Domain, Socket, Type};

const GET_FLAGS: u32 = 0x25;
const GET_TX_CHECKSUM: u32 = 0x16;
const GET_GRO: u32 = 0x2b;
const RX_VLAN: u32 = 1 << 8;
const LRO: u32 = 1 << 15;

pub struct Offloads {
    pub gro: bool,
    pub lro: bool,
    pub rx_vlan: bool,
    pub tx_checksum: bool,
}

impl Offloads {
    /// None if the driver does not tell.
    pub fn of(device: &str) -> Option<Self> {
        let flags = ask(device, GET_FLAGS)?;
        Some(Self {
            gro: ask(device, GET_GRO)? != 0,
            lro: flags & LRO != 0,
            rx_vlan: flags & RX_VLAN != 0,
            tx_checksum: ask(device, GET_TX_CHECKSUM)? != 0,
        })
    }

    /// Those that are on, as ethtool calls them.
    pub fn names(&self) -> Vec<&'static str> {
        let all = [
            (self.gro, "gro"),
            (self.lro, "lro"),
            (self.rx_vlan, "rxvlan"),
            (self.tx_checksum, "tx"),
        ];
        all.into_iter().filter_map(|(is_on, name)| is_on.then_some(name)).collect()
    }
}

/// One of ethtool's commands that read a single value.
fn ask(device: &str, command: u32) -> Option<u32> {
    #[repr(C)]
    struct Request([u8; libc::IFNAMSIZ], *mut [u32; 2], [u64; 2]);
    let (socket, mut value) = (Socket::new(Domain::IPV4, Type::DGRAM, None).ok()?, [command, 0]);
    let mut request = Request([0; libc::IFNAMSIZ], &raw mut value, [0; 2]);
    request.0.get_mut(..device.len())?.copy_from_slice(device.as_bytes());
    // SAFETY: the request has the layout of an `ifreq`, and points to what these commands fill in.
    let status =
        unsafe { libc::ioctl(socket.as_raw_fd(), libc::SIOCETHTOOL as _, &raw mut request) };
    (status == 0).then_some(value[1])
}
