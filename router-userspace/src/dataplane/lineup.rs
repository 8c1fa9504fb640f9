//! Which programs a device runs in each forwarding mode.

use crate::config::Forwarding;

/// The TC program that every mode has on each device's way out.
pub const TC_EGRESS: &str = "weir_tc_out";
/// The XDP program that a devmap runs on each copy.
pub const XDP_EGRESS: &str = "weir_xdp_out";
/// The XDP program that stays on a device in the other modes, and passes everything.
pub const XDP_IDLE: &str = "weir_xdp_idle";
/// The TC program that forwards the groups which XDP leaves to it, because the router itself has joined them.
pub const LOCAL_GROUPS: &str = "weir_tc_rest";

/// The programs on a device's way in.
#[derive(Clone, Copy)]
pub struct Lineup {
    /// The XDP program, if the mode has one.
    pub xdp: Option<&'static str>,
    /// The TC program. Behind an XDP program, it takes what that one leaves.
    pub tc: &'static str,
}

impl Lineup {
    /// The lineup of the mode `forwarding`. `has_local_groups` says whether [`LOCAL_GROUPS`] is in use.
    pub fn of(forwarding: Forwarding, has_local_groups: bool) -> Self {
        match forwarding {
            Forwarding::Xdp => Self {
                xdp: Some("weir_xdp_in"),
                tc: if has_local_groups { LOCAL_GROUPS } else { "weir_tc_tagged" },
            },
            Forwarding::Tc => Self { xdp: None, tc: "weir_tc_in" },
            Forwarding::Kernel => Self { xdp: None, tc: "weir_tc_assist" },
        }
    }

    /// All programs that the mode needs, on the way in and out.
    pub fn programs(self) -> impl Iterator<Item = &'static str> {
        [self.tc, TC_EGRESS]
            .into_iter()
            .chain(self.xdp.into_iter().flat_map(|xdp| [xdp, XDP_EGRESS]))
    }
}
