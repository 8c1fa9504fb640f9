//! Reading the maps that the controller writes.

use aya_ebpf::maps::lpm_trie::Key;
use router_common::channel::{Admission, AdmissionKey};
use router_common::layered::{GateKey, Limit, StreamKey, VideoPids};
use router_common::maps::{
    ChannelSettings, CutSettings, Interface, Outputs, RouteKey, RoutingSettings, Rules, Settings,
    Slot,
};
use router_common::priority::{Allowance, Need, NeedKey};
use router_common::repair::{BranchKey, Rtt, Tsi};
use router_common::wire::Address;

use super::declarations::{
    ADMISSIONS, ALLOWANCES, INTERFACES, LIMITS, NEEDS, REPAIRS_SIZE, REVERSE_PATHS, ROUTES, RULES,
    UP_RTTS, VIDEO_PIDS, setting,
};
use super::{Maps, copy, shared};

const ADDRESS_BITS: u32 = 128;

impl Settings for Maps {
    #[inline(always)]
    fn epoch(&self) -> u32 {
        shared().map_or(0, |it| it.epoch as u32)
    }

    #[inline(always)]
    fn has_listeners(&self, slot: Slot) -> bool {
        shared().is_none_or(|it| !it.unheard.contains(slot))
    }

    #[inline(always)]
    fn tracked_repairs(&self) -> u32 {
        setting(&REPAIRS_SIZE)
    }

    #[inline(always)]
    fn interface(&self, slot: Slot) -> Option<&Interface> {
        INTERFACES.get(slot.0.into()).map(|it| &it.interface).filter(|it| it.ifindex != 0)
    }

    #[inline(always)]
    fn cut_settings(&self, slot: Slot) -> CutSettings {
        INTERFACES.get(slot.0.into()).map(|it| it.cutting).unwrap_or_default()
    }

    #[inline(always)]
    fn channel_settings(&self, slot: Slot) -> ChannelSettings {
        INTERFACES.get(slot.0.into()).map(|it| it.channels).unwrap_or_default()
    }

    #[inline(always)]
    fn routing_settings(&self, slot: Slot) -> RoutingSettings {
        INTERFACES.get(slot.0.into()).map(|it| it.routing).unwrap_or_default()
    }

    #[inline(always)]
    fn admission(&self, key: &AdmissionKey) -> Option<Admission> {
        copy(&ADMISSIONS, key)
    }

    #[inline(always)]
    fn video_pids(&self, key: &StreamKey) -> Option<&VideoPids> {
        // SAFETY: the value is plain data, and stays allocated while this program runs.
        unsafe { VIDEO_PIDS.get(key) }
    }

    #[inline(always)]
    fn route(&self, key: &RouteKey) -> Option<Outputs> {
        copy(&ROUTES, key)
    }

    #[inline(always)]
    fn reverse_path(&self, source: &Address) -> Option<Outputs> {
        REVERSE_PATHS.get(Key::new(ADDRESS_BITS, *source)).copied()
    }

    #[inline(always)]
    fn rules(&self, group: &Address) -> Option<&Rules> {
        RULES.get(Key::new(ADDRESS_BITS, *group))
    }

    #[inline(always)]
    fn limit(&self, key: &GateKey) -> Option<Limit> {
        copy(&LIMITS, key)
    }

    #[inline(always)]
    fn up_rtt(&self, tsi: &Tsi) -> Rtt {
        copy(&UP_RTTS, tsi).unwrap_or(Rtt::UNKNOWN)
    }

    #[inline(always)]
    fn allowance(&self, key: &BranchKey) -> Option<Allowance> {
        copy(&ALLOWANCES, key)
    }

    #[inline(always)]
    fn need(&self, key: &NeedKey) -> Option<&Need> {
        // SAFETY: the value is plain data, and stays allocated while this program runs.
        unsafe { NEEDS.get(key) }
    }
}
