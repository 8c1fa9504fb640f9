//! Serving the sockets on the router itself.
//!
//! The kernel gives such a socket what arrives on the interface on which it has joined. So XDP leaves the
//! group to a TC program, which forwards copies and lets the packet itself go on. For a socket that has
//! joined on an output, one more copy is looped back, as if it had arrived there.

use super::scratch::Scratch;
use crate::maps::{LocalMembers, Outputs, Settings, Slot};
use crate::wire::packet::is_same_station;
use crate::wire::{Packet, preparse};

/// Where the router has joined the group that an IP packet goes to.
#[inline(always)]
fn members<P: Packet + ?Sized>(packet: &P, settings: &impl Settings) -> LocalMembers {
    let rules = preparse::destination(packet).and_then(|group| settings.rules(&group));
    rules.map(|it| it.local).unwrap_or_default()
}

/// Whether XDP has left a packet for a routed group to TC.
#[inline(always)]
pub fn is_left_to_tc<P: Packet + ?Sized>(packet: &P, settings: &impl Settings) -> bool {
    let LocalMembers { interfaces, earlier_interfaces } = members(packet, settings);
    !(interfaces | earlier_interfaces).is_empty() && !packet.has_hidden_tag()
}

/// The interfaces on which a copy is looped back, if the packet that [`super::ingress::tc`] has just
/// routed leaves there.
#[inline(always)]
pub fn loopbacks<P: Packet + ?Sized>(
    packet: &P,
    settings: &impl Settings,
    scratch: &Scratch,
) -> Outputs {
    if !scratch.replication.decision.has_local_members() {
        return Outputs::NONE;
    }
    members(packet, settings).interfaces
}

/// Whether the Ethernet address of a group is one that devices accept for the sake of their link's own protocols.
/// That a device accepts it does not tell whether anybody listens to the routed groups which share it.
#[inline(always)]
pub fn is_control_mac(mac: [u8; 6]) -> bool {
    // 224.0.0.0/24; the solicited nodes of IPv6; and its groups for all nodes, MLD reports and the like.
    matches!(mac, [0x01, 0x00, 0x5e, 0, 0, _] | [0x33, 0x33, 0xff, ..] | [0x33, 0x33, 0, 0, 0, _])
}

/// Whether a copy can be looped back on an interface with this Ethernet address. Without one, the copy
/// could not be told from a new packet.
#[inline(always)]
pub fn can_loop_back(mac: [u8; 6]) -> bool {
    is_same_station(mac, mac)
}

/// Whether a packet that arrives on `slot` is a copy that the router has looped back there.
#[inline(always)]
pub(super) fn is_looped_back<P: Packet + ?Sized>(
    packet: &P,
    slot: Slot,
    settings: &impl Settings,
) -> bool {
    settings.interface(slot).is_some_and(|it| is_same_station(it.mac, packet.source_mac()))
}
