//! When queries and reports are sent, and when members expire.

use super::*;

#[test]
fn a_link_that_has_come_up_is_asked_and_told_every_ten_seconds_for_a_minute() {
    for (slot, expected) in [
        (Slot(1), &[0, 1, 2, 12, 22, 32, 42, 52, 62, 187][..]),
        (UP, &[0, 9, 10, 19, 20, 29, 30, 39, 40, 49, 50, 59, 60, 69, 70]),
    ] {
        let mut bench = Bench::new();
        bench.hear(2, 7, &report(GROUP, Change::ToExclude, &[]));
        bench.wait(1000);
        bench.proxy.handle_link(bench.now, slot, Some(host(5)));
        assert_eq!(bench.schedule(slot, 200), expected);
    }
}

#[test]
fn the_operators_timers_set_the_queries_the_expiry_and_the_leave() {
    let mut bench = Bench::new();
    bench.configure(1, |it| {
        it.timers.query_interval = Duration::from_secs(4);
        it.timers.response_time = Duration::from_secs(1);
        it.timers.leave_time = Duration::from_secs(3);
    });
    bench.proxy.handle_link(bench.now, Slot(1), Some(host(5)));
    assert_eq!(bench.schedule(Slot(1), 15), [0, 1, 2, 6, 10, 14]);
    for (messages, lasts) in
        [(&[Change::ToExclude][..], 9000), (&[Change::ToExclude, Change::ToInclude], 3000)]
    {
        messages.iter().for_each(|&change| bench.hear(1, 7, &report(GROUP, change, &[])));
        bench.wait(lasts - 50);
        assert_eq!(bench.outputs(99), 0b010);
        bench.wait(50);
        assert_eq!(bench.outputs(99), 0);
    }
}

#[test]
fn a_router_that_has_lost_the_election_keeps_the_winners_timers() {
    let mut bench = Bench::new();
    let query = |group, seconds| {
        Message::Query(Query { group, max_response: Duration::from_secs(seconds), legacy: false })
    };
    let query_interval = Some(Duration::from_secs(300));
    let stated = Parameters { robustness: Some(3), query_interval, ..Parameters::default() };
    bench.hear_with(Slot(1), 2, &query(None, 10), stated);
    bench.hear_with(Slot(1), 3, &query(None, 10), Parameters::default());
    assert_eq!(bench.proxy.queriers()[&Slot(1)].other_querier_mac(), [2, 0, 0, 0, 0, 2]);
    bench.hear(1, 7, &Message::LegacyJoin(GROUP));
    assert_eq!((bench.schedule(Slot(1), 900), bench.outputs(99)), (vec![], 0b010));
    bench.hear(1, 7, &Message::LegacyLeave(GROUP));
    bench.hear_with(Slot(1), 2, &query(Some(GROUP), 2), stated);
    bench.wait(6000);
    assert_eq!(bench.outputs(99), 0b010, "the winner still waits for answers");
    bench.wait(600);
    assert_eq!(bench.outputs(99), 0);
}

#[test]
fn the_winner_answers_a_newcomers_query_at_once_and_a_flood_of_them_once_a_second() {
    let mut bench = Bench::new();
    bench.wait(70_000);
    bench.take_sent(Slot(1));
    bench.query(Slot(1), 9, Version::WithSources);
    assert_eq!(bench.take_sent(Slot(1)).len(), 1);
    (0..250).for_each(|_| bench.query(Slot(1), 9, Version::WithSources));
    assert_eq!(bench.take_sent(Slot(1)).len(), 2);
}
