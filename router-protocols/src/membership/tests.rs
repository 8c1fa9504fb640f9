use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr};
use std::time::Duration;

use router_common::maps::{Outputs, Slot};
use router_common::units::Time;
use router_common::wire::Address;

use super::*;

const GROUP: IpAddr = IpAddr::V4(Ipv4Addr::new(239, 1, 1, 1));
const UP: Slot = Slot(0);

fn host(number: u8) -> IpAddr {
    [10, 0, 0, number].into()
}

fn report(group: IpAddr, change: Change, sources: &[u8]) -> Message {
    let sources = sources.iter().copied().map(host).collect();
    Message::Report(vec![GroupRecord { group, change, sources }])
}

/// A proxy with slots 1 and 2 downstream.
struct Bench {
    proxy: Proxy,
    now: Time,
    routes: BTreeMap<Address, Outputs>,
    sent: Vec<(Slot, Message)>,
}

impl Bench {
    fn new() -> Self {
        let mut proxy = Proxy::default();
        proxy.configure(Time::ZERO, Some(UP), Outputs(0b110), BTreeMap::new());
        proxy.handle_link(Time::ZERO, Slot(1), Some(host(5)));
        let mut bench = Self { proxy, now: Time::ZERO, routes: BTreeMap::new(), sent: Vec::new() };
        bench.wait(5000);
        bench.sent.clear();
        bench
    }

    fn hear(&mut self, slot: u8, from: u8, message: &Message) {
        self.proxy.handle_message(self.now, Slot(slot), host(from), message);
        self.wait(10);
    }

    fn wait(&mut self, milliseconds: u64) {
        for _ in 0..milliseconds / 10 {
            self.now += Duration::from_millis(10);
            self.proxy.handle_timeout(self.now);
            while let Some(action) = self.proxy.poll_action() {
                match action {
                    Action::Send(slot, message) => self.sent.push((slot, message)),
                    Action::SetRoutes(_, routes) => self.routes = routes,
                }
            }
        }
    }

    fn outputs(&self, source: u8) -> u64 {
        let route = self.routes.get(&host(source).into()).or(self.routes.get(&Address::ANY));
        route.map_or(0, |outputs| outputs.0)
    }

    fn take_sent(&mut self, slot: Slot) -> Vec<Message> {
        self.sent.extract_if(.., |(on, _)| *on == slot).map(|(_, message)| message).collect()
    }
}

#[test]
fn a_join_is_routed_and_reported_twice_and_a_leave_ends_it_in_half_a_second() {
    let mut bench = Bench::new();
    let (join, leave) =
        (report(GROUP, Change::ToExclude, &[]), report(GROUP, Change::ToInclude, &[]));
    bench.hear(1, 7, &join);
    assert_eq!(bench.outputs(99), 0b010);
    bench.wait(1000);
    assert_eq!(bench.take_sent(UP), [join.clone(), join]);

    bench.hear(1, 7, &leave);
    bench.wait(500);
    assert_eq!((bench.outputs(99), bench.take_sent(Slot(1)).len()), (0, 2));
    assert_eq!(bench.take_sent(UP), [leave]);
}

#[test]
fn one_hosts_leave_takes_nothing_from_another() {
    let mut bench = Bench::new();
    bench.hear(1, 7, &report(GROUP, Change::ToExclude, &[]));
    bench.hear(1, 8, &report(GROUP, Change::ToInclude, &[]));
    bench.hear(1, 8, &report(GROUP, Change::ToExclude, &[99]));
    bench.hear(1, 8, &Message::LegacyLeave(GROUP));
    bench.wait(5000);
    assert_eq!(bench.outputs(99), 0b010);
}

#[test]
fn source_lists_are_routed_per_source_and_merged_upstream() {
    let mut bench = Bench::new();
    bench.hear(1, 7, &report(GROUP, Change::Allow, &[20]));
    assert_eq!(bench.take_sent(UP), [report(GROUP, Change::Allow, &[20])]);
    bench.hear(2, 8, &report(GROUP, Change::ToExclude, &[20, 21]));
    assert_eq!([20, 21, 22].map(|source| bench.outputs(source)), [0b010, 0, 0b100]);
    assert_eq!(bench.take_sent(UP), [report(GROUP, Change::ToExclude, &[21])]);
    bench.hear(1, 7, &report(GROUP, Change::Block, &[20]));
    bench.wait(500);
    assert_eq!(bench.outputs(20), 0);
}

#[test]
fn an_igmpv2_host_that_answers_in_time_keeps_the_group() {
    let mut bench = Bench::new();
    bench.hear(1, 7, &Message::LegacyJoin(GROUP));
    bench.hear(1, 7, &Message::LegacyLeave(GROUP));
    bench.wait(390);
    bench.hear(1, 8, &Message::LegacyJoin(GROUP));
    bench.wait(259_000);
    assert_eq!(bench.outputs(99), 0b010);
    bench.wait(1000);
    assert_eq!(bench.outputs(99), 0, "a member that falls silent expires");
}

#[test]
fn queries_from_upstream_are_answered_in_their_own_version() {
    let mut bench = Bench::new();
    bench.hear(1, 7, &report(GROUP, Change::ToExclude, &[]));
    bench.wait(1000);
    bench.take_sent(UP);
    for (legacy, answer) in
        [(false, report(GROUP, Change::IsExclude, &[])), (true, Message::LegacyJoin(GROUP))]
    {
        let query = Query { group: None, max_response: Duration::from_secs(1), legacy };
        bench.hear(0, 1, &Message::Query(query));
        bench.wait(1000);
        assert_eq!(bench.take_sent(UP), [answer]);
    }
}

#[test]
fn joins_from_upstream_and_of_unrouted_groups_are_ignored() {
    let mut bench = Bench::new();
    bench.hear(0, 7, &report(GROUP, Change::ToExclude, &[]));
    for group in [[224, 0, 0, 251], [232, 1, 1, 1], [10, 1, 1, 1]] {
        bench.hear(1, 7, &report(group.into(), Change::ToExclude, &[]));
    }
    assert_eq!((bench.routes.len(), bench.sent.len()), (0, 0));
}

#[test]
fn a_lower_address_takes_over_the_asking_until_it_falls_silent() {
    let mut bench = Bench::new();
    let query = Query { group: None, max_response: Duration::from_secs(1), legacy: false };
    bench.hear(1, 2, &Message::Query(query));
    bench.wait(250_000);
    assert_eq!(bench.take_sent(Slot(1)).len(), 0);
    bench.wait(6000);
    assert_eq!(bench.take_sent(Slot(1)).len(), 1);
}

#[test]
fn a_flood_of_joins_fills_its_own_link_only() {
    let mut bench = Bench::new();
    let record = |n: u32| GroupRecord {
        group: Ipv4Addr::from_bits(0xef02_0000 + n).into(),
        change: Change::ToExclude,
        sources: [].into(),
    };
    bench.hear(2, 9, &Message::Report((0..20_000).map(record).collect()));
    let flooded = &bench.proxy.queriers()[&Slot(2)];
    assert_eq!((flooded.groups().len(), flooded.refused()), (MAX_MEMBERSHIPS, 3616));
    bench.hear(1, 7, &report(GROUP, Change::ToExclude, &[]));
    assert_eq!(bench.outputs(99), 0b010);
}
