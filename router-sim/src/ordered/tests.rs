use std::time::Duration;

use router_common::units::Time;
use router_protocols::ordered::merge::{self, Front, Merge};
use router_protocols::ordered::{MAX_MESSAGE, WINDOW};

use super::campus::ServerPlace;
use super::checker::{Ending, History, MessageId, Violation, check};
use super::experiments;
use super::faults::{Trial, random_run};
use super::stations::Workload;
use crate::network::at;
use crate::results::assert_no_faults;

const SECOND: Duration = Duration::from_secs(1);

#[test]
fn a_thousand_runs_with_faults_leave_one_order_without_duplicates_or_silent_gaps() {
    assert_no_faults("ordered", experiments::random_faults);
}

#[test]
fn the_checker_catches_broken_merges() {
    let impatient: Merge = |fronts| {
        let ready = fronts.iter().enumerate().filter(|(_, front)| front.is_ready);
        ready.min_by_key(|&(domain, front)| (front.round, domain)).map(|(domain, _)| domain)
    };
    // The following merge is wrong only between messages of the same round.
    let without_ties: Merge = |fronts: &[Front]| {
        let round = fronts.iter().map(|front| front.round).min()?;
        fronts.iter().position(|front| front.round == round && front.is_ready)
    };
    for broken in [impatient, without_ties] {
        let caught = (1..=40).filter(|&seed| check(&random_run(seed, broken)).is_err()).count();
        assert!(caught >= 15, "{caught}");
    }
}

#[test]
fn the_checker_catches_each_kind_of_fault() {
    let id = |(sender, count)| MessageId { sender, count };
    let history = |member, delivered: &[(u64, usize)]| History {
        id: member,
        joined: Some(Time(1)),
        sent: vec![Time(2); 2],
        delivered: delivered.iter().copied().map(id).collect(),
        ..History::default()
    };
    let right = [(1, 0), (2, 0), (1, 1), (2, 1)];
    for (other, verdict) in [
        (&right[..], Ok(())),
        (&[(2, 0), (1, 0), (1, 1), (2, 1)], Err(Violation::Order(id((2, 0))))),
        (&[(1, 0), (1, 1), (2, 1)], Err(Violation::Order(id((1, 0))))),
        (&[(1, 0), (2, 0), (2, 0)], Err(Violation::Duplicate(id((2, 0))))),
        (&[(1, 1), (1, 0)], Err(Violation::Overtaking(id((1, 0))))),
        (&[(3, 0)], Err(Violation::Invented(id((3, 0))))),
        (&right[..3], Err(Violation::Missed(id((2, 1))))),
        (&right[1..], Err(Violation::Missed(id((1, 0))))),
    ] {
        assert_eq!(check(&[history(1, &right), history(2, other)]), verdict);
    }
}

fn sending(until: f64, interval: Duration) -> Workload {
    Workload { sends: Time::ZERO..at(until), interval, ..Workload::default() }
}

/// The first server of the first domain.
const ROOT: ServerPlace = ServerPlace { domain: 0, parent: None };

/// Starts `servers`, and a member for each of `workloads`. Members take the servers in turn.
fn trial(servers: &[ServerPlace], workloads: &[Workload]) -> Trial {
    let mut trial = Trial::new(1, servers, workloads.len(), merge::earliest);
    for (member, workload) in workloads.iter().enumerate() {
        trial.start_member(member, member % servers.len(), workload.clone());
    }
    trial
}

fn endings(trial: &Trial) -> Vec<Ending> {
    assert_eq!(check(&trial.histories()), Ok(()));
    trial.histories().iter().map(|history| history.ending).collect()
}

fn longest_latency(trial: &Trial, member: usize, since: Time) -> Duration {
    trial.members[member].program().iter().flat_map(|it| it.latencies_since(since)).max().unwrap()
}

#[test]
fn an_idle_domain_costs_one_round_trip() {
    let workloads = [sending(9.0, SECOND / 10)];
    let mut alone = trial(&[ROOT], &workloads);
    let mut beside = trial(&[ROOT, ServerPlace { domain: 1, parent: None }], &workloads);
    alone.run_for(10 * SECOND);
    beside.run_for(10 * SECOND);
    // Two trunks of up to 20 ms lie between the domains.
    let round_trip = Duration::from_millis(80);
    assert!(
        longest_latency(&beside, 0, at(1.0)) <= longest_latency(&alone, 0, at(1.0)) + round_trip
    );
}

