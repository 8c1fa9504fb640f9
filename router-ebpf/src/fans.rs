//! Devmaps that hold just one set of outputs each, so that no copy is made for any other device.

use aya_ebpf::bindings::xdp_action::XDP_DROP;
use aya_ebpf::bindings::{BPF_F_BROADCAST, BPF_F_EXCLUDE_INGRESS, BPF_NOEXIST};
use aya_ebpf::macros::map;
use aya_ebpf::maps::{DevMap, HashMap};
use router_common::copies::Fan;
use router_common::interface::{Outputs, Slot};
use router_common::tables::MAX_SETS;

/// A broadcast walks every place of its map, so most are small.
const SMALL: u32 = 8;
const LARGE: u32 = Slot::COUNT as u32;

/// Every device, by its slot.
#[map]
static DEVICES: DevMap = DevMap::with_max_entries(LARGE, 0);
#[map]
static SETS: HashMap<Outputs, Fan> = HashMap::with_max_entries(MAX_SETS, 0);

macro_rules! fans {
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

fans! {
    SMALL: 1 FAN_1 2 FAN_2 3 FAN_3 4 FAN_4 5 FAN_5 6 FAN_6 7 FAN_7 8 FAN_8 9 FAN_9 10 FAN_10 11 FAN_11
        12 FAN_12 13 FAN_13 14 FAN_14 15 FAN_15 16 FAN_16 17 FAN_17 18 FAN_18 19 FAN_19 20 FAN_20;
    LARGE: 21 FAN_21 22 FAN_22 23 FAN_23 24 FAN_24 25 FAN_25 26 FAN_26 27 FAN_27 28 FAN_28
        29 FAN_29 30 FAN_30 31 FAN_31 32 FAN_32;
}

/// Has the packet copied to at least `outputs`, and returns the action that the program must end with.
#[inline(always)]
pub(crate) fn redirect(outputs: Outputs) -> u32 {
    if let Some(slot) = outputs.only() {
        return DEVICES.redirect(slot.0.into(), 0).unwrap_or(XDP_DROP);
    }
    // SAFETY: the value is plain data, and stays allocated while this program runs.
    let number = match SETS.get_ptr_mut(outputs).map(|fan| unsafe { &mut *fan }) {
        Some(fan) => fan.count(),
        None => {
            // If the table is full, the set goes uncounted.
            let _ = SETS.insert(outputs, Fan::default(), BPF_NOEXIST.into());
            0
        }
    };
    broadcast(number).unwrap_or(XDP_DROP)
}
