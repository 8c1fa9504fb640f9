//! What the guest of `cargo xtask vm` has besides namespaces: NICs, a package, and a systemd of its own.

use std::path::PathBuf;
use std::process::Command;

use anyhow::{Context, Result};
use serde_json::Value;

use crate::{Bench, output, wait_for};

/// Names weir's Debian package. It is set in the guest alone.
pub const GUEST_PACKAGE_VARIABLE: &str = "WEIR_GUEST_PACKAGE";

/// The path of weir's Debian package. It is an error outside the guest, whose machine no test may change.
pub fn guest_package() -> Result<PathBuf> {
    let package = std::env::var_os(GUEST_PACKAGE_VARIABLE).map(PathBuf::from);
    package.context("this test changes the machine, and runs only in `cargo xtask vm`")
}

/// A kind of NIC that the guest has. Cables join them in pairs.
#[derive(Clone, Copy, Debug)]
pub enum Nic {
    /// A NIC with native XDP and several queues.
    Virtio,
    /// A NIC without XDP.
    E1000e,
}

impl Nic {
    /// Every kind.
    pub const ALL: [Self; 2] = [Self::Virtio, Self::E1000e];
    /// How many cables each kind has.
    pub const CABLES: u8 = 4;

    /// The name of the NIC's driver.
    pub fn driver(self) -> &'static str {
        match self {
            Self::Virtio => "virtio_net",
            Self::E1000e => "e1000e",
        }
    }

    /// The Ethernet addresses of the NICs at the two ends of a `cable`.
    pub fn ends(self, cable: u8) -> [String; 2] {
        [0, 1].map(|end| format!("52:54:00:{:02x}:{cable:02x}:{end:02x}", self as u8))
    }
}

impl Bench {
    /// Gives the NICs of a `cable` to two nodes, each written as NODE:DEVICE. A later `link` of the two takes
    /// them in place of veths.
    pub fn plug(&self, nic: Nic, cable: u8, ends: [&str; 2]) -> Result<()> {
        guest_package()?;
        for (end, mac) in ends.into_iter().zip(nic.ends(cable)) {
            let (node, device) = end.split_once(':').context("write an end as NODE:DEVICE")?;
            self.script("bench.sh", &format!("node {node}"))?;
            let name = name_of_nic(&mac)?;
            let moving =
                ["link", "set", "dev", &name, "netns", &self.name_of(node), "name", device];
            output(Command::new("ip").args(moving))?;
        }
        Ok(())
    }

    /// Makes the guest's first namespace, in which its services run, the bench's `node`.
    pub fn adopt_guest(&self, node: &str) -> Result<()> {
        guest_package()?;
        // The NICs keep the names that earlier tests have given them, which this one may need.
        let cables =
            Nic::ALL.into_iter().flat_map(|nic| (0..Nic::CABLES).map(move |it| nic.ends(it)));
        for (number, mac) in cables.flatten().enumerate() {
            let renaming =
                ["link", "set", "dev", &name_of_nic(&mac)?, "name", &format!("nic{number}")];
            output(Command::new("ip").args(renaming))?;
        }
        output(Command::new("ip").args(["netns", "attach", &self.name_of(node), "1"])).map(drop)
    }
}

/// The name of the NIC with the address `mac`, once it is in the guest's first namespace. It comes back there
/// some time after the namespace of an earlier test has been removed.
fn name_of_nic(mac: &str) -> Result<String> {
    wait_for("the NIC", || {
        let links: Vec<Value> =
            serde_json::from_str(&output(Command::new("ip").args(["-j", "link"]))?)?;
        let link = links.iter().find(|it| it["address"] == mac || it["permaddr"] == mac);
        Ok(link.and_then(|it| it["ifname"].as_str()).map(String::from))
    })
}
