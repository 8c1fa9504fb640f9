//! Hosts and queriers of older versions, and versions that the operator has set.

use super::*;

const V1: Version = Version::WithoutLeaves;
const V2: Version = Version::WithoutSources;
const V3: Version = Version::WithSources;

#[test]
fn no_leave_cuts_off_an_igmpv1_member() {
    let mut bench = Bench::new();
    bench.hear_with(Slot(1), 7, &Message::LegacyJoin(GROUP), Parameters::of(V1));
    for message in [
        Message::LegacyJoin(GROUP),
        Message::LegacyLeave(GROUP),
        report(GROUP, Change::ToInclude, &[]),
    ] {
        bench.hear(1, 8, &message);
    }
    bench.wait(259_000);
    assert_eq!(
        (bench.outputs(99), bench.proxy.queriers()[&Slot(1)].groups()[&GROUP].version()),
        (0b010, V1)
    );
    bench.wait(1000);
    assert_eq!(bench.outputs(99), 0);
}

#[test]
fn a_host_that_falls_back_to_igmpv2_leaves_as_fast_as_any() {
    for rejoins in [false, true] {
        let mut bench = Bench::new();
        bench.hear(1, 7, &report(GROUP, Change::ToExclude, &[]));
        if rejoins {
            bench.hear(1, 7, &Message::LegacyJoin(GROUP));
        }
        bench.hear(1, 7, &Message::LegacyLeave(GROUP));
        bench.wait(500);
        assert_eq!(bench.outputs(99), 0);
    }
}

#[test]
fn upstream_the_oldest_querier_decides_until_it_has_been_silent_for_long() {
    let mut bench = Bench::new();
    bench.query(UP, 1, V1);
    bench.query(UP, 2, V3);
    bench.hear(1, 7, &report(GROUP, Change::ToExclude, &[]));
    bench.hear(1, 7, &report(GROUP, Change::ToInclude, &[]));
    bench.wait(2000);
    assert_eq!(
        bench.take_sent(UP),
        [Message::LegacyJoin(GROUP), Message::LegacyJoin(GROUP)],
        "and no leave"
    );
    bench.wait(300_000);
    bench.query(UP, 1, V2);
    let mut versions = Vec::new();
    for _ in 0..3 {
        versions.extend(bench.proxy.version(UP));
        bench.wait(140_000);
    }
    assert_eq!(versions, [V1, V2, V3]);
}

#[test]
fn an_older_query_about_one_group_changes_no_version() {
    let mut bench = Bench::new();
    let query = Query { group: Some(GROUP), max_response: Duration::from_secs(1), legacy: true };
    bench.hear(0, 1, &Message::Query(query));
    assert_eq!(bench.proxy.version(UP), Some(V3));
}

#[test]
fn a_forced_version_holds_upstream_whatever_the_querier_speaks() {
    for (forced, heard, answer) in
        [(V2, V3, Message::LegacyJoin(GROUP)), (V3, V2, report(GROUP, Change::IsExclude, &[]))]
    {
        let mut bench = Bench::new();
        bench.configure(0, |it| it.igmp_version = Some(forced));
        bench.hear(1, 7, &report(GROUP, Change::ToExclude, &[]));
        bench.wait(1000);
        bench.take_sent(UP);
        bench.query(UP, 1, heard);
        bench.wait(100);
        assert_eq!(bench.take_sent(UP), [answer]);
    }
}

#[test]
fn a_link_set_to_igmpv2_takes_joins_of_source_specific_groups() {
    let (mut bench, ssm) = (Bench::new(), IpAddr::from([232, 1, 1, 1]));
    bench.configure(1, |it| it.igmp_version = Some(V2));
    bench.hear(1, 7, &Message::LegacyJoin(ssm));
    bench.hear(2, 8, &Message::LegacyJoin(ssm));
    assert_eq!((bench.outputs(99), bench.proxy.queriers()[&Slot(2)].denied()), (0b010, 1));
}

#[test]
fn leaves_are_ignored_where_the_querier_speaks_igmpv1() {
    let mut bench = Bench::new();
    bench.configure(2, |it| it.igmp_version = Some(V1));
    bench.query(Slot(1), 2, V1);
    for (slot, message) in [1, 2]
        .into_iter()
        .flat_map(|it| [(it, Message::LegacyJoin(GROUP)), (it, Message::LegacyLeave(GROUP))])
    {
        bench.hear(slot, 7, &message);
    }
    bench.wait(20_000);
    assert_eq!((bench.outputs(99), bench.proxy.queriers()[&Slot(1)].older_queries()), (0b110, 1));
}