#[test]
fn a_message_to_an_idle_server_waits_for_no_timer() {
    let mut trial = trial(&[ROOT], &[sending(2.0, SECOND / 100)]);
    trial.run_for(3 * SECOND);
    // A request, a grant, the message and a commit each cross two links of 0.1 ms, and two messages
    // may come together.
    assert!(longest_latency(&trial, 0, at(1.0)) < 2 * SECOND / 1000);
}

#[test]
fn members_that_join_amid_long_messages_get_all_from_their_start_through_a_restart() {
    let long = Workload { size: MAX_MESSAGE, ..sending(1.0, Duration::ZERO) };
    let workloads = [long.clone(), long, sending(6.0, SECOND / 100), Workload::default()];
    let mut trial = trial(&[ROOT, ServerPlace { domain: 1, parent: None }], &workloads);
    for step in 0..20 {
        trial.run_for(SECOND / 4);
        if step == 3 {
            trial.kill_server(0);
            trial.start_server(0);
        } else if step % 3 == 1 {
            trial.start_member(3, 0, Workload::default());
        }
    }
    trial.run_for(5 * SECOND);
    assert_eq!(endings(&trial)[..4], [Ending::Survived; 4]);
    assert!(trial.histories()[2].long_deliveries >= 4);
}

#[test]
fn a_sender_that_dies_holding_numbers_delays_the_others_by_little_over_a_second() {
    let mut longest = Duration::ZERO;
    for micros in (0..1000).step_by(100) {
        let mut trial = trial(&[ROOT], &[sending(4.0, SECOND / 50), sending(4.0, Duration::ZERO)]);
        trial.run_for(SECOND / 2 + Duration::from_micros(micros));
        trial.kill_member(1);
        trial.run_for(5 * SECOND);
        assert_eq!(endings(&trial), [Ending::Survived, Ending::Crashed]);
        longest = longest.max(longest_latency(&trial, 0, Time::ZERO));
    }
    assert!((SECOND..SECOND * 3 / 2).contains(&longest), "{longest:?}");
}

#[test]
fn a_pause_holds_the_senders_back_and_a_long_one_is_told_that_it_is_behind() {
    for (end, ending) in [(8.0, Ending::Survived), (30.0, Ending::ToldBehind)] {
        let reader = Workload { pause: at(1.0)..at(end), ..Workload::default() };
        let mut trial = trial(&[ROOT], &[sending(end, SECOND / 3000), reader]);
        trial.run_for(Duration::from_secs_f64(end + 3.0));
        assert_eq!(endings(&trial), [Ending::Survived, ending]);
        let (held, most) = trial.held()[0];
        assert!(held == 0 && (WINDOW - 64..=WINDOW).contains(&most), "{held} {most}");
    }
}

#[test]
fn the_region_and_the_subtree_of_a_dead_server_move_and_buffers_are_still_freed() {
    let servers = [
        ROOT,
        ServerPlace { domain: 0, parent: Some(0) },
        ServerPlace { domain: 1, parent: Some(1) },
    ];
    let mut trial = trial(&servers, &vec![sending(14.0, SECOND / 50); 3]);
    trial.campus.impairments.borrow_mut().loss = 0.05;
    trial.run_for(4 * SECOND);
    trial.kill_server(1);
    trial.run_for(13 * SECOND);
    assert_eq!(endings(&trial), [Ending::Survived; 3]);
    assert!(trial.held().iter().all(|&(held, _)| held == 0));
    assert!(longest_latency(&trial, 1, at(8.0)) < SECOND);
}

#[test]
fn a_sequence_server_that_has_lost_its_state_ends_its_members_and_serves_new_ones() {
    let mut trial = trial(&[ROOT], &[sending(9.0, SECOND / 50), Workload::default()]);
    trial.run_for(2 * SECOND);
    trial.kill_server(0).take();
    trial.start_server(0);
    trial.run_for(SECOND);
    trial.start_member(1, 0, sending(5.0, SECOND / 50));
    trial.run_for(4 * SECOND);
    assert_eq!(endings(&trial), [Ending::ToldBehind, Ending::Survived, Ending::ToldBehind]);
}

#[test]
fn a_sequence_server_that_restarts_again_and_again_loses_nothing() {
    let mut trial = trial(&[ROOT], &[sending(3.0, SECOND / 50)]);
    trial.run_for(SECOND);
    for _ in 0..40 {
        trial.kill_server(0);
        trial.start_server(0);
        trial.run_for(SECOND / 20);
    }
    trial.run_for(20 * SECOND);
    assert_eq!(endings(&trial), [Ending::Survived]);
}

#[test]
fn the_congestion_controls_are_no_worse_than_recorded() {
    assert_no_faults("ordered", experiments::congestion);
}
