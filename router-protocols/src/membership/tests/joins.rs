//! Joins, leaves and source lists.

use super::*;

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

fn many_sources(range: std::ops::Range<u32>) -> BTreeSet<IpAddr> {
    range.map(|number| Ipv4Addr::from_bits(0x0a09_0000 + number).into()).collect()
}

#[test]
fn a_source_list_is_never_widened_and_what_exceeds_the_limit_is_refused_and_counted() {
    let (mut bench, ssm) = (Bench::new(), IpAddr::from([232, 1, 1, 1]));
    let allow =
        |sources| Message::Report(vec![GroupRecord { group: ssm, change: Change::Allow, sources }]);
    bench.hear(1, 7, &allow(many_sources(0..65)));
    assert_eq!(bench.take_sent(UP), [allow(many_sources(0..65))]);
    bench.hear(2, 8, &allow(many_sources(60..130)));
    bench.hear(1, 7, &allow(many_sources(65..3000)));
    let querier = &bench.proxy.queriers()[&Slot(1)];
    assert_eq!(
        (querier.groups()[&ssm].filter(), querier.refused()),
        (Filter::Include(many_sources(0..2047)), 1)
    );
    assert_eq!((bench.routes.len(), bench.outputs(99)), (2047, 0));
    bench.wait(1000);
    bench.take_sent(UP);
    bench.query(UP, 1, Version::WithSources);
    bench.wait(100);
    let whole =
        GroupRecord { group: ssm, change: Change::IsInclude, sources: many_sources(0..2047) };
    assert_eq!(bench.take_sent(UP), [Message::Report(vec![whole])]);
}

#[test]
fn a_denied_group_is_neither_routed_nor_joined_and_a_new_denial_ends_its_members() {
    let mut bench = Bench::new();
    bench.hear(1, 7, &report(GROUP, Change::ToExclude, &[]));
    bench.hear(2, 8, &report(GROUP, Change::ToExclude, &[]));
    bench.wait(1000);
    bench.configure(1, |it| it.groups.set("239.1.0.0/16".parse().unwrap(), false));
    bench.hear(1, 7, &report(GROUP, Change::IsExclude, &[]));
    assert_eq!((bench.outputs(99), bench.proxy.queriers()[&Slot(1)].denied()), (0b100, 1));
    bench.take_sent(UP);
    bench.configure(0, |it| it.groups.set(GROUP.into(), false));
    assert_eq!(bench.take_sent(UP), [report(GROUP, Change::ToInclude, &[])]);
}

#[test]
fn each_upstream_is_asked_for_its_own_groups_and_sources() {
    let (mut bench, other) = (Bench::new(), Slot(3));
    bench.links.upstream |= other.into();
    bench.configure(3, |it| it.sources = Some(vec![host(20).into()]));
    bench.hear(1, 7, &report(GROUP, Change::Allow, &[20, 21]));
    let asked = [UP, other].map(|slot| bench.take_sent(slot));
    assert_eq!(asked, [21, 20].map(|source| [report(GROUP, Change::Allow, &[source])]));
    bench.wait(1000);
    bench.sent.clear();
    let second = IpAddr::from([239, 2, 2, 2]);
    bench.configure(0, |it| it.groups.set(second.into(), false));
    bench.hear(1, 7, &report(second, Change::ToExclude, &[]));
    assert_eq!(bench.sent, [(other, report(second, Change::ToExclude, &[]))]);
}

#[test]
fn the_proxy_and_a_socket_on_the_router_never_leave_a_group_for_each_other() {
    let mut bench = Bench::new();
    let (join, leave) =
        (report(GROUP, Change::ToExclude, &[]), report(GROUP, Change::ToInclude, &[]));
    bench.proxy.handle_local_members(bench.now, &[(GROUP, UP.into())].into());
    for message in [&join, &leave, &join] {
        bench.hear(1, 7, message);
        bench.wait(1500);
    }
    assert_eq!(bench.take_sent(UP), vec![join.clone(); 4]);
    bench.proxy.handle_local_members(bench.now, &BTreeMap::new());
    bench.wait(1100);
    bench.take_sent(UP);
    bench.wait(1000);
    assert!(bench.take_sent(UP).contains(&join), "it outlasts the kernel's repeated leave");
}
