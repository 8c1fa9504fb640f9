//! A program written against release 0.1.0 still compiles, and still forwards.

#![expect(deprecated, reason = "these are the released names")]

use std::net::Ipv4Addr;

use bytemuck::Zeroable;
use router_common::address::Address;
use router_common::copies::Ticket;
use router_common::counter::Reason;
use router_common::egress;
use router_common::ingress::{self, Memo, Verdict};
use router_common::interface::{Interface, Outputs, Slot};
use router_common::layered::{Gate, GateKey, Limit, Stream, StreamKey};
use router_common::link::{Link, Load, Loading, Totals};
use router_common::packet::Packet;
use router_common::plan::Plan;
use router_common::priority::{Allowance, Need, NeedKey};
use router_common::quality::Account;
use router_common::repair::{Branch, BranchKey, Notice, Repair, RepairKey, Rtt, Session, Tsi};
use router_common::rule::{RouteKey, Rules};
use router_common::tables::{Settings, State};
use router_common::units::{Rate, Time};
use router_common::watch::Watch;

const UP: Slot = Slot(0);
const DOWN: Slot = Slot(1);

/// Settings that route every group to `DOWN`, with only the methods that the release asked for.
struct Flooding(Interface);

impl Settings for Flooding {
    fn epoch(&self) -> u32 {
        1
    }
    fn interface(&self, _: Slot) -> Option<&Interface> {
        Some(&self.0)
    }
    fn route(&self, _: &RouteKey) -> Option<Outputs> {
        Some(DOWN.into())
    }
    fn reverse_path(&self, _: &Address) -> Option<Outputs> {
        Some(UP.into())
    }
    fn rules(&self, _: &Address) -> Option<&Rules> {
        None
    }
    fn limit(&self, _: &GateKey) -> Option<Limit> {
        None
    }
    fn up_rtt(&self, _: &Tsi) -> Rtt {
        Rtt::UNKNOWN
    }
    fn allowance(&self, _: &BranchKey) -> Option<Allowance> {
        None
    }
    fn need(&self, _: &NeedKey) -> Option<&Need> {
        None
    }
}

/// State for one flow and one link, with only the methods that the release asked for.
struct OneFlow {
    plan: Plan,
    ticket: Ticket,
    load: Load,
}

impl State for OneFlow {
    type SessionView = Box<Session>;

    fn load(&mut self, _: Slot) -> Option<Loading<'_>> {
        Some(self.load.loading())
    }
    fn plan(&mut self, _: u32) -> Option<&mut Plan> {
        Some(&mut self.plan)
    }
    fn ticket(&mut self, _: u16) -> Option<&mut Ticket> {
        Some(&mut self.ticket)
    }
    fn stream(&mut self, _: &StreamKey, _: impl FnOnce() -> bool) -> Option<&mut Stream> {
        None
    }
    fn gate(&mut self, _: &GateKey) -> Option<&mut Gate> {
        None
    }
    fn session(&mut self, _: &Tsi, _: impl FnOnce() -> bool) -> Option<&mut Session> {
        None
    }
    fn view_session(&self, _: &Tsi) -> Option<Box<Session>> {
        None
    }
    fn branch(&mut self, _: &BranchKey) -> Option<&mut Branch> {
        None
    }
    fn repair(&mut self, _: &RepairKey, _: bool) -> Option<&mut Repair> {
        None
    }
    fn account(&mut self, _: &GateKey) -> Option<&mut Account> {
        None
    }
    fn watch(&mut self) -> Option<&mut Watch> {
        None
    }
    fn notify<P: Packet + ?Sized>(&mut self, _: &Notice, _: &P) {}
    fn count(&mut self, _: Slot, reason: Reason, _: u32) {
        panic!("counted {reason:?}");
    }
}

/// An empty UDP datagram from 10.0.0.2 to `group`, with a TTL of 8.
fn frame(group: Ipv4Addr) -> Vec<u8> {
    let ethernet = [0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0x08, 0x00];
    let ip = [0x45, 0, 0, 28, 0, 0, 0, 0, 8, 17, 0, 0, 10, 0, 0, 2];
    [&ethernet[..], &ip, &group.octets(), &[0, 9, 0, 9, 0, 8, 0, 0]].concat()
}

#[test]
fn the_released_traits_stages_and_literals_forward_a_packet() {
    let link = Link {
        rate: Rate::kbit(8),
        capacity: Rate::kbit(8),
        fresh_until: Time::ZERO,
        buffer: 1000,
        overhead: 0,
        guard: 0,
        burst: 0,
        backlog: 0,
        congested_at: 0,
    };
    let settings =
        Flooding(Interface { link, mtu: 1500, smallest_mtu: 1500, ..Zeroable::zeroed() });
    let mut state =
        OneFlow { plan: Plan::zeroed(), ticket: Ticket::zeroed(), load: Load::default() };
    let (mut frame, mut memo, now) = (frame(Ipv4Addr::new(239, 1, 2, 3)), Memo::zeroed(), Time(1));
    let frame = &mut frame[..];

    let routed = ingress::xdp(frame, &settings, &mut state, || Some(UP), || now, &mut memo);
    assert_eq!(routed, Verdict::Choose);
    assert_eq!(memo.copies.choose(frame, &settings, &mut state), Verdict::Forward(DOWN.into()));
    assert_eq!(egress::all_stages(frame, &settings, &mut state, DOWN, now), Ok(()));

    assert_eq!(frame[..6], [0x01, 0x00, 0x5e, 1, 2, 3]);
    assert_eq!(link.queue(&state.load.queue, now), 42);
    let totals = Totals {
        packets: 1,
        bytes: 42,
        base_bytes: 0,
        upper_bytes: 0,
        file_bytes: 0,
        flow_bytes: 0,
        tcp_bytes: 0,
        shed_bytes: 0,
        overflows: 0,
        congested: 0,
    };
    assert_eq!(state.load.totals, totals);
}
