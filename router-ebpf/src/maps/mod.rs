//! The BPF maps, and router-common's traits for reaching them.

mod declarations;
mod settings;
mod state;

use aya_ebpf::maps::HashMap;
use router_common::maps::{Settings, SharedMemory, Slot};
use router_common::pipeline::Scratch;

use self::declarations::{SCRATCH, SHARED, SLOTS};

pub(crate) struct Maps;

/// The slot of the device numbered `ifindex`, if it is configured.
#[inline(always)]
pub(crate) fn slot(ifindex: u32) -> Option<Slot> {
    /// For each last byte of an ifindex, the slot that was last found for it. A hint that is right
    /// spares the hash lookup.
    static mut HINTS: [u8; 256] = [0; 256];
    let hint = (&raw mut HINTS).cast::<u8>().wrapping_add((ifindex as u8).into());
    // SAFETY: the pointer is within `HINTS`. Any byte is a valid slot, whichever CPU has written
    // it, and the slot is checked before it is used.
    let hinted = Slot(unsafe { hint.read_volatile() });
    if Maps.interface(hinted).is_some_and(|interface| interface.ifindex == ifindex) {
        return Some(hinted);
    }
    // SAFETY: the pointer is within `HINTS`, and readers check the slot that they find there.
    copy(&SLOTS, &ifindex).inspect(|slot| unsafe { hint.write_volatile(slot.0) })
}

/// This CPU's scratch memory. Each stage takes it once, and no two stages run at a time.
#[inline(always)]
pub(crate) fn scratch<'a>() -> Option<&'a mut Scratch> {
    // SAFETY: an array's values are never freed.
    SCRATCH.get_ptr_mut(0).map(|scratch| unsafe { &mut *scratch })
}

/// Whether `condition` holds of the packet in hand. To ask costs less than to call a stage in vain.
#[inline(always)]
pub(crate) fn holds(condition: fn(&Scratch) -> bool) -> bool {
    scratch().is_some_and(|scratch| condition(scratch))
}

#[inline(always)]
fn shared<'a>() -> Option<&'a mut SharedMemory> {
    // SAFETY: an array's values are never freed, and this one is plain data that is valid whatever another
    // CPU writes.
    SHARED.get_ptr_mut(0).map(|shared| unsafe { &mut *shared })
}

#[inline(always)]
fn copy<K, V: Copy>(map: &HashMap<K, V>, key: &K) -> Option<V> {
    // SAFETY: the value is plain data, and stays allocated while this program runs. The read is volatile so
    // that it does not become a call of `memmove`.
    map.get_ptr(key).map(|value| unsafe { value.read_volatile() })
}
