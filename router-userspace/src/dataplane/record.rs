//! What weir has done to the machine, kept so that a later run can take it over or undo it.

use std::collections::BTreeMap;
use std::os::unix::fs::MetadataExt;

use router_common::LAYOUT_VERSION;
use serde::{Deserialize, Serialize};

use crate::config::{Forwarding, Placement};

const VERSION: u32 = 1;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct AttachRecord {
    version: u32,
    /// The layout of the maps that the attached programs read.
    layout: u32,
    /// The inode of the network namespace that the interfaces are in.
    namespace: u64,
    pub forwarding: Forwarding,
    /// Whether XDP has been tried on these devices and has not worked, so that `auto` leaves it alone.
    #[serde(default)]
    pub has_xdp_failed: bool,
    pub slots: Placement,
    /// Every device that may have one of weir's programs, by its ifindex.
    pub devices: BTreeMap<u32, Touched>,
}

/// What has to be undone on a device, besides taking its programs off.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Touched {
    pub name: String,
    pub set_allmulticast: bool,
    pub added_clsact: bool,
}

impl AttachRecord {
    pub fn new(forwarding: Forwarding) -> Self {
        let (slots, devices) = (Placement::new(), BTreeMap::new());
        Self {
            version: VERSION,
            layout: LAYOUT_VERSION,
            namespace: own_namespace(),
            forwarding,
            has_xdp_failed: false,
            slots,
            devices,
        }
    }

    pub fn is_of_this_namespace(&self) -> bool {
        self.namespace == own_namespace()
    }

    /// Whether this weir can read the maps of the attached programs.
    pub fn has_our_layout(&self) -> bool {
        self.has_layout(LAYOUT_VERSION)
    }

    pub fn has_layout(&self, layout: u32) -> bool {
        (self.version, self.layout) == (VERSION, layout)
    }

    pub fn take_our_layout(&mut self) {
        (self.version, self.layout) = (VERSION, LAYOUT_VERSION);
    }
}

fn own_namespace() -> u64 {
    std::fs::metadata("/proc/thread-self/ns/net").map_or(0, |namespace| namespace.ino())
}
