//! The `forwarding` key of the config.

use serde::{Deserialize, Serialize};

/// The part of the system that replicates multicast packets to their outputs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Forwarding {
    /// weir's XDP program replicates the packets, in the driver.
    Xdp,
    /// weir's TC program replicates the packets, which works on every kind of device.
    Tc,
    /// A Linux bridge or the kernel's multicast routing replicates the packets, and weir only
    /// decides which copies leave.
    Kernel,
}

impl Forwarding {
    /// The word for this mode in the config and in reports.
    pub fn name(self) -> &'static str {
        match self {
            Self::Xdp => "xdp",
            Self::Tc => "tc",
            Self::Kernel => "kernel",
        }
    }
}
