//! Replication groups: devmaps that hold just one set of outputs each, so that no copy is made for
//! any other device.

use aya_ebpf::bindings::xdp_action::XDP_DROP;
use aya_ebpf::bindings::{BPF_F_BROADCAST, BPF_F_EXCLUDE_INGRESS};
use aya_ebpf::macros::map;
use aya_ebpf::maps::DevMap;
use router_common::maps::{Outputs, ReplicationGroup, Slot};

use crate::maps::Maps;

/// The size of most replication groups. They are small because a broadcast walks every entry of its
/// devmap.
const SMALL: u32 = 8;
const LARGE: u32 = Slot::COUNT as u32;

/// Every device, by its slot. A set of outputs without a replication group is broadcast to all of
/// these.
#[map]
static DEVICES: DevMap = DevMap::with_max_entries(LARGE, 0);

macro_rules! groups {
    ($($size:ident: $($number:literal $name:ident)*;)*) => {
        $($(
            #[map]
            static $name: DevMap = DevMap::with_max_entries($size, 0);
        )*)*

        #[inline(always)]
        fn broadcast(number: u32) -> Result<u32, u32> {
            match number {
                $($($number => $name.redirect(0, BPF_F_BROADCAST.into()),)*)*
                _ => DEVICES.redirect(0, (BPF_F_BROADCAST | BPF_F_EXCLUDE_INGRESS).into()),
            }
        }
    };
}

groups! {
    SMALL:
        1 REPLICATION_1 2 REPLICATION_2 3 REPLICATION_3 4 REPLICATION_4
        5 REPLICATION_5 6 REPLICATION_6 7 REPLICATION_7 8 REPLICATION_8
        9 REPLICATION_9 10 REPLICATION_10 11 REPLICATION_11 12 REPLICATION_12
        13 REPLICATION_13 14 REPLICATION_14 15 REPLICATION_15 16 REPLICATION_16
        17 REPLICATION_17 18 REPLICATION_18 19 REPLICATION_19 20 REPLICATION_20;
    LARGE:
        21 REPLICATION_21 22 REPLICATION_22 23 REPLICATION_23 24 REPLICATION_24
        25 REPLICATION_25 26 REPLICATION_26 27 REPLICATION_27 28 REPLICATION_28
        29 REPLICATION_29 30 REPLICATION_30 31 REPLICATION_31;
}

/// Has the packet sent out of `slot`, and returns the action that the program must end with.
///
/// Every frame has to go by a devmap, even one that needs no egress program. The kernel batches the frames
/// for a device, and runs on all of them the program of the first, or none.
#[inline(always)]
pub(crate) fn send(slot: Slot) -> u32 {
    DEVICES.redirect(slot.0.into(), 0).unwrap_or(XDP_DROP)
}

/// Has the packet copied to at least `outputs`, and returns the action that the program must end with.
#[inline(always)]
pub(crate) fn redirect(outputs: Outputs) -> u32 {
    if let Some(slot) = outputs.only() {
        return send(slot);
    }
    let number = Maps.replication_group(&outputs).map_or(0, ReplicationGroup::count);
    broadcast(number).unwrap_or(XDP_DROP)
}
